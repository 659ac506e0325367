"""Bulk and protein tables: missing values, batches, and remedies before tests are withheld. All are simulated."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import fasjem_bio as fb
from benchmarks import spoiled
from tests.support import assert_same_edges, infer_and_doubts, overlap, pairs, snapshot

PLANTED = {frozenset((str(at), str(at + 1))) for at in range(0, 120, 2)}


def proteins(n_samples=160, batch_effect=0.0):
    rng = np.random.default_rng(0)
    logs, batch = rng.standard_normal((n_samples, 400)), rng.integers(1, 9, n_samples)
    logs[:, 1:120:2] = 0.6 * logs[:, :120:2] + 0.8 * logs[:, 1:120:2]
    logs = rng.normal(22, 2, 400) + 0.6 * logs + batch_effect * rng.standard_normal((9, 400))[batch]
    obs = pd.DataFrame({"cell_type": np.resize(["a", "b"], n_samples), "plex": batch}).rename(index=str)
    return ad.AnnData(logs.astype(np.float32), obs=obs)


def stored_as(form, values):
    if form == "dask":
        return pytest.importorskip("dask.array").from_array(values, (50, -1))
    return {"dense": np.asarray, "csr": sparse.csr_matrix, "csc": sparse.csc_matrix}[form](values)


@pytest.mark.parametrize("form", ["dense", "csr", "csc", "dask"])
@pytest.mark.parametrize(("filler", "logged"), [(np.nan, True), (0, True), (np.nan, False)])
def test_a_few_missing_values_cost_few_pairs(form, filler, logged):
    adata = proteins()
    values = adata.X if logged else np.exp2(adata.X)
    adata.X = stored_as(form, np.where(np.random.default_rng(1).random(adata.shape) < 0.02, filler, values))
    found = pairs(fb.infer(adata, "cell_type").consensus())
    assert (len(found & PLANTED) >= 55, len(found - PLANTED) <= 5) == (True, True)


def test_values_that_are_missing_together_in_shifted_batches_make_no_pairs(device):
    adata = proteins(batch_effect=2)
    adata.X[np.flatnonzero(adata.obs["plex"] == 3)[:12], 200:300] = np.nan
    before = adata.X.copy()
    found = pairs(fb.infer(adata, "cell_type", covariates="plex", device=device).consensus())
    assert (len(found & PLANTED) >= 50, len(found - PLANTED) <= 5) == (True, True)
    np.testing.assert_array_equal(adata.X, before)


def test_genes_with_many_missing_values_are_left_out_with_a_count():
    adata = proteins()
    adata.X[:120, 300:330] = np.nan
    adata.X[::2, 330:335] = np.nan
    with pytest.warns(fb.FasjemWarning, match="Left out 30 genes, and 5 more in some groups"):
        net = fb.infer(adata, "cell_type")
    assert (len(net.genes), net.params["n_silent_genes"]) == (370, [5, 0])
    with pytest.raises(KeyError, match="too many missing values"):
        net.neighbors("300")


def test_intensities_that_vary_little_are_logged():
    adata = proteins()
    assert overlap(fb.infer(ad.AnnData(np.exp2(adata.X), adata.obs), "cell_type"), fb.infer(adata, "cell_type")) > 0.9


@pytest.mark.parametrize(
    ("name", "values", "reading"),
    [
        ("x", lambda batch: batch, "8 levels"),
        ("x", lambda batch: 20240100 + batch**2, "8 levels"),
        ("run_id", lambda batch: batch / 10, "8 levels"),
        ("age", lambda batch: np.random.default_rng(0).integers(20, 90, len(batch)), "a slope"),
    ],
)
def test_numbered_batches_are_levels_and_the_result_says_so(name, values, reading):
    adata = proteins(100, batch_effect=reading != "a slope")
    adata.obs[name], adata.obs["named"] = values(batch := adata.obs.pop("plex")), batch.astype(str)
    net = fb.infer(adata, "cell_type", covariates=name)
    assert f"Covariates: {name!r} as {reading}" in repr(net)
    if reading != "a slope":
        assert_same_edges(net, fb.infer(adata, "cell_type", covariates="named"))


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("stray", ["#DIV/0!", "n.d."])
def test_a_stray_word_among_numbers_is_named(dtype, stray):
    adata = proteins()
    rin = np.random.default_rng(0).uniform(5, 9, 160).round(1).astype(str).astype(object)
    rin[7] = stray
    adata.obs["rin"] = pd.Series(rin, adata.obs_names, dtype)
    before = snapshot(adata)
    with pytest.raises(ValueError, match=f"{stray}', first for '7'"):
        fb.infer(adata, "cell_type", covariates="rin")
    assert snapshot(adata) == before


def test_heavy_tails_are_ranked_before_tests_are_withheld():
    adata = proteins()
    adata.X = np.sinh(2.5 * (adata.X - adata.X.mean(axis=0)))
    with pytest.warns(fb.FasjemWarning, match="transform='rank', which was used"):
        net = fb.infer(adata, "cell_type")
    assert (net.params["transform"], net.checks()["passed"].all()) == ("rank", True)
    assert_same_edges(net, fb.infer(adata, "cell_type", transform="rank"))
    _, (advice,) = infer_and_doubts(adata, transform="none")
    assert "regress_out" not in advice


def test_a_known_batch_is_removed_before_tests_are_withheld():
    adata = proteins()
    adata.obs["batch"] = (adata.obs.pop("plex") % 3).astype(str)
    adata.X += np.random.default_rng(1).normal(0, 15, (3, 400))[adata.obs["batch"].astype(int)].astype(np.float32)
    net = fb.infer(adata, "cell_type")
    assert net.params["sample"] == ["batch"]
    assert len(pairs(net.consensus()) & PLANTED) >= 55


def test_replicates_in_a_compendium_are_no_copied_cells():
    adata = spoiled.compendium(140, 800, 1)
    twice = ad.concat([adata, adata], index_unique="-")
    twice.X += np.random.default_rng(0).normal(0, adata.X.std(axis=0) / 2, twice.shape).astype(np.float32)
    net, doubts = infer_and_doubts(twice)
    assert not any(net.params["tests_withheld"])
    assert not any("copies" in each for each in doubts)
