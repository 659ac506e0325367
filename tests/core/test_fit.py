"""One method under every call."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import fasjem_bio as fb
from benchmarks import spoiled
from benchmarks.common import by_group, upper
from fasjem_bio.core.fasjem import problem
from tests.support import pairs
from tests.support.oracle import default_method, default_modules

RULES = [
    {},
    {"fdr": 0.2},
    {"fdr": None},
    {"n_edges": 70},
    {"n_edges": 70, "fdr": None},
    {"lam": 2.0, "epsilon": 1.5},
    {"method": "paper"},
    {"method": "paper", "fdr": None},
    {"n_factors": 2},
]


def clustered_counts(seed):
    """Simulated counts of unequal groups, with modules of four genes of which some lack in a group."""
    rng, labels = np.random.default_rng(seed), np.repeat(list("ABC"), [700, 400, 250])
    states = rng.standard_normal((len(labels), 15)) * (rng.random((3, 15)) < 0.75)[pd.factorize(labels)[0]]
    logs = 0.3 * rng.standard_normal((len(labels), 130)) + rng.normal(0, 0.3, (len(labels), 1))
    logs[:, :60] += np.repeat(states * rng.uniform(0.25, 0.55, 15), 4, axis=1)
    adata = ad.AnnData(rng.poisson(rng.lognormal(0.7, 0.8, 130) * np.exp(logs)).astype(np.float32))
    adata.obs["cell_type"] = pd.Categorical(labels)
    return adata


@pytest.mark.parametrize(("seed", "fdr"), [(0, 0.05), (1, 0.05), (2, 0.15)])
@pytest.mark.parametrize(("dtype", "atol", "rtol"), [("float64", 1e-6, 1e-3), ("float32", 1e-4, 0.03)])
def test_infer_matches_the_oracle_from_counts_to_qvalues(seed, fdr, dtype, atol, rtol):
    """The oracle works in double precision, where a residual that lies halfway between two bytes rounds otherwise."""
    adata = clustered_counts(seed)
    net = fb.infer(adata, "cell_type", n_top_genes=100, fdr=fdr, dtype=dtype)
    rows = default_method([block.astype(float) for block in by_group(adata)], 100, fdr, rounded=dtype == "float32")
    expected = pd.DataFrame(rows, columns=["source", "target", "group", "weight", "pvalue", "qvalue", "pair"])
    found = net.edges().merge(net.consensus()[["source", "target", "qvalue"]].rename(columns={"qvalue": "pair"}))
    found = found.astype({"source": int, "target": int}).assign(group=found["group"].map(net.groups.index))
    found, expected = (each.set_index(["source", "target", "group"]).sort_index() for each in (found, expected))
    assert len(found) > 50
    assert {row[:2] for row in found.index} == {row[:2] for row in expected.index}
    expected, own = expected.loc[found.index], found["own"]
    assert own.tolist() == (expected["qvalue"] <= fdr).tolist()
    np.testing.assert_allclose(found["weight"][own], expected["weight"][own], atol=atol)
    np.testing.assert_allclose(found[["pvalue", "pair"]], expected[["pvalue", "pair"]], rtol=rtol)


@pytest.mark.parametrize("seed", [0, 1])
def test_infer_matches_the_oracle_from_counts_to_modules(seed):
    adata = clustered_counts(seed)
    table = fb.infer(adata, "cell_type", n_top_genes=100, dtype="float64").modules().astype({"gene": int})
    expected = default_modules([block.astype(float) for block in by_group(adata)], 100, rounded=False)
    assert len(expected) >= 10
    assert set(table.groupby("module")["gene"].agg(frozenset)) == set(map(frozenset, expected))
    strengths = {gene: strength for module in expected for gene, strength in module.items()}
    np.testing.assert_allclose(table["strength"], table["gene"].map(strengths), rtol=2e-3)


@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize("n_hidden", [0, 3])
def test_the_estimator_and_infer_agree_on_the_same_values(gaussian, rule, n_hidden):
    if n_hidden:
        gaussian = spoiled.with_factors(n_hidden, 0.2, n_genes=120, n_cells=[600, 600])
    gaussian.var_names = [f"G{at:03}" for at in range(gaussian.n_vars)]  # Seeded draws follow the genes' names.
    net, model = fb.infer(gaussian, "cell_type", transform="none", **rule), fb.FASJEM(**rule)
    model.fit(gaussian.X, gaussian.obs["cell_type"])
    assert len(model.pairs_) > 20
    by_score = net.consensus().sort_values("score", ascending=False, kind="stable")
    assert gaussian.var_names.to_numpy()[model.pairs_].tolist() == by_score.iloc[:, :2].to_numpy().tolist()
    np.testing.assert_allclose(upper(model.partial_correlation_), upper(map(net.adjacency, net.groups)), atol=1e-6)
    assert set(model.checks_) <= set(net.checks().itertuples(index=False, name=None))
    assert ([each.shape[1] for each in model.loadings_], model.lam_) == (net.params["n_factors"], net.params["lam"])
    if model.qvalues_ is not None:
        np.testing.assert_allclose(np.sort(model.qvalues_[model.scores_ > 0]), np.sort(net.edges()["qvalue"]))


@pytest.mark.parametrize("rule", RULES, ids=str)
def test_nearly_all_cells_give_nearly_all_edges_again(rule):
    table = fb.stability(clustered_counts(0), "cell_type", n_subsamples=2, fraction=0.999, **rule)
    assert len(table) > 40
    assert table["stability"].mean() > 0.93


def test_tuning_scores_the_edges_that_infer_gives(gaussian):
    row = fb.tune(gaussian, "cell_type", criterion="ebic", lam=[2.5]).table.iloc[0]
    assert row["n_edges"] == len(fb.infer(gaussian, "cell_type", lam=2.5).consensus())


def test_the_tests_choose_the_default_pairs_and_the_solver_those_of_n_edges(gaussian, monkeypatch):
    default, sized = (fb.infer(gaussian, "cell_type", **rule) for rule in ({}, {"n_edges": 70}))
    monkeypatch.setattr(problem, "solve_rows", lambda a, *_: a.copy())
    proved = pairs(fb.infer(gaussian, "cell_type").edges())
    assert proved >= pairs(default.edges())
    assert len(proved - pairs(default.edges())) <= 1, "the solver can only strike out a group, and seldom the last"
    unshrunk = fb.infer(gaussian, "cell_type", n_edges=70).edges()
    assert len(unshrunk) > len(sized.edges())
    assert unshrunk["weight"].abs().sum() > 1.1 * sized.edges()["weight"].abs().sum()


def test_withheld_tests_are_a_state_with_a_reason():
    adata = spoiled.diffused(fb.datasets.counts(500, [600, 400], mean_count=0.3))
    with pytest.warns(fb.CalibrationWarning, match="No edges were tested"):
        fb.infer(adata, "cell_type", n_edges=200)
    net = fb.get.networks(adata)
    assert all(reason and f"not tested: {reason}" in repr(net) for reason in net.params["tests_withheld"])
    assert net.edges()["qvalue"].isna().all()
    assert net.modules().filter(like="coherence").notna().all(axis=None), "the genes are not taken for silent"
    assert fb.infer(fb.datasets.counts(), "cell_type").params["tests_withheld"] == [""] * 3
