import numpy as np
import pytest
from scipy.spatial.distance import squareform

from fasjem_bio.compute.backends import choose_backend, to_host


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-5), ("f8", 1e-13)])
@pytest.mark.parametrize("size", [1, 2, 128, 129, 611])
def test_the_inverse_reads_one_triangle_only(size, dtype, tolerance):
    backend, cells = choose_backend("cpu"), np.random.default_rng(0).standard_normal((3 * size, size))
    matrix = np.atleast_2d(np.cov(cells.T))
    square = np.where(np.tri(size, k=-1, dtype=bool), np.nan, matrix).astype(dtype)
    found, expected = backend.inverse(square), np.linalg.inv(matrix)
    np.testing.assert_allclose(np.triu(found), np.triu(expected), atol=tolerance * expected.max())


def test_thresholding_follows_the_formula(device):
    backend, rng = choose_backend(device), np.random.default_rng(0)
    correlation, own, shared, scale = rng.uniform(-1, 1, 435), rng.random(435), rng.normal(0, 0.1, 435), rng.random(30)
    joint, solo = own * correlation + shared, np.sign(correlation) * np.maximum(np.abs(correlation) - 0.3, 0)
    wins = np.abs(solo) > np.abs(joint)
    assert 0.2 < wins.mean() < 0.8
    expected = squareform(np.where(wins, solo, joint)) * np.outer(scale, scale)
    found, linked = backend.thresholded(*map(backend.to_device, (correlation, own, shared)), 0.3, scale, 0.2)
    np.testing.assert_allclose(squareform(to_host(found)), expected)
    np.testing.assert_array_equal(linked, np.abs(expected).max(axis=1) > 0.2)
    assert 0.2 < linked.mean() < 0.8


@pytest.mark.parametrize("genes", [[0], [29], [0, 29], [3, 4, 11, 28], range(30)])
def test_a_block_is_taken_out_and_put_back(device, genes):
    backend, rng = choose_backend(device), np.random.default_rng(0)
    values, scale, block_scale = rng.standard_normal(435), rng.random(30), rng.random(len(genes))
    matrix, marked, among = squareform(values), np.isin(np.arange(30), genes), np.ix_(genes, genes)
    block = backend.take_block(condensed := backend.to_device(values), marked)
    np.testing.assert_array_equal(np.triu(to_host(block)), np.triu(matrix[among] + np.eye(len(genes))))
    expected = matrix * np.outer(scale, scale)
    expected[among] = -matrix[among] * np.outer(block_scale, block_scale)
    found = backend.put_block(condensed, scale, marked, block, block_scale)
    np.testing.assert_allclose(squareform(to_host(found)), expected)


def test_weighted_sums(device):
    backend, groups, weights = choose_backend(device), np.random.default_rng(0).standard_normal((3, 100)), [5, 20, 7]
    sums, squares = backend.xp.zeros(100), backend.xp.zeros(100)
    energies = [backend.add_weighted(backend.to_device(groups[k]), weights[k], sums, squares) for k in range(3)]
    np.testing.assert_allclose(to_host(sums), weights @ groups)
    np.testing.assert_allclose(to_host(squares), weights @ groups**2)
    np.testing.assert_allclose(list(map(to_host, energies)), weights * (groups**2).sum(axis=1))


def test_small_squares_are_not_lost_beside_a_large_one(device):
    backend, values = choose_backend(device), np.append(4096, np.full(100_000, 0.5)).astype(np.float32)
    assert backend.sum_of_squares(backend.to_device(values)) == 4096**2 + 25_000
