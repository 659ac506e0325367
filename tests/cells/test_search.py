import logging

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import fasjem_bio as fb
from benchmarks import spoiled
from tests.support import assert_same_edges, count_reads, real_file, snapshot, tolerates


@pytest.fixture(scope="module")
def expected(_counts):
    return fb.infer(_counts, "cell_type", inplace=False)


@pytest.fixture
def tutorial(counts):
    """X is regressed, scaled and cut to some genes; raw is log-normalised."""
    return spoiled.tutorial(counts)[:, 20:100].copy()


def test_raw_is_found_and_named(tutorial, expected, caplog):
    before = snapshot(tutorial)
    with caplog.at_level(logging.WARNING, "fasjem_bio"):
        net = fb.infer(tutorial, "cell_type", inplace=False)
    assert_same_edges(net, expected)
    assert snapshot(tutorial) == before
    assert (net.params["use_raw"], net.params["layer"]) == (True, None)
    for text in (caplog.text, repr(net)):
        assert "adata.raw.X" in text
        assert "while adata.X holds scaled" in text


@tolerates("Left out groups")
def test_real_cells_after_scanpys_tutorial():
    clean = ad.read_h5ad(real_file("expression/pbmc3k.h5ad"))
    sc.pp.filter_genes(clean, min_cells=3)
    assert_same_edges(fb.infer(spoiled.tutorial(clean), "cell_type"), fb.infer(clean, "cell_type"), atol=1e-3)


def test_values_decide_and_not_names(counts, expected):
    adata, rng = spoiled.counts_in_a_layer(counts), np.random.default_rng(0)
    adata.layers["counts"] = adata.X * 2
    adata.layers["detected"] = (counts.X > 0).astype(np.int8)
    adata.layers["another molecule"] = rng.poisson(9, counts.shape)
    adata.layers["a part"] = rng.binomial(counts.X.toarray().astype(int), 0.7)
    adata.layers["text"] = np.full(counts.shape, "x")
    net = fb.infer(adata, "cell_type")
    assert net.params["layer"] == "kept"
    assert_same_edges(net, expected)


def test_all_genes_are_preferred_to_a_layer_of_some(counts, tutorial):
    tutorial.layers["counts"] = counts[:, tutorial.var_names].X
    assert fb.infer(tutorial, "cell_type").params["source"] == "adata.raw.X"


@pytest.mark.parametrize("process", [ad.AnnData.copy, spoiled.logged, spoiled.ambient_subtracted])
def test_x_is_kept_when_it_has_the_counts(counts, process):
    adata = process(counts)
    adata.layers["counts"], adata.raw = counts.X, counts
    assert fb.infer(adata, "cell_type").params["source"] == "adata.X"


@pytest.mark.parametrize("options", [{"use_raw": False}, {"layer": "same"}, {"transform": "none"}], ids=str)
def test_what_is_named_is_read(tutorial, options):
    tutorial.layers["same"] = tutorial.X
    net = fb.infer(tutorial, "cell_type", **options)
    assert (net.genes, net.params["use_raw"]) == (tutorial.var_names.tolist(), False)


def test_an_empty_x(counts, expected):
    counts.layers["umis"], counts.X = counts.X, None
    assert_same_edges(fb.infer(counts, "cell_type"), expected)


def test_masks_keep_their_meaning(tutorial):
    mask = np.arange(tutorial.n_vars) % 2 == 0
    tutorial.raw.var["chosen"] = True
    tutorial.var["chosen"] = mask
    for each in (mask, mask.tolist(), "chosen", tutorial.var["chosen"][::-1]):
        net = fb.infer(tutorial, "cell_type", mask_var=each)
        assert (net.params["use_raw"], net.genes) == (True, tutorial.var_names[mask].tolist())


@pytest.mark.parametrize("use_raw", [None, True])
def test_numbered_raw(counts, tutorial, expected, use_raw):
    var = pd.DataFrame({"kind": "gene", "_index": counts.var_names.to_numpy()}).rename(index=str)
    tutorial.raw = ad.AnnData(counts.X, var=var)
    assert_same_edges(fb.infer(tutorial, "cell_type", use_raw=use_raw), expected)
    assert tutorial.varp["fasjem_0"].nnz > 0


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_names_that_were_made_unique_after_raw_was_set(counts):
    counts.var_names = ["G1", *counts.var_names[1:]]
    counts.raw = counts
    counts.var_names_make_unique()
    counts.X = sc.pp.scale(counts.X.toarray())
    net = fb.infer(counts, "cell_type")
    assert (net.params["use_raw"], net.genes[:2]) == (True, ["G1", "G1-1"])


def test_a_matrix_that_cannot_be_used_gives_way(counts, caplog):
    adata = spoiled.scaled(counts)
    adata.raw = ad.AnnData(counts.X, var=pd.DataFrame(index="ENSG" + counts.var_names))
    adata.layers["counts"] = counts.X.toarray()
    adata.layers["counts"][50, 3] = np.nan  # Outside the sample.
    assert fb.infer(adata, "cell_type").params["source"] == "adata.X"
    assert "Passed over adata.layers['counts']" in caplog.text


@pytest.mark.parametrize("layout", ["csr", "csc", "dense"])
@pytest.mark.parametrize("opening", ["backed", "lazy zarr", "dask"])
def test_every_storage_form(counts, expected, tmp_path, layout, opening):
    adata, better = spoiled.regressed(counts), spoiled.logged(spoiled.beside_peaks(counts))
    better.X = better.X.toarray() if layout == "dense" else better.X.asformat(layout)
    if opening == "backed":
        adata.raw = better
        adata.write_h5ad(tmp_path / "cells.h5ad")
        adata = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    else:
        better.layers["logged"], better.X = better.X, sc.pp.scale(sparse.csr_matrix(better.X).toarray())
        adata = better
        if opening == "dask":
            adata.layers["logged"] = pytest.importorskip("dask.array").from_array(adata.layers["logged"], (300, 500))
        else:
            pytest.importorskip("xarray")
            adata.write_zarr(tmp_path / "cells.zarr")
            adata = ad.experimental.read_lazy(tmp_path / "cells.zarr")
    net = fb.infer(adata, "cell_type", inplace=False)
    assert net.params["source"] != "adata.X"
    assert_same_edges(net, expected)


def test_the_search_reads_a_sample_of_a_file(tmp_path, monkeypatch):
    adata = fb.datasets.counts(50, [5000])
    adata.raw = adata
    adata.write_h5ad(tmp_path / "cells.h5ad")
    adata, rows_read = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r"), count_reads(monkeypatch)
    fb.infer(adata, "cell_type")
    assert sum(rows_read) == 3 * 5000 + 256


def test_the_other_calls_make_the_same_choice(counts, tutorial, expected):
    def on_both(call):
        return call(tutorial), call(counts)

    assert_same_edges(*on_both(lambda adata: fb.path(adata, "cell_type", n_edges=[30])[0]))
    truth = fb.datasets.true_edges(counts)
    for call in (
        lambda adata: fb.tune(adata, "cell_type", criterion="ebic").table,
        lambda adata: fb.stability(adata, "cell_type", n_subsamples=2),
        lambda adata: fb.validate(fb.infer(adata, "cell_type"), truth, adata=adata, n_draws=0),
    ):
        pd.testing.assert_frame_equal(*on_both(call), rtol=1e-3, atol=1e-4)
    scores = (adata.obs[fb.score_modules(adata, expected)] for adata in (tutorial, spoiled.logged(counts)))
    pd.testing.assert_frame_equal(*scores)
