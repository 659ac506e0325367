"""Where the tests decide, genes whose counts are nothing but noise in a group stay out of its inversion."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import fasjem_bio as fb
from fasjem_bio.core.fasjem import joint
from tests.support import pairs


@pytest.fixture(scope="module")
def among_noise():
    """Simulated counts: a network of 120 genes in 24 groups, among 480 genes without an edge."""
    network = fb.datasets.counts(120, [80] * 24, shared=0.6, mean_count=20, depth_spread=2)
    noise = np.random.default_rng(0).poisson(network.obs[["depth"]], (network.n_obs, 480))
    values = np.c_[network.X.toarray(), noise].astype(np.float32)
    genes = pd.DataFrame(index=[*network.var_names, *(f"noise{i}" for i in range(480))])
    return ad.AnnData(values, network.obs, genes), pairs(fb.datasets.true_edges(network))


@pytest.fixture
def inverted(monkeypatch):
    """Record the size of each matrix that is inverted."""
    sizes, original = [], joint._inverse_with_ridge

    def record(*arguments):
        inverse, ridge = original(*arguments)
        sizes.append(len(inverse))
        return inverse, ridge

    monkeypatch.setattr(joint, "_inverse_with_ridge", record)
    return sizes


def test_smaller_inversions_give_the_edges_of_the_full_ones(among_noise, inverted, monkeypatch, device):
    adata, truth = among_noise
    found = fb.infer(adata, "cell_type", device=device).edges()
    assert len(inverted) == 24
    assert 100 < np.mean(inverted) < 500
    monkeypatch.setattr(joint, "INVERTED_IN_FULL", 600)
    expected = fb.infer(adata, "cell_type", device=device).edges()
    assert inverted[24:] == [600] * 24
    both = found.merge(expected, on=["source", "target", "group"])
    assert len(both) > 0.995 * max(len(found), len(expected))
    # A row of which FASJEM leaves nothing is scored by its weight, so scores jump at zero.
    solved = both[(both["score_x"] != both["weight_x"].abs()) & (both["score_y"] != both["weight_y"].abs())]
    assert len(solved) > 0.5 * len(both)
    np.testing.assert_allclose(solved["score_x"], solved["score_y"], atol=0.05)
    assert len(pairs(found) & truth) > max(100, 0.9 * len(pairs(found)))


@pytest.mark.parametrize("rule", [{"n_edges": 200}, {"lam": 3.0}, {"fdr": None}], ids=str)
def test_every_gene_is_inverted_where_fasjem_decides(among_noise, inverted, rule):
    fb.infer(among_noise[0], "cell_type", **rule)
    assert inverted == [600] * 24


def test_values_as_they_are_get_the_full_solution_from_infer_and_the_estimator(among_noise, inverted):
    adata = among_noise[0].copy()
    adata.X = np.log1p(adata.X / adata.obs[["depth"]].to_numpy(np.float32))
    adata.var_names = [f"G{at:03}" for at in range(adata.n_vars)]  # Seeded draws follow the genes' names.
    net, model = fb.infer(adata, "cell_type", transform="none"), fb.FASJEM().fit(adata.X, adata.obs["cell_type"])
    assert set(inverted) == {600}
    assert len(model.pairs_) > 100
    assert adata.var_names.to_numpy()[model.pairs_].tolist() == net.consensus().iloc[:, :2].to_numpy().tolist()


def test_a_group_with_no_link_at_all_stands_beside_one_with_an_edge(inverted):
    matrix = np.eye(600)
    matrix[[10, 11], [11, 10]] = 0.5
    model = fb.FASJEM(n_factors=0).fit_covariances([np.eye(600), matrix], 500)
    assert sorted(inverted) == [1, 2]
    assert [each.nnz for each in model.partial_correlation_] == [0, 2]
    assert model.partial_correlation_[1][10, 11] == pytest.approx(0.5)
    np.testing.assert_allclose(model.precision_[0].toarray(), np.eye(600), atol=1e-6)
