import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import fasjem_bio as fb
from fasjem_bio.results import storage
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


@pytest.mark.parametrize(
    ("version", "tables"), [(5, ["consensus", "modules"]), (6, ["consensus", "modules", "spillover"])]
)
def test_the_later_formats_open(version, tables):
    """These files were written once, from simulated data, and must never be regenerated."""
    net = fb.get.networks(ad.read_h5ad(ROOT / f"tests/stored/simulated-v{version}.h5ad"))
    for name in tables:
        expected = pd.read_csv(ROOT / f"tests/stored/simulated-v{version}.{name}.tsv", sep="\t", keep_default_na=False)
        pd.testing.assert_frame_equal(getattr(net, name)()[expected.columns], expected, check_dtype=False)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_an_old_result_has_the_modules_that_its_release_gave_and_no_direct_links(version):
    net = fb.get.networks(ad.read_h5ad(ROOT / f"tests/stored/simulated-v{version}.h5ad"))
    expected = pd.read_csv(ROOT / "tests/stored/simulated-v1-to-v4.modules.tsv", sep="\t").query(
        f"version == {version}"
    )
    assert len(expected) >= 3
    assert net.modules().set_index("gene")["module"].to_dict() == expected.set_index("gene")["module"].to_dict()
    assert (net.params["modules_from"], "direct" in net.edges()) == ("edges", False)
    with pytest.raises(ValueError, match="from an earlier release"):
        net.hubs(direct=True)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
@pytest.mark.usefixtures("blank_figures")
def test_an_old_result_can_be_used_and_stored_anew(version, tmp_path):
    adata = ad.read_h5ad(ROOT / f"tests/stored/simulated-v{version}.h5ad")
    old = fb.get.networks(adata)
    assert old.params.keys() >= fb.datasets.example_networks().params.keys()
    assert fb.enrich(old, {"all": old.genes}, {"first": old.genes[:3]})["overlap"].tolist() == [3]
    assert old.genes[0] in fb.write_report(old, tmp_path / "report.html").read_text("utf-8")
    storage.store(adata, old, "again")
    adata.write_h5ad(tmp_path / "again.h5ad")
    assert_same_tables(fb.get.networks(ad.read_h5ad(tmp_path / "again.h5ad"), "again"), old)


def test_an_old_result_of_separate_samples_is_loaded_with_a_warning():
    adata = ad.read_h5ad(ROOT / "tests/stored/simulated-v3.h5ad")
    adata.uns["fasjem"]["params"]["sample_sets"] = np.arange(len(adata.uns["fasjem"]["groups"]))
    with pytest.warns(fb.FasjemWarning, match="stored when cells were the replicates"):
        fb.get.networks(adata)
