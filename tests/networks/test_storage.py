import pickle

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import fasjem_bio as fb
from tests.support import ODD_GROUPS, ROOT, assert_same_tables, snapshot


def round_trip(adata, folder, kind="h5ad"):
    getattr(adata, f"write_{kind}")(folder / f"stored.{kind}")
    return getattr(ad, f"read_{kind}")(folder / f"stored.{kind}")


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
@pytest.mark.parametrize(
    "options", [{}, {"fdr": None}, {"lam": 1e6}, {"n_factors": 2}, {"method": "paper", "n_edges": np.int64(9)}], ids=str
)
def test_round_trip(oddly_named, tmp_path, kind, options):
    net = fb.infer(oddly_named, "cell_type", **options)
    restored = fb.get.networks(round_trip(oddly_named, tmp_path, kind))
    assert restored.groups == ODD_GROUPS
    assert_same_tables(restored, net)


def test_a_lazily_opened_result(gaussian, net, tmp_path):
    pytest.importorskip("xarray")
    gaussian.write_zarr(tmp_path / "stored.zarr")
    assert_same_tables(fb.get.networks(ad.experimental.read_lazy(tmp_path / "stored.zarr")), net)


@settings(max_examples=15)
@given(
    st.lists(
        st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=6),
        min_size=8,
        max_size=8,
        unique=True,
    ),
    st.permutations(range(6)),
    st.integers(0, 6),
)
def test_any_names_and_any_subset(tmp_path_factory, names, order, n_kept):
    adata = fb.datasets.shared_graphs(6, [60, 60])
    adata.var_names, adata.obs["cell_type"] = names[:6], np.repeat(names[6:], 60)
    table = fb.infer(adata, "cell_type", n_edges=8, exclude=None).consensus()
    kept = [names[at] for at in order[:n_kept]]
    restored = fb.get.networks(round_trip(adata[:, kept].copy(), tmp_path_factory.mktemp("t")))
    assert restored.genes == kept
    expected = table[table["source"].isin(kept) & table["target"].isin(kept)].reset_index(drop=True)
    pd.testing.assert_frame_equal(restored.consensus(), expected, check_dtype=False)


def test_varp_is_aligned_with_all_genes_also_after_reordering(gaussian):
    fb.infer(gaussian, "cell_type", n_top_genes=40)
    adata = gaussian[:, np.random.default_rng(0).permutation(60)[:45]].copy()
    net = fb.get.networks(adata)
    for k, group in enumerate(net.groups):
        matrix, edges = adata.varp[f"fasjem_{k}"], net.edges(group)
        assert matrix.nnz == 2 * len(edges) > 0
        assert (matrix != matrix.T).nnz == 0
        at = tuple(adata.var_names.get_indexer(edges[end]) for end in ("source", "target"))
        assert np.array_equal(matrix.toarray()[at], edges["weight"])


def test_renamed_genes_keep_their_edges(gaussian, net):
    gaussian.var_names = gaussian.var_names.str.lower()
    assert fb.get.networks(gaussian).edges()["source"].tolist() == net.edges()["source"].str.lower().tolist()


def test_a_rerun_leaves_no_stale_matrix_and_other_keys_alone(gaussian):
    other = fb.infer(gaussian, "cell_type", key_added="fasjem_other")
    fb.infer(gaussian, "cell_type")
    fb.infer(gaussian, "cell_type", groups=["C"])
    assert sorted(gaussian.varp) == ["fasjem_0", "fasjem_other_0", "fasjem_other_1", "fasjem_other_2"]
    assert_same_tables(fb.get.networks(gaussian, "fasjem_other"), other)


def test_a_users_matrix_is_not_overwritten(gaussian):
    gaussian.varp["fasjem_1"] = sparse.identity(60, format="csr")
    before = snapshot(gaussian)
    with pytest.raises(ValueError, match="fasjem_1"):
        fb.infer(gaussian, "cell_type")
    assert snapshot(gaussian) == before


def test_missing_newer_and_damaged_results(gaussian):
    with pytest.raises(KeyError, match=r"Run fasjem_bio\.infer"):
        fb.get.networks(gaussian)
    fb.infer(gaussian, "cell_type")
    with pytest.raises(KeyError, match="Did you mean 'fasjem'"):
        fb.get.networks(gaussian, "fasjen")
    del gaussian.uns["fasjem"]["pairs"]
    with pytest.raises(ValueError, match="incomplete"):
        fb.get.networks(gaussian)
    gaussian.uns["fasjem"]["format_version"] = 99
    with pytest.raises(ValueError, match="Upgrade"):
        fb.get.networks(gaussian)


def test_format_version_1_opens(tmp_path):
    """These files were written once, from simulated data, and must never be regenerated."""
    net = fb.get.networks(ad.read_h5ad(ROOT / "tests/stored/simulated-v1.h5ad"))
    assert (net.groups, net.params["covariates"], net.params["layer"]) == (["NK/T", "NK_T"], ["depth"], None)
    for name, table in (("edges", net.edges()), ("consensus", net.consensus())):
        expected = pd.read_csv(ROOT / f"tests/stored/simulated-v1.{name}.tsv", sep="\t", keep_default_na=False)
        pd.testing.assert_frame_equal(table[expected.columns], expected, check_dtype=False)
    assert net.checks().empty
    assert net.factors().empty
    assert "without checks" in fb.write_report(net, tmp_path / "report.html").read_text("utf-8")


def test_format_version_2_opens():
    """This file was written once, from simulated data, and must never be regenerated."""
    net = fb.get.networks(ad.read_h5ad(ROOT / "tests/stored/simulated-v2.h5ad"))
    for name in ("edges", "checks", "factors"):
        expected = pd.read_csv(ROOT / f"tests/stored/simulated-v2.{name}.tsv", sep="\t", keep_default_na=False)
        pd.testing.assert_frame_equal(getattr(net, name)()[expected.columns], expected, check_dtype=False)
    assert "Failed check" in repr(net)


def test_released_pickles_load():
    """This file was written once by the first release, from simulated data, and must never be regenerated."""
    stored = pickle.loads((ROOT / "tests/stored/simulated-v1.pickle").read_bytes())
    model, net = stored["estimator"], stored["networks"]
    assert len(net.consensus()) == len(model.pairs_) > 0
    assert "Values: recognised as continuous" in repr(net)
    assert model.get_params()["n_factors"] == "auto"
    assert pickle.loads(b"cfasjem_bio._tune\nTuning\n.") is fb.Tuning


def test_pickles_of_the_second_release_load():
    """This file was written once by that release, from simulated data, and must never be regenerated."""
    stored = pickle.loads((ROOT / "tests/stored/simulated-v2.pickle").read_bytes())
    net, model = stored["networks"], stored["estimator"]
    pd.testing.assert_frame_equal(net.edges().iloc[:, :-2], pd.DataFrame(stored["edges"]), check_dtype=False)
    assert (net.checks()["passed"].all(), len(net.factors()) > 0, "gene pairs" in repr(net)) == (True, True, True)
    assert len(stored["comparison"].edges()) > 0
    assert (type(model), model.precision_[0].shape, stored["tuning"]) == (fb.FASJEM, (12, 12), fb.Tuning)
    assert stored["names"] == [fb.FasjemWarning, fb.CalibrationWarning, fb.solve, fb.infer, fb.read]


def test_format_version_3_opens():
    """This file was written once, from simulated data, and must never be regenerated."""
    net = fb.get.networks(ad.read_h5ad(ROOT / "tests/stored/simulated-v3.h5ad"))
    expected = pd.read_csv(ROOT / "tests/stored/simulated-v3.edges.tsv", sep="\t", keep_default_na=False)
    pd.testing.assert_frame_equal(net.edges()[expected.columns], expected, check_dtype=False)
    assert (set(expected["own"]), set(expected["caveat"])) == ({True, False}, {"", "one sample"})


def test_format_version_4_opens():
    """This file was written once, from simulated data, and must never be regenerated."""
    net = fb.get.networks(ad.read_h5ad(ROOT / "tests/stored/simulated-v4.h5ad"))
    expected = pd.read_csv(ROOT / "tests/stored/simulated-v4.differential.tsv", sep="\t")
    pd.testing.assert_frame_equal(net.differential("treated")[expected.columns], expected, check_dtype=False)
    assert net.params["sample_column"] == "donor"
