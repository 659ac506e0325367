import numpy as np
import pytest

import fasjem_bio as fb
from benchmarks import spoiled
from benchmarks.common import average_precision, true_masks, upper
from fasjem_bio.compute.backends import choose_backend, to_host
from fasjem_bio.core.fasjem.problem import _nth_largest
from fasjem_bio.core.testing.posterior import posterior
from tests.support import assert_same_edges, pairs


def posterior_means(z):
    return posterior(z, np.full(z.shape, 200.0), np.ones(len(z)), len(z)).score


def test_posterior_comes_close_to_one_that_knows_the_prior():
    rng = np.random.default_rng(0)
    truth = 3.0 * rng.choice([-1, 0, 1], (20_000, 1), p=[0.02, 0.96, 0.02]) * np.ones(3)
    z = truth + rng.standard_normal(truth.shape)
    chances = np.array([0.02, 0.96, 0.02]) * np.exp(np.outer(z.sum(axis=1), [-3, 0, 3]) - [13.5, 0, 13.5])
    best = (chances @ [-3, 0, 3] / chances.sum(axis=1))[:, None]
    found = posterior_means(z)
    assert np.mean((found - truth) ** 2) < np.mean((best - truth) ** 2) + 0.02 < 0.05


@pytest.mark.parametrize("lone", [[-8, -8, -8], [0, 7, 0], [12, 0, 11], [25, 25, 25]])
def test_a_lone_edge_unlike_all_others_keeps_its_size(lone):
    z = np.random.default_rng(0).standard_normal((5000, 3))
    z[:300] += 3
    z[-1] = lone
    # A group without the edge is allowed 0.25, since the prior lets groups stray from the size of a shared one.
    np.testing.assert_allclose(posterior_means(z)[-1], lone, rtol=0.1, atol=0.25)


@pytest.mark.parametrize("n", [1, 50, 400, 9000])
@pytest.mark.parametrize("misleading", [False, True])
def test_the_level_of_n_edges_is_exact_even_if_the_sample_misleads(n, misleading):
    levels = np.random.default_rng(0).random(10_000)
    levels[::16] += misleading
    assert _nth_largest(levels, n) == np.sort(levels)[-n]


def test_only_neighbours_that_reach_the_other_gene_are_given(device):
    """In the chain 0-1-2-3, gene 1 lies between 0 and 2, whereas 0 and 3 only hang on the pair 1-2."""
    backend, genes = choose_backend(device), np.arange(4)
    correlation = backend.to_device((0.5 ** np.abs(genes[:, None] - genes))[np.triu_indices(4, 1)])
    neighbors = np.array([[1, -1], [0, 2], [1, 3], [2, -1]])
    found = backend.partial_correlations(correlation, np.array([0, 1]), np.array([2, 2]), neighbors, 9, 0.1)
    partial, n_given = map(to_host, found)
    assert (partial.tolist(), n_given.tolist()) == (pytest.approx([0, 0.5]), [1, 0])


@pytest.mark.parametrize(("shared", "gain"), [(0, 1.15), (0.4, 1.05), (0.8, 1)])
def test_rescoring_ranks_true_edges_higher(shared, gain, request):
    adata = fb.datasets.shared_graphs(shared=shared, seed=7)

    def precision():
        model = fb.FASJEM(n_edges=3000, fdr=None).fit(adata.X, adata.obs["cell_type"])
        return average_precision(model.precision_, true_masks(adata))

    rescored = precision()
    request.getfixturevalue("without_rescoring")
    assert rescored > gain * precision()


def scaled(adata, factors):
    """Multiply the genes of each group by a row of (groups, genes) factors."""
    return adata.X * np.broadcast_to(factors, (4, adata.n_vars))[adata.obs["cell_type"].cat.codes]


def fitted(values, adata):
    return fb.FASJEM(n_edges=3000, fdr=None).fit(values, adata.obs["cell_type"])


def test_the_units_of_genes_and_of_groups_do_not_change_the_ranking():
    adata, rng = fb.datasets.shared_graphs(100, shared=0, seed=7), np.random.default_rng(0)
    units = np.outer(10 ** rng.uniform(-3, 3, 4), 10 ** rng.uniform(-3, 3, 100))
    expected, found = fitted(adata.X, adata), fitted(scaled(adata, units), adata)
    np.testing.assert_allclose(upper(found.partial_correlation_), upper(expected.partial_correlation_), atol=1e-3)
    for k, row in enumerate(units):
        np.testing.assert_allclose(found.precision_[k].diagonal() * row**2, expected.precision_[k].diagonal(), 1e-3)


@pytest.mark.parametrize(("size", "n_cells", "noise"), [(6, 40, 0.4), (10, 30, 0.5), (30, 40, 1), (60, 20, 0.5)])
def test_tight_modules_in_few_samples_keep_their_pairs_signs_and_scale(size, n_cells, noise):
    rng, members = np.random.default_rng(0), 3 * size
    values = rng.standard_normal((2 * n_cells, 200))
    values[:, :members] = noise * values[:, :members] + np.repeat(rng.standard_normal((2 * n_cells, 3)), size, axis=1)
    model = fb.FASJEM(n_edges=members * (size - 1) // 2, fdr=None).fit(values, np.arange(2 * n_cells) % 2)
    modules, truth = model.pairs_ // size, np.linalg.inv(1 + noise**2 * np.eye(size))
    assert np.mean((modules[:, 0] == modules[:, 1]) & (modules[:, 0] < 3)) > 0.75
    assert np.mean(model.partial_correlation_[0][:members, :members].data > 0) > 0.95
    assert 0.25 < np.median(model.precision_[0].diagonal()[:members]) / truth[0, 0] < 1.5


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


def test_the_diagonal_allows_for_a_genes_edges_though_the_ridge_hides_them():
    rng, truth = np.random.default_rng(0), np.eye(400)
    truth[0, 1:4] = truth[1:4, 0] = -0.35
    values = rng.multivariate_normal(np.zeros(400), np.linalg.inv(truth), 600)
    model = fb.FASJEM(n_edges=50, fdr=None).fit(values, np.arange(600) % 4)
    assert np.mean([each[0, 0] for each in model.precision_]) == pytest.approx(1, abs=0.1)
