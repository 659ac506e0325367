"""How much two genes' expression varies together in each sample, in units that depth and means do not move.

With μ a gene's expected count in a cell, x/μ − 1 is its relative expression plus noise that other genes do not share.
So a weighted mean of the products of two genes estimates the covariance of their relative expression.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._utils.slices import spans
from ...compute.backends import Array, Backend, sum_by_level, to_host
from ..constants import LEAST_DISPERSION, LINEAR_COVARIANCE, READS_PER_MOLECULE, USUAL_DISPERSION
from ..moments.residuals import one_hot
from ..testing.spreads import beyond_spreads
from .counts import SampledCells
from .samples import Products, Targets

#: An estimate takes a dozen temporary arrays, which for all pairs of many samples would outgrow the memory bound.
_ENTRIES_AT_ONCE = 1 << 14


class BySample(NamedTuple):
    """Values as (rows, samples), NaN where a sample has none, and the variance that its cells give them."""

    values: np.ndarray
    variance: np.ndarray


class ProductSums(NamedTuple):
    """As (rows, samples): the sums of weighted products, of their weights and of their squares."""

    sums: np.ndarray
    weights: np.ndarray
    second_moments: np.ndarray
    #: The variance of the sums if the genes are independent.
    noise: np.ndarray

    def estimates(self, sizes: np.ndarray, *, pooled: bool = True) -> tuple[BySample, np.ndarray]:
        """Give the :func:`damped` covariances of samples with so many cells, and each row's reach.

        Unless the errors are `pooled`, a sample whose products vary more than the others' has a larger one.
        """
        found, reach = np.empty((2, *self.sums.shape)), np.empty((len(self.sums), 1))
        for rows in spans(len(reach), max(1, _ENTRIES_AT_ONCE // len(sizes))):
            sums, weights, second_moments, noise = (each[rows].astype(np.float64) for each in self)
            weights = np.where((weights > 0) & (noise > 0), weights * (sizes - 1) / sizes, np.nan)
            values, variance = sums / weights, noise / weights**2
            n_seen = np.maximum(np.isfinite(values).sum(axis=1, keepdims=True), 1)
            # Within reach of the noise the scale stays linear: a curve there would turn more noise into another mean.
            reach[rows] = np.maximum(np.sqrt(np.nansum(variance, axis=1, keepdims=True) / n_seen), LINEAR_COVARIANCE)
            # A few extreme cells make a row noisier. Samples share that, or those with high values would count less.
            own = (second_moments - sums**2 / sizes) / (1 + (values / reach[rows]) ** 2) / np.where(noise > 0, noise, 1)
            widening = np.maximum(np.nansum(own, axis=1, keepdims=True) / n_seen, 1 if pooled else np.fmax(own, 1))
            found[:, rows] = damped(values, reach[rows]), variance * widening
        return BySample(*found), reach


class Covariation(NamedTuple):
    """The sums of the pairs and of the modules, and what is known of each gene."""

    pairs: ProductSums
    modules: ProductSums
    #: Genes by samples: the variance of the relative expression, without the noise of counting.
    variances: np.ndarray
    #: The same with that noise.
    observed: np.ndarray
    #: Modules by genes: a pair counts in its module by the product of these weights.
    members: sparse.csr_matrix


def damped(values: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Damp the covariances beyond `reach`, which vary between samples in proportion to their size."""
    return reach * np.arcsinh(values / reach)


def undamped(values: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Undo :func:`damped`."""
    return reach * np.sinh(values / reach)


def coupling(
    measured: BySample, reach: np.ndarray, spreads: np.ndarray, usual: np.ndarray, sizes: np.ndarray
) -> BySample:
    """Give the part of damped covariances that lies beyond the spreads, on about the same scale."""
    beyond, factor = beyond_spreads(undamped(measured.values, reach), spreads, usual, sizes * np.ones_like(usual))
    slope = np.cosh(np.nan_to_num(measured.values) @ (sizes / sizes.sum())[:, None] / reach)
    return BySample(beyond / slope, measured.variance * factor**2)


def covariation(
    cells: SampledCells, numbers: np.ndarray, targets: Targets, usable: np.ndarray, closure: np.ndarray | None
) -> Covariation:
    """Measure the pairs and the modules, over the `usable` genes and with (cells, terms) `numbers` held constant."""
    assert cells.depth is not None
    backend, samples, sizes = cells.backend, cells.samples, np.bincount(cells.samples)
    wanted = np.isin(np.arange(len(usable)), [*targets.first, *targets.second, *targets.modules.indices])
    genes, tested = np.flatnonzero(wanted & usable), usable[targets.first] & usable[targets.second]
    pairs = ProductSums(*np.zeros((4, len(tested), len(sizes)), np.float32))
    variances, observed = np.full((2, len(usable), len(sizes)), np.nan)
    if not len(genes):
        modules = ProductSums(*np.zeros((4, targets.modules.shape[0], len(sizes))))
        return Covariation(pairs, modules, variances, observed, targets.modules * 0)
    ends = np.searchsorted(genes, [targets.first[tested], targets.second[tested]])
    relative = _Relative(cells, genes, numbers)
    precision = relative.mean_weights

    # A gene counts as it is measured in its poorer samples, so that every arm weights a module's pairs alike.
    share = 1 / np.average(1 / np.maximum(precision, 1 / sizes[:, None]), axis=0, weights=sizes) / relative.noise
    members = sparse.csr_matrix(targets.modules[:, genes].multiply(share))
    per_weight = np.divide(1, precision, out=np.zeros_like(precision), where=precision > 0)
    scale, mixing = (backend.to_device(each.astype(np.float32)) for each in (per_weight, members.T.toarray()))
    of_pairs = [Products(len(genes), ends, samples, backend) for _ in range(3)]
    of_modules = backend.xp.zeros((3, len(sizes), members.shape[0]))
    for rows, residuals, weights in relative.blocks():
        for each, block in zip(of_pairs, (residuals, weights, residuals * residuals), strict=True):
            each.add(block, rows)
        scales = scale[backend.to_device(samples[rows])]
        by_cell = [_over_pairs(block * scales, mixing, backend) for block in (residuals, weights)]
        for at, each in enumerate([*by_cell, by_cell[0] ** 2]):
            of_modules[at] += sum_by_level(each, samples[rows], len(sizes), np.float64)
    (squares, sums), (own_weights, weights), (_, second_moments) = (of_pairs.pop(0).totals() for _ in range(3))
    module_sums, module_weights, module_moments = to_host(of_modules).transpose(0, 2, 1)

    # Depth holds the genes' own counts, which opposes them a little: more so in shallow samples.
    rates = cells.sample_totals[:, genes].T / np.bincount(samples, cells.depth)
    shares = 0 if closure is None else closure[genes, None] * rates / np.average(rates, axis=1, weights=sizes)[:, None]
    lost, per_weight, own = np.sqrt(shares * squares), per_weight.T, members.power(2)
    module_sums += (members @ (lost * per_weight)) ** 2 - own @ (lost * per_weight) ** 2
    module_weights *= (members > 0) @ (per_weight > 0).astype(float) > 1

    # A sample that is spread over batches has spent a cell on the means of each.
    n_free = sizes - (one_hot(samples).T @ one_hot(cells.strata)).getnnz(axis=1)
    kept = n_free / (sizes - 1)
    weights, module_weights, noise = weights * kept, module_weights * kept, relative.noise[:, None] * per_weight
    module_noise = 2 * sizes * kept * ((own @ noise) ** 2 - own.power(2) @ noise**2)
    pairs.sums[tested], pairs.second_moments[tested] = sums + lost[ends[0]] * lost[ends[1]], second_moments
    pairs.weights[tested], pairs.noise[tested] = weights, relative.noise[ends].prod(axis=0)[:, None] * weights

    # The noise of counting gives a weighted residual the variance w·(1 − 0.3·w), where w is its weight.
    squares, counting = (
        (squares + lost**2) * sizes / np.maximum(n_free, 1),
        precision.T * sizes - USUAL_DISPERSION * own_weights,
    )
    noise_of_one = _noise_of_one_count(squares.sum(axis=1) / counting.sum(axis=1), precision.T @ sizes / sizes.sum())
    own_weights = np.where(own_weights > 0, own_weights, np.nan)
    variances[genes], observed[genes] = (squares - noise_of_one * counting) / own_weights, squares / own_weights
    placed = sparse.csr_matrix((members.data, genes[members.indices], members.indptr), targets.modules.shape)
    return Covariation(
        pairs, ProductSums(module_sums, module_weights, module_moments, module_noise), variances, observed, placed
    )


def over_groups(
    measured: Sequence[tuple[ProductSums, np.ndarray]], sizes: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[BySample, BySample]:
    """Give (pairs, groups) covariances and their part beyond the spreads, from groups that were each one sample."""
    sums, variances = zip(*measured, strict=True)
    found, reach = ProductSums(*map(np.hstack, zip(*sums, strict=True))).estimates(sizes, pooled=False)
    spread = np.sqrt(np.maximum(np.hstack(variances), LEAST_DISPERSION))
    spreads = spread[first] * spread[second]
    return found, coupling(found, reach, spreads, spreads, sizes)


def _noise_of_one_count(over_poisson: np.ndarray, mean_weight: np.ndarray) -> float:
    """Give one for molecules. Where each has many reads, even the steadiest of the faint genes vary far more."""
    faint = over_poisson[mean_weight <= np.median(mean_weight)]
    least = float(np.quantile(faint, 0.1))
    return least if least > READS_PER_MOLECULE else 1.0


def _over_pairs(block: Array, mixing: Array, backend: Backend) -> Array:
    """Sum, for each cell and module, the weighted products of distinct genes."""
    return backend.matmul(block, mixing) ** 2 - backend.matmul(block * block, mixing * mixing)


class _Relative:
    """Relative expression times its weight, which is the inverse of the variance that a usual gene has."""

    def __init__(self, cells: SampledCells, genes: np.ndarray, numbers: np.ndarray) -> None:
        assert cells.depth is not None
        backend, xp, in_stratum = cells.backend, cells.backend.xp, one_hot(cells.strata)
        self._cells, self._genes, stratum_depth = cells, genes, in_stratum.T @ cells.depth
        self._rates = backend.to_device((cells.totals[:, genes] / stratum_depth[:, None]).astype(np.float32))
        # A rate is a mean weighted by depth, so terms are centred in the same way.
        centres = in_stratum.T @ (numbers * cells.depth[:, None]) / stratum_depth[:, None]
        self._terms, self._slopes = (numbers - centres[cells.strata]).astype(np.float32), None
        n_samples, n_terms, upper = cells.samples.max() + 1, numbers.shape[1], np.triu_indices(numbers.shape[1])
        weights, squares = xp.zeros((n_samples, len(genes))), xp.zeros(len(genes))
        right, left = xp.zeros((n_terms, len(genes))), xp.zeros((len(upper[0]), len(genes)))
        for rows, residuals, weight in self.blocks():
            terms = self._terms[rows]
            right += backend.matmul(backend.to_device(terms).T, residuals)
            left += backend.matmul(backend.to_device(terms[:, upper[0]] * terms[:, upper[1]]).T, weight)
            backend.tally(weight, cells.samples[rows], weights, xp.zeros(len(genes)))
            backend.add_squares(residuals, squares)
        gram = np.zeros((len(genes), n_terms, n_terms))
        gram[:, upper[0], upper[1]] = gram[:, upper[1], upper[0]] = to_host(left).T
        total = to_host(weights).sum(axis=0)
        slopes = np.linalg.solve(gram + 1e-5 * total[:, None, None] * np.eye(n_terms), to_host(right).T[:, :, None])
        self._slopes = backend.to_device(np.ascontiguousarray(slopes[:, :, 0].T, np.float32))
        #: Samples by genes.
        self.mean_weights = to_host(weights) / np.bincount(cells.samples)[:, None]
        #: Each gene's variance, over that of a usual gene.
        self.noise = np.maximum((to_host(squares) - (slopes[:, :, 0] * to_host(right).T).sum(axis=1)) / total, 1e-6)

    def blocks(self) -> Iterator[tuple[np.ndarray, Array, Array]]:
        """Yield the rows, the weighted relative expression and the weights."""
        cells, backend = self._cells, self._cells.backend
        assert cells.depth is not None
        for rows, counts in cells.over(self._genes):
            weights = self._rates[backend.to_device(cells.strata[rows])]
            weights *= backend.to_device(cells.depth[rows, None].astype(np.float32))
            damping, residuals = 1 / (1 + USUAL_DISPERSION * weights), counts.astype(np.float32) - weights
            residuals *= damping
            weights *= damping
            if self._slopes is not None:
                residuals -= weights * backend.matmul(backend.to_device(self._terms[rows]), self._slopes)
            yield rows, residuals, weights
