"""Direct links against planted graphs, with and without hidden factors. All data are simulated."""

import numpy as np
import pytest

import fasjem_bio as fb
from benchmarks import spoiled
from benchmarks.trust import shaped_graph
from tests.support import pairs
from tests.support.studies import PLANTED, counted, linked_logs, plain


@pytest.fixture(scope="module")
def mixed():
    """Ten planted pairs, and a programme of twenty other genes."""
    rng = np.random.default_rng(0)
    logs = linked_logs(3000, 400, rng)
    logs[:, 20:40] += 0.5 * rng.normal(size=(3000, 1))
    return counted(logs + 1.5, rng, cell_type=np.resize(["a", "b"], 3000))


@pytest.mark.parametrize("n_cells", [[1500] * 2, [150] * 12], ids=["large groups", "small groups"])
def test_the_error_rate_holds_under_factors_on_a_tenth_of_the_genes(n_cells):
    adata = spoiled.with_factors(5, 0.2, 0.1, n_genes=500, n_cells=n_cells, shared=1, seed=3)
    table, true = plain(adata).consensus(), pairs(fb.datasets.true_edges(adata))
    direct = pairs(table.query("direct"))
    assert len(direct - true) <= 0.07 * len(direct)  # One seed's share varies by 0.01 about the nominal 0.05.
    assert len(direct & true) >= 0.9 * len(pairs(table) & true) >= 0.8 * len(true)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda: fb.datasets.shared_graphs(200, [120] * 4, seed=2),
        lambda: fb.datasets.shared_graphs(200, [5000] * 2, topology="scale-free"),
        lambda: fb.datasets.counts(),
        lambda: shaped_graph("stars", [400] * 3),
        lambda: shaped_graph("lattice", [400] * 3),
    ],
    ids=["small groups", "hubs", "counts", "stars", "lattice"],
)
def test_where_nothing_is_hidden_the_pairs_are_direct(simulate):
    net = plain(simulate())
    assert len(net.consensus()) > 100
    assert min(net.consensus()["direct"].mean(), net.edges()["direct"].mean()) >= 0.9


def test_the_links_of_a_programme_are_not_direct_and_come_last(mixed, device):
    net = plain(mixed, device=device)
    for table in (net.consensus(), net.edges()):
        assert pairs(table.query("direct")) >= PLANTED
        assert len(pairs(table.query("direct")) - PLANTED) <= 3
        assert len(pairs(table.query("~direct"))) > 30
        assert table["direct"].is_monotonic_decreasing
    assert f"{net.consensus()['direct'].sum()} of them direct" in repr(net)


def test_hubs_and_validation_can_be_limited_to_them(mixed):
    net, programme = plain(mixed), [f"G{j}" for j in range(20, 40)]
    assert net.hubs(n=5)["gene"].isin(programme).all()
    assert net.hubs(n=400, direct=True)["degree"].sum() == 2 * net.consensus()["direct"].sum()
    known = fb.db.read(net.consensus()[["source", "target"]])
    found = fb.validate(net, known, direct=True)
    assert found["n_edges"].iloc[0] == net.consensus()["direct"].sum() < fb.validate(net, known)["n_edges"].iloc[0]


def test_without_tests_nothing_claims_to_be_direct(mixed):
    net = plain(mixed, fdr=None)
    assert "direct" not in [*net.edges(), *net.consensus()]
    with pytest.raises(ValueError, match="with a number as fdr"):
        net.hubs(direct=True)


def test_more_cells_keep_the_network_and_the_signs():
    studies = [fb.datasets.donors(120, (6, 6), n_cells=count, n_groups=1, seed=1) for count in (500, 4000)]
    few, many = (plain(each) for each in studies)
    assert len(pairs(few.consensus()) & pairs(many.consensus())) >= 0.9 * len(few.consensus()) > 100
    assert many.modules()["module"].nunique() == few.modules()["module"].nunique()
    partners = fb.partners(studies[1], "G0", "cell_type").set_index("partner")["correlation"]
    assert partners[["G1", "G2", "G3"]].min() > 0.1


def test_they_are_the_pairs_that_pass_when_the_factors_are_known():
    """Regressing out the true scores gives the answer without any factor analysis."""
    rng, adata = np.random.default_rng(1), fb.datasets.shared_graphs(400, [1200, 1200], seed=1)
    scores = rng.normal(size=(adata.n_obs, 3))
    adata.X[:, :120] += (0.6 * np.repeat(scores, 40, axis=1) * rng.uniform(0.5, 1, 120)).astype(np.float32)
    adata.obs[["first", "second", "third"]] = scores
    table, known = plain(adata).consensus(), pairs(plain(adata, covariates=["first", "second", "third"]).consensus())
    direct, expected = pairs(table.query("direct")), pairs(table) & known
    assert len(table) > 1.3 * len(expected), "the factors make pairs"
    assert len(direct & expected) >= 0.95 * len(direct | expected)
