"""The analysis goes on after the fit, and calls that pair the result with cells give the same answer."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import fasjem_bio as fb
from tests.support import tolerates


@pytest.fixture(scope="module")
def fitted():
    adata = fb.datasets.donors(120, [3, 3], n_groups=3, n_changed=0)
    adata.var_names = ["RPL3", "RPL4", *adata.var_names[2:]]  # Two genes of the first module are excluded.
    adata.var["ids"] = [f"ENSG{at:011d}" for at in range(120)]
    net = fb.infer(adata, "cell_type", groups=["type 1", "type 2"], n_top_genes=70)
    return adata, net, members(net, adata)


def members(net, adata):
    """Give the table with the genes' ids in place of their names, which some steps change."""
    table = fb.membership(net, adata)
    assert (~table["core"]).sum() >= 5
    return table[["module", "core", "correlation"]].round(3)


def renamed_type(adata):
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories({"type 1": "T"})


def swapped_types(adata):
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories({"type 1": "type 3", "type 3": "type 1"})


def split_type(adata):
    halves = np.where(np.arange(adata.n_obs) % 2, "CD4", "CD8")
    adata.obs["cell_type"] = adata.obs["cell_type"].astype(str).mask(adata.obs["cell_type"] == "type 1", halves)


def renamed_samples(adata):
    adata.obs = adata.obs[["cell_type", "sample"]].rename(columns={"sample": "orig.ident"})


def lower_case(adata):
    adata.var_names = adata.var_names.str.lower()


def other_ids(adata):
    adata.var_names = adata.var.pop("ids").to_numpy()


def repeated_names(adata):
    adata.var_names = [*adata.var_names[:-2], "twin", "twin"]


def scaled(adata):
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata)
    sc.pp.scale(sc.pp.log1p(adata) or adata)


def variable_genes_beside_raw(adata):
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    adata.raw = adata
    adata._inplace_subset_var(np.arange(120) < 100)


def reordered(adata):
    adata._inplace_subset_obs(np.random.default_rng(0).permutation(adata.n_obs))


STEPS = [
    *(renamed_type, swapped_types, split_type, renamed_samples, lower_case, other_ids, repeated_names, scaled),
    *(variable_genes_beside_raw, reordered),
]


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.filterwarnings("ignore:Variable names are not unique", "ignore:zero-centering")
def test_the_same_members_scores_and_baseline(fitted, step):
    before, net, expected = fitted
    step(adata := before.copy())
    pd.testing.assert_frame_equal(members(net, adata), expected, atol=2e-3)
    if step is not variable_genes_beside_raw:
        pd.testing.assert_frame_equal(members(adata, adata), expected, atol=2e-3)
    scores = [each.obs[fb.score_modules(each, net)] for each in (adata, before.copy())]
    pd.testing.assert_frame_equal(scores[0].loc[before.obs_names], scores[1], atol=1e-4)
    known = net.consensus()[["source", "target"]].head(30)
    tables = [fb.validate(net, known, adata=each) for each in (adata, before)]
    assert tables[0]["correlation_enrichment"].tolist() == pytest.approx(tables[1]["correlation_enrichment"], rel=0.1)


@tolerates("Ribosomal and mitochondrial genes cannot be told")
def test_excluded_genes_stay_excluded_under_other_names(fitted):
    before, net, _ = fitted
    other_ids(adata := before.copy())
    assert not set(adata.var_names[:2]) & set(fb.membership(adata, adata)["gene"])
    assert fb.get.networks(adata).params["excluded_genes"] == list(adata.var_names[:2])
    assert len(fb.preservation(net, adata, "cell_type")) == len(fb.preservation(net, before, "cell_type"))


def test_a_result_that_was_not_stored_finds_its_genes_in_var(fitted):
    before, net, expected = fitted
    adata = ad.AnnData(before.X, obs=before.obs, var=before.var.reset_index(names="symbol").set_index("ids"))
    pd.testing.assert_frame_equal(members(net, adata), expected)


@tolerates("The labels of")
def test_what_no_longer_matches_is_named(fitted):
    before, net, _ = fitted
    adata = before.copy()
    adata.obs["cell_type"] = adata.obs["cell_type"].astype(str).replace({"type 2": "merged", "type 3": "merged"})
    with pytest.warns(fb.FasjemWarning, match="fit's groups 'type 2'"):
        fb.membership(net, adata)
    adata.obs["cell_type"] = adata.obs["cell_type"].replace("merged", "type 2")
    with pytest.warns(fb.FasjemWarning, match="labels of 'type 2' now hold"):
        fb.membership(net, adata)
    with pytest.raises(ValueError, match="none of the fit's groups"):
        fb.membership(net, ad.AnnData(adata.X, obs=adata.obs.assign(cell_type="all"), var=adata.var))
    with pytest.warns(fb.FasjemWarning, match="lacks 20 genes that the fit had"):
        fb.membership(net, before[:, :100].copy())
    adata = before.copy()
    adata.X = sc.pp.scale(adata.X.toarray())
    with pytest.raises(ValueError, match=r"read counts values from adata\.X, which adata no longer has"):
        fb.membership(net, adata)
