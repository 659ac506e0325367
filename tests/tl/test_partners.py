from functools import partial
from warnings import catch_warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import fasjem_bio as fb
from benchmarks import spoiled
from tests.support import snapshot
from tests.support.studies import cells_of


@pytest.fixture(scope="module")
def chain():
    """Simulated counts: TF drives Near in both groups, Near drives Far, and TF drives Only in group A alone."""
    rng, n_cells = np.random.default_rng(0), 4000
    logs, in_a = 0.6 * rng.standard_normal((n_cells, 600)), np.arange(n_cells) % 2 == 0
    logs[:, 1] = 0.8 * logs[:, 0] + 0.6 * logs[:, 1]
    logs[:, 2] = 0.6 * logs[:, 1] + 0.8 * logs[:, 2]
    logs[:, 3] += 0.9 * logs[:, 0] * in_a
    means = np.r_[1, 40, 5, 5, rng.lognormal(-2, 1.5, 596)] * rng.lognormal(0, 0.3, (n_cells, 1))
    adata = ad.AnnData(sparse.csr_matrix(rng.poisson(means * np.exp(logs)).astype(np.float32)))
    adata.var_names = ["TF", "Near", "Far", "Only", *(f"G{at}" for at in range(596))]
    adata.obs["cell_type"] = pd.Categorical(np.where(in_a, "A", "B"))
    return adata


def test_partners_are_found_and_indirect_ones_marked(chain, device):
    before = snapshot(chain)
    table = fb.partners(chain, "tf", "cell_type", device=device)
    assert list(table.columns) == ["gene", "partner", "correlation", "pvalue", "qvalue", "direct"]
    assert table.query("qvalue < 0.01").set_index("partner")["direct"].to_dict() == {
        "Near": True,
        "Far": False,
        "Only": True,
    }
    assert table["pvalue"].is_monotonic_increasing
    assert len(table) > 500
    assert snapshot(chain) == before


def test_by_group_and_with_a_mask(chain):
    table = fb.partners(chain, ["TF"], "cell_type", by_group=True, mask_var=chain.var_names != "Near")
    found = table.query("qvalue < 0.01").groupby("group")["partner"].agg(set)
    assert found.to_dict() == {"A": {"Far", "Only"}, "B": {"Far"}}


def test_correlations_are_those_of_a_plain_formula(gaussian):
    table = fb.partners(gaussian, ["G3", "G7"], groupby=None, transform="none", n_factors=0)
    expected = gaussian.to_df().corr().stack()[list(zip(table["gene"], table["partner"], strict=True))]
    np.testing.assert_allclose(table["correlation"], expected, atol=1e-4)
    assert table["gene"].unique().tolist() == ["G3", "G7"]


def test_rare_genes_have_no_partners_by_chance(chain):
    detected = chain.X.getnnz(axis=0)
    table = fb.partners(chain, chain.var_names[(detected > 40) & (detected < 200)], "cell_type")
    assert table["gene"].nunique() > 80
    assert (table["qvalue"] < 0.05).sum() == 0
    assert (table["pvalue"] < 1e-3).mean() < 1.3e-3


def test_hidden_factors_make_no_partners():
    adata = spoiled.with_factors(3, 0.3, n_genes=500, n_cells=[1000, 1000])
    genes, truth = adata.var_names[:40], fb.datasets.true_edges(adata)
    found = fb.partners(adata, genes, "cell_type").query("direct")
    true = set(map(frozenset, truth[["source", "target"]].to_numpy()))
    hits = [frozenset(pair) in true for pair in found[["gene", "partner"]].to_numpy()]
    assert len(hits) > 50
    assert np.mean(hits) > 0.85


def test_unknown_and_undetected_genes_are_named(chain):
    with pytest.raises(KeyError, match="Did you mean 'Near'"):
        fb.partners(chain, "Neer", "cell_type")
    rarest = chain.var_names[chain.X.getnnz(axis=0).argmin()]
    with pytest.warns(fb.FasjemWarning) as caught:
        assert fb.partners(chain[:600], [rarest, "absent"], "cell_type").empty
    assert ["'absent'" in str(caught[0].message), rarest in str(caught[1].message)] == [True, True]


def test_neighbors_takes_a_list_and_says_why_a_gene_is_absent(chain):
    net = fb.infer(chain, "cell_type", mask_var=chain.var_names != "Only", exclude=["Far"], inplace=False)
    assert net.neighbors(["Near", "TF"])["source"].tolist() == ["Near", "Near", "TF", "TF"]
    with pytest.raises(KeyError, match=r"left out by exclude.*partners\(adata, 'Far', 'cell_type'\)"):
        net.neighbors("Far")
    with pytest.warns(fb.FasjemWarning, match="'Only' is in the data, but was not chosen"):
        assert len(net.neighbors(["TF", "Only"])) == 2


def test_the_correlation_is_plain_under_a_strong_factor_and_beside_dominant_genes():
    """The reference divides by the true depth. A total that two genes dominate would not be that."""
    rng = np.random.default_rng(0)
    logs, depth = rng.normal(0, 0.2, (3000, 300)), rng.lognormal(0, 0.3, (3000, 1))
    logs[:, :30] += 0.4 * rng.normal(size=(3000, 1))
    means = np.r_[300, 300, np.full(298, 3)] * depth
    counts = rng.poisson(means * np.exp(logs))
    table = fb.partners(cells_of(sparse.csr_matrix(counts, dtype=np.float32)), "G0", None).set_index("partner")
    means *= counts.sum(axis=0) / means.sum(axis=0)
    expected = np.corrcoef(((counts - means) / np.sqrt(means + means**2 / 10)).clip(-4, 4).T)[0, 1:30]
    np.testing.assert_allclose(table.loc[[f"G{j}" for j in range(1, 30)], "correlation"], expected, atol=0.08)
    assert table["direct"].sum() <= 2


@pytest.mark.parametrize("by_group", [False, True])
def test_many_genes_in_blocks_give_one_table_with_one_correction(chain, by_group):
    asked = partial(fb.partners, chain, chain.var_names[:300], "cell_type", by_group=by_group)
    keys = ["gene", "partner", "group"][: 2 + by_group]
    with catch_warnings(action="ignore", category=fb.FasjemWarning):  # Some of the genes are too rare.
        whole, in_blocks = (asked(memory=each).set_index(keys).sort_index() for each in (None, "20MB"))
    pd.testing.assert_frame_equal(in_blocks, whole, atol=1e-3)
    within = in_blocks.groupby("gene")["pvalue"].transform(stats.false_discovery_control)
    overall = stats.false_discovery_control(in_blocks["pvalue"])
    np.testing.assert_allclose(in_blocks["qvalue"], np.maximum(within, overall))
