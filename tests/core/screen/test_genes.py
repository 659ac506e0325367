"""The screen of many genes. Its limits are lowered here, so that a few hundred genes are many."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import fasjem_bio as fb
from fasjem_bio.cells import dataset
from fasjem_bio.cells import reader as source
from fasjem_bio.core import settings
from fasjem_bio.core.screen import genes
from fasjem_bio.core.values import stored as cells
from tests.support import assert_same_edges, assert_same_tables, pairs, peak_bytes, tolerates

PLANTED = {frozenset([f"G{at}", f"G{at + 1}"]) for at in range(0, 18, 2)}


def lower_the_limits(monkeypatch, n_variable=60):
    monkeypatch.setattr(settings, "SCREEN_FROM", 2 * n_variable)
    monkeypatch.setattr(genes, "_TILE", 128)
    for module in (dataset, source):
        monkeypatch.setattr(module, "VARIABLE_GENES", n_variable)


@pytest.fixture
def many(monkeypatch):
    lower_the_limits(monkeypatch)


def simulated(seed=0, n_genes=500, sizes=(900, 600, 300), linked=True):
    """Counts of two donors. The first 18 genes vary little. Their pairs are shared, in one group or of mixed signs."""
    rng, labels = np.random.default_rng(seed), np.repeat(list("ABC"), sizes)
    donor, logs = rng.integers(2, size=len(labels)), np.zeros((len(labels), n_genes))
    slopes = np.repeat([[0.35] * 3, [0, 0, 0.8], [0.4, -0.4, 0.4]], 3, axis=0).T[pd.factorize(labels)[0]] * linked
    states = rng.standard_normal(slopes.shape)
    logs[:, 0:18:2], logs[:, 1:18:2] = np.abs(slopes) * states, slopes * states
    logs[:, 18:118] = 0.9 * rng.standard_normal((len(labels), 100))
    logs += rng.normal(0, 0.3, (len(labels), 1)) + np.outer(donor, rng.normal(0, 0.2, n_genes))
    means = np.r_[np.full(118, 3.0), rng.lognormal(-1.5, 1.5, n_genes - 118)]
    adata = ad.AnnData(sparse.csr_matrix(rng.poisson(means * np.exp(logs)).astype(np.float32)))
    adata.var_names = [f"G{at}" for at in range(n_genes)]
    adata.obs = adata.obs.assign(cell_type=pd.Categorical(labels), donor=pd.Categorical(donor))
    return adata


def infer(adata, **options):
    return fb.infer(adata, "cell_type", **{"n_top_genes": None, "covariates": "donor", "inplace": False, **options})


@pytest.mark.usefixtures("many")
@pytest.mark.parametrize("options", [{}, {"dtype": "float64"}, {"transform": "log"}, {"transform": "rank"}], ids=str)
def test_genes_with_a_partner_of_any_kind_go_on(options):
    adata = simulated()
    assert not pairs(infer(adata, n_top_genes=60, **options).consensus()) & PLANTED
    net = infer(adata, **options)
    assert pairs(net.consensus()) >= PLANTED
    assert len(pairs(net.consensus()) - PLANTED) <= 2
    assert 78 <= net.params["n_solved_genes"] < 110


def test_scores_are_those_of_the_whole_correlation_matrices(many, monkeypatch):
    rng, sizes, found = np.random.default_rng(0), [300, 200], []
    blocks = [rng.gamma(2, size=(size, 300)) - 2 for size in sizes]
    blocks[1][:, 5:40] = 0
    adata = ad.AnnData(np.vstack(blocks), obs=pd.DataFrame({"cell_type": np.repeat(["A", "B"], sizes)}).rename(str))
    monkeypatch.setattr(
        cells, "partner_pvalues", lambda *given: found.append(genes.partner_pvalues(*given)) or found[0]
    )
    infer(adata, covariates=None, transform="none", memory="3MB")

    pvalue, groups = found[0]
    dof, z = np.array([group.moments.dof * group.testable for group in groups]), []
    for block, group in zip(blocks, groups, strict=True):
        x = np.nan_to_num((block - block.mean(axis=0)) / np.where(group.testable, block.std(axis=0), np.nan))
        n, moments = group.moments.dof / group.inflation, group.moments
        raw = (x.T @ x / len(x)) * (1 - np.eye(300)) * np.sqrt(n)
        tails = np.maximum(np.abs(moments.skewness), (moments.excess_kurtosis.clip(min=0) ** 2 / 1.5) ** 0.25)
        z.append(raw / np.sqrt(1 + np.outer(tails, tails) / np.sqrt(n) * np.abs(raw) / 3))
    z, weights, count = np.array(z), (dof / dof.sum(axis=0)) ** 0.25, (dof > 0).sum(axis=0)
    three = [
        2 * stats.norm.sf(np.abs(np.einsum("ki,kj,kij->ij", weights, weights, z)).max(axis=1)),
        stats.chi2.sf((z**2).sum(axis=0).max(axis=1), count),
        2 * count * stats.norm.sf(np.abs(z).max(axis=(0, 2))),
    ]
    np.testing.assert_allclose(pvalue, stats.cauchy.sf(stats.cauchy.isf(three).mean(axis=0)), rtol=1e-3)


@pytest.mark.usefixtures("many")
def test_the_result_speaks_of_all_genes(tmp_path):
    adata = simulated()
    net = infer(
        adata, inplace=True, n_factors=1, prior=pd.DataFrame({"source": ["G0", "G300"], "target": ["G1", "G301"]})
    )
    assert net.genes == adata.var_names.tolist()
    assert net.neighbors("G499").empty
    assert net.adjacency("A")[0, 1] == adata.varp["fasjem_0"][0, 1] > 0
    assert len(net.hubs(by="excess")) == 10
    assert_same_tables(fb.get.networks(adata), net)
    assert "pairs were screened" in fb.write_report(net, tmp_path / "report.html").read_text("utf-8")


def test_qvalues_count_every_pair_that_was_screened(monkeypatch):
    """A lone pair has no shared partners, so its q-value is about what it is without a screen, and never far lower."""
    adata = simulated()
    whole = infer(adata).consensus()
    lower_the_limits(monkeypatch)
    both = whole.merge(infer(adata).consensus(), on=["source", "target"])
    assert len(both) >= 9
    np.testing.assert_allclose(both["qvalue_y"] / both["pvalue_y"], both["qvalue_x"] / both["pvalue_x"], rtol=0.2)


@pytest.mark.usefixtures("many")
def test_the_screen_makes_nothing_of_noise():
    """If genes that are there for one chance pair had weights from partners, a third of these would have a pair."""
    nets = [infer(simulated(seed, 1500, (150, 150, 150), linked=False)) for seed in range(30)]
    assert np.mean([net.params["n_solved_genes"] for net in nets]) > 61
    assert sum(len(net.consensus()) > 0 for net in nets) <= 3


@pytest.mark.usefixtures("many")
@pytest.mark.parametrize("options", [{"lam": 3}, {"n_edges": 20}, {"fdr": None}], ids=str)
def test_fasjems_own_edges_come_from_all_genes(options):
    assert infer(simulated(), **options).params["n_solved_genes"] == 500


@pytest.mark.usefixtures("many")
@pytest.mark.parametrize("form", ["dense", "csc", "backed", "dask", "shuffled", "logged", "one thread"])
def test_every_storage_form(form, tmp_path):
    adata, rng = simulated(), np.random.default_rng(0)
    expected = infer(adata)
    if form == "backed":
        adata.write_h5ad(tmp_path / "cells.h5ad")
        adata = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    elif form == "dask":
        adata.X = pytest.importorskip("dask.array").from_array(adata.X, chunks=(500, -1))
    elif form == "shuffled":
        adata = adata[rng.permutation(adata.n_obs)][:, rng.permutation(adata.n_vars)].copy()
    elif form != "one thread":
        adata.X = {"dense": adata.X.toarray, "csc": adata.X.tocsc, "logged": adata.X.log1p}[form]()
    assert_same_edges(infer(adata, memory="2MB", n_jobs=1 if form == "one thread" else None), expected)


@pytest.mark.usefixtures("many")
@pytest.mark.parametrize("options", [{}, {"transform": "log"}], ids=str)
def test_on_a_gpu(gpu, options):
    found, expected = (infer(simulated(), device=device, **options) for device in (gpu, "cpu"))
    assert found.params["n_solved_genes"] == expected.params["n_solved_genes"]
    assert_same_edges(found, expected)


@pytest.mark.usefixtures("many")
def test_on_a_cluster():
    distributed, adata = pytest.importorskip("distributed"), simulated()
    expected = infer(adata)
    adata.X = pytest.importorskip("dask.array").from_array(adata.X, chunks=(500, -1))
    with distributed.Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        assert_same_edges(infer(adata), expected)


@pytest.mark.usefixtures("many")
def test_other_calls_take_it_too():
    adata, options = simulated(), {"n_top_genes": None, "covariates": "donor"}
    table = fb.stability(adata, "cell_type", n_subsamples=2, fraction=0.999, **options)
    assert pairs(table[table["stability"] == 1]) >= PLANTED
    adata.obs["sample"] = np.arange(adata.n_obs) % 8
    adata.obs["arm"] = adata.obs["sample"] % 2
    change = fb.compare(adata, "cell_type", condition="arm", sample="sample", **options)
    in_all = change.edges("A").query("source == 'G0' and target == 'G1'")
    assert pairs(change.edges()) >= PLANTED
    assert in_all["weight_reference"].item() > 0.1


def test_no_gene_by_gene_array_is_held():
    """With the real limits. A triangle of all pairs would take 450 MB."""
    adata = simulated(n_genes=15_000, sizes=(300, 200, 200))
    infer(adata[:, :100].copy())  # Compiling is not the subject.
    net, peak = peak_bytes(lambda: infer(adata, memory="100MB"))
    assert peak < 100e6
    assert (len(net.genes), len(pairs(net.consensus()) & PLANTED) >= 5) == (15_000, True)


@pytest.mark.usefixtures("many")
@tolerates("Fewer than two of the genes")
def test_one_group_and_a_group_without_genes():
    adata = simulated()
    assert len(pairs(infer(adata, groups=["A"]).consensus()) & PLANTED) == 6
    adata.X = adata.X.toarray() - 1.5
    adata.X[adata.obs["cell_type"] == "B"] = 0
    with pytest.warns(fb.FasjemWarning, match="'B' have too few cells or genes"):
        assert set(infer(adata, transform="none", n_factors=1).edges()["group"]) == {"A", "C"}
