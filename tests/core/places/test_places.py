"""Patches, local means and rings, against plain formulas."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fasjem_bio.compute.backends import choose_backend, to_host
from fasjem_bio.core.places.local_means import LocalMeans
from fasjem_bio.core.places.neighbours import Places
from fasjem_bio.core.places.rings import Rings, dependence, shows_patterns
from fasjem_bio.core.places.spillover import sources_of_spill


def scattered(n_cells, n_axes=2, n_sections=1):
    rng = np.random.default_rng(0)
    return Places.of(rng.uniform(0, 1, (n_cells, n_axes)), rng.integers(n_sections, size=n_cells))


def test_neighbours_and_patches_stay_within_sections():
    places = scattered(600, n_sections=3)
    distances = cdist(places.points, places.points)
    distances[np.not_equal.outer(places.sections, places.sections) | np.eye(600, dtype=bool)] = np.inf
    np.testing.assert_array_equal(places.nearest(4).other.reshape(600, 4), np.argsort(distances)[:, :4])
    patches = places.patches(20)
    np.testing.assert_array_equal(places.centres(patches).sections[patches], places.sections)
    assert 27 <= patches.max() + 1 <= 30
    assert distances[np.equal.outer(patches, patches) & np.isfinite(distances)].mean() < 1.2 * 0.51 * 20**0.5


def test_a_grid_gets_the_same_patches_in_any_order_and_unit():
    grid, order = np.indices((30, 30)).reshape(2, -1).T * 1.0, np.random.default_rng(0).permutation(900)
    one, other = (Places.of(each, np.zeros(900, int)).patches(24) for each in (grid, 0.37 * grid[order] + 1e4))
    np.testing.assert_array_equal(one[order], other)


@pytest.mark.parametrize("n_axes", [2, 3])
def test_local_means_are_weighted_least_squares_in_each_patch(n_axes, device):
    rng, places, backend = np.random.default_rng(0), scattered(300, n_axes), choose_backend(device)
    depth, counts = rng.uniform(1, 5, 300), rng.poisson(4, (300, 5)).astype(np.uint8)
    local, expected = LocalMeans(places, depth, backend), np.empty(counts.shape)
    for cells in np.equal.outer(np.unique(local.patches), local.patches):
        design, root = np.column_stack([np.ones(cells.sum()), places.points[cells]]), np.sqrt(depth[cells, None])
        design = design if cells.sum() >= 3 * (1 + n_axes) else design[:, :1]
        expected[cells] = root**2 * design @ np.linalg.lstsq(design * root, counts[cells] / root)[0]
    planes = local.fit(map(backend.to_device, np.split(counts, 3)), np.dtype(float), counts=True)
    levelled, sizes = local.levelled(backend.to_device(counts), slice(0, 300), planes)
    means = to_host(planes)[0, local.patches] * sizes[:, None]
    np.testing.assert_allclose(to_host(levelled) - means, counts - expected, atol=1e-9)
    assert local.n_fitted == np.linalg.matrix_rank(local.matrix.toarray())


@pytest.mark.parametrize(("width", "n_drawn"), [(0.7, 1500), (2, 1500), (2, 600)])
def test_rings_give_the_variance_of_a_chance_correlation(width, n_drawn):
    """For Gaussian fields with the covariance C, that is the trace of C² over the number of cells."""
    rng, places = np.random.default_rng(0), scattered(1500)
    covariance = 0.5 * np.exp(-cdist(places.points, places.points, "sqeuclidean") / (2 * width**2)) + 0.5 * np.eye(1500)
    values = np.hstack([np.linalg.cholesky(covariance) @ rng.normal(size=(1500, 40)), rng.normal(size=(1500, 40))])
    rows = places.sample(n_drawn)
    values = ((values - values[rows].mean(axis=0)) / values[rows].std(axis=0))[rows].astype(np.float32)
    rings = Rings(places.take(rows))
    found = dependence([rings.patterns(values, 1500, None)])
    products = found @ found.T
    assert products[:40, :40][np.triu_indices(40, 1)].mean() == pytest.approx((covariance**2).sum() / 1500 - 1, rel=0.2)
    assert np.abs(products[40:]).mean() < 0.01
    assert shows_patterns([rings.patterns(values, n_drawn, None)])
    assert not shows_patterns([rings.patterns(values[:, 40:], n_drawn, None)])


def test_spill_over_is_told_from_a_gene_that_two_types_share():
    own = np.array([[100.0] * 10 + [0] * 10 + [50, 100], [0] * 10 + [100] * 10 + [50, 25]])
    totals, seen = 20 * (own + 0.05 * own[::-1]), np.full(own.shape, 1000)
    sources = sources_of_spill(totals, seen, np.ones((2, 2), bool))
    assert sources.tolist() == [[-1] * 10 + [1] * 10 + [-1, -1], [0] * 10 + [-1] * 12]
    assert (sources_of_spill(totals, seen, np.eye(2, dtype=bool)) < 0).all(), "they are no neighbours"
    assert (sources_of_spill(totals + 0.6 * totals[::-1], seen, np.ones((2, 2), bool)) < 0).all(), "they are related"
