import numpy as np
import pytest

import fasjem_bio as fb
from benchmarks import spoiled
from benchmarks.common import average_precision, true_masks
from fasjem_bio.core.backends import choose_backend, to_host
from fasjem_bio.core.settings import Model
from fasjem_bio.core.stats.posterior import posterior_scores
from tests.support import assert_same_edges, pairs


def test_posterior_comes_close_to_one_that_knows_the_prior():
    rng = np.random.default_rng(0)
    truth = 3.0 * rng.choice([-1, 0, 1], (20_000, 1), p=[0.02, 0.96, 0.02]) * np.ones(3)
    z = truth + rng.standard_normal(truth.shape)
    chances = np.array([0.02, 0.96, 0.02]) * np.exp(np.outer(z.sum(axis=1), [-3, 0, 3]) - [13.5, 0, 13.5])
    best = (chances @ [-3, 0, 3] / chances.sum(axis=1))[:, None]
    found = posterior_scores(z, np.full(z.shape, 200.0), np.ones(len(z)), len(z))
    assert np.mean((found - truth) ** 2) < np.mean((best - truth) ** 2) + 0.02 < 0.05


def test_only_neighbours_that_reach_the_other_gene_are_given(device):
    """In the chain 0-1-2-3, gene 1 lies between 0 and 2, whereas 0 and 3 only hang on the pair 1-2."""
    backend, genes = choose_backend(device), np.arange(4)
    correlation = backend.to_device((0.5 ** np.abs(genes[:, None] - genes))[np.triu_indices(4, 1)])
    neighbors = np.array([[1, -1], [0, 2], [1, 3], [2, -1]])
    found = backend.partial_correlations(correlation, np.array([0, 1]), np.array([2, 2]), neighbors, 9, 0.1)
    partial, n_given = map(to_host, found)
    assert (partial.tolist(), n_given.tolist()) == (pytest.approx([0, 0.5]), [1, 0])


@pytest.mark.parametrize(("shared", "gain"), [(0, 1.1), (0.4, 1.03), (0.8, 1)])
def test_rescoring_ranks_true_edges_higher(shared, gain, monkeypatch):
    adata = fb.datasets.shared_graphs(shared=shared, seed=7)

    def precision():
        model = fb.FASJEM(n_edges=3000, fdr=None).fit(adata.X, adata.obs["cell_type"])
        return average_precision(model.precision_, true_masks(adata))

    rescored = precision()
    monkeypatch.setattr(Model, "n_rescored", lambda *_: 0)
    assert rescored > gain * precision()


@pytest.mark.parametrize("n_edges", [20, 400, 1500])
def test_the_recorded_lam_gives_the_same_edges_also_beyond_the_rescored_pairs(n_edges):
    adata = fb.datasets.shared_graphs(100, [50] * 40, shared=1)
    net = fb.infer(adata, "cell_type", n_edges=n_edges)
    assert len(net.consensus()) == n_edges
    assert net.consensus()["qvalue"].notna().all()
    assert_same_edges(fb.infer(adata, "cell_type", lam=net.params["lam"]), net)


@pytest.mark.parametrize(("n_factors", "share"), [(1, 0.06), (1, 0.5), (6, 0.5)])
def test_hidden_factors_do_not_fill_the_ranking(n_factors, share):
    adata = spoiled.with_factors(n_factors, share, n_genes=300, n_cells=[1500, 1500], seed=3)
    found = pairs(fb.infer(adata, "cell_type", n_edges=300, fdr=None).consensus())
    assert len(found & pairs(fb.datasets.true_edges(adata))) >= 255
