import numpy as np
import pytest
from scipy import sparse, stats
from scipy.spatial.distance import squareform

from fasjem_bio.compute.backends import choose_backend, to_host
from fasjem_bio.core.fasjem.lanczos import smallest_eigenvalue
from fasjem_bio.core.moments.group import Factors
from fasjem_bio.core.moments.residuals import Residuals, intercept
from fasjem_bio.core.moments.sums import correlate
from fasjem_bio.core.pairs import n_pairs, pairs_at, position_of


def run(cells, design=None, n_blocks=1, device="cpu", factors=None):
    backend = choose_backend(device)
    blocks = [backend.to_device(block) for block in np.array_split(cells, n_blocks)]
    design = intercept(len(cells)) if design is None else sparse.csr_matrix(design)
    correlation, group = correlate(Residuals(lambda: blocks, design, backend, factors=factors), np.float32)
    return squareform(to_host(correlation)) + np.eye(cells.shape[1]), group


@pytest.mark.parametrize(
    ("dtype", "mean", "unit"), [("f4", 1e5, 1), ("f8", 1e10, 1), ("f4", 0, 1e-25), ("f4", 0, 1e25)]
)
def test_large_means_and_odd_units_lose_nothing(dtype, mean, unit, device):
    cells = (mean + unit * np.random.default_rng(0).gamma(2, size=(500, 6))).astype(dtype)
    found, group = run(cells, n_blocks=3, device=device)
    exact = (cells.astype(float) - mean) / unit
    np.testing.assert_allclose(found, np.corrcoef(exact.T), atol=1e-6)
    np.testing.assert_allclose(group.moments.deviation / unit, exact.std(axis=0), rtol=1e-5)
    np.testing.assert_allclose(group.moments.skewness, stats.skew(exact), rtol=1e-4)
    np.testing.assert_allclose(group.moments.excess_kurtosis, stats.kurtosis(exact), rtol=1e-4)


@pytest.mark.parametrize("n_blocks", [1, 500])
def test_a_million_cells_lose_nothing(n_blocks):
    rng = np.random.default_rng(0)
    cells = (1000 + rng.poisson(2, (1_000_000, 1)) + rng.poisson(1, (1_000_000, 4))).astype(np.float32)
    np.testing.assert_allclose(run(cells, n_blocks=n_blocks)[0], np.corrcoef(cells.T.astype(float)), atol=3e-6)


def test_collinear_design_counts_its_rank():
    rng = np.random.default_rng(0)
    covariate = rng.standard_normal(80)
    design = np.column_stack([np.ones(80), covariate, 2 * covariate + 1, np.zeros(80)])
    cells = rng.standard_normal((80, 5)) + 3 * covariate[:, None]
    cells[:, 4] = covariate
    found, group = run(cells, design, n_blocks=2)
    residuals = cells - design @ np.linalg.lstsq(design, cells, rcond=None)[0]
    np.testing.assert_allclose(found[:4, :4], np.corrcoef(residuals[:, :4].T), atol=1e-6)
    assert group.moments.dof == 78
    assert group.moments.active.tolist() == [True] * 4 + [False]


@pytest.mark.parametrize("n_blocks", [1, 7, 300])
def test_near_copies_are_seen_beyond_the_first_block(n_blocks, device):
    """The second half of the cells comes in pairs, so half of all cells have a copy."""
    rng = np.random.default_rng(0)
    cells = rng.standard_normal((600, 400))
    cells[450:] = cells[300:450] + 0.01 * rng.standard_normal((150, 400))
    factors = Factors(np.full((400, 1), 0.1), np.ones(400))
    assert run(cells, None, n_blocks, device, factors)[1].symptoms.resemblance == pytest.approx(0.5, abs=0.03)


def test_positions_agree_with_numpy_and_hold_past_32_bits():
    assert np.array_equal(pairs_at(np.arange(n_pairs(9)), 9), np.triu_indices(9, 1))
    last = position_of(np.int32([99_999]), np.int32([99_998]), 100_000)
    assert last == n_pairs(100_000) - 1
    assert np.ravel(pairs_at(last, 100_000)).tolist() == [99_998, 99_999]


def test_lanczos_finds_the_smallest_eigenvalue(device):
    noise = np.random.default_rng(0).standard_normal((300, 300)) / 20
    matrix = noise + noise.T + np.eye(300)
    backend = choose_backend(device)
    square = backend.unpack(backend.to_device(matrix[np.triu_indices(300, 1)]), np.ones(300), matrix.diagonal())
    assert smallest_eigenvalue(square, backend, 50) == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=0.02)


def test_the_smallest_eigenvalue_does_not_hang_on_the_last_bits_beside_strong_programmes():
    rng = np.random.default_rng(0)
    noise, loadings = rng.standard_normal((400, 400)) / 100, rng.standard_normal((400, 2)) * [0.5, 0.2]
    matrix = np.eye(400) + noise + noise.T + loadings @ loadings.T
    versions = [(matrix * rng.normal(1, 1e-7, matrix.shape)).astype(np.float32) for _ in range(5)]
    assert np.ptp([smallest_eigenvalue(each, choose_backend("cpu"), 15) for each in versions]) < 2e-5


@pytest.mark.parametrize("batches", ["nested", "crossed"])
def test_hundreds_of_levels_are_removed_as_by_least_squares(batches, device):
    rng, donor = np.random.default_rng(0), np.arange(2000) % 200
    batch = donor // 5 if batches == "nested" else rng.integers(40, size=2000)
    design = np.column_stack([np.ones(2000), rng.normal(size=2000), np.eye(201)[donor], np.eye(40)[batch]])
    cells = rng.standard_normal((2000, 5)) + design @ rng.standard_normal((design.shape[1], 5))
    found, group = run(cells, design, n_blocks=3, device=device)
    residuals = cells - design @ np.linalg.lstsq(design, cells, rcond=None)[0]
    np.testing.assert_allclose(found, np.corrcoef(residuals.T), atol=1e-6)
    assert group.moments.dof == 2000 - np.linalg.matrix_rank(design)
