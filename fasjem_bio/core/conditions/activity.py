"""How strongly each module is expressed in each sample of one group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse, special

from ...compute.backends import to_host
from ..constants import ALIKE_GENES, NOTABLE_Z, USUAL_DISPERSION
from ..moments.residuals import one_hot
from .counts import SampledCells
from .covariation import BySample
from .design import Design
from .linear import fit_linear

_FITTING_STEPS = 6


def activity(cells: SampledCells, terms: np.ndarray, modules: sparse.csr_matrix, designs: Sequence[Design]) -> BySample:
    """Give the mean of each module's values or, for counts, the natural logarithm of its relative expression.

    All samples are brought to the same (cells, terms) covariates.
    """
    if not modules.shape[0]:
        return BySample(*np.empty((2, 0, cells.samples.max() + 1)))
    if cells.depth is None:
        modules = sparse.csr_matrix(modules.multiply(1 / np.maximum(modules.getnnz(axis=1), 1)[:, None]))
        found = BySample(*np.stack([_of_values(each, terms, cells.samples) for each in _scores(cells, modules)], 1))
    else:
        totals, depth = cells.sample_totals, np.bincount(cells.samples, cells.depth)
        # A gene's say grows with its counts, until it is measured better than samples agree.
        per_count = 1 / (1 + USUAL_DISPERSION * totals.mean(axis=0))
        modules = sparse.csr_matrix(sparse.vstack([modules, _steady_genes(totals, depth, designs)]).multiply(per_count))
        # Half a count keeps a sample without any finite, and the logarithm of a few unbiased.
        halves = modules @ (per_count * totals.sum(axis=0)) / np.maximum(modules @ totals.sum(axis=0), 1e-30) / 2
        each_module = zip(_scores(cells, modules), halves.clip(min=1e-30), strict=True)
        values, variance = np.stack([_of_counts(*each, terms, cells.samples, cells.depth) for each in each_module], 1)
        found, modules = BySample(values[:-1] - values[-1], variance[:-1] + variance[-1]), modules[:-1]
    values = np.where(modules.getnnz(axis=1)[:, None] > 0, found.values, np.nan)
    return BySample(values - values.mean(axis=1, keepdims=True), found.variance.clip(min=1e-30))


def _steady_genes(totals: np.ndarray, depth: np.ndarray, designs: Sequence[Design]) -> sparse.csr_matrix:
    """Mark the well-expressed genes that the condition moves alike. A strong response would shift the totals."""
    # Genes that tie at the cut all count, or their order would choose among them.
    level = np.median(totals, axis=0) + totals.sum(axis=0) / (2 * totals.sum() + 1)
    genes = np.flatnonzero(level >= np.sort(level)[-max(len(level) // 2, ALIKE_GENES) :][0])
    logs = np.log((totals[:, genes].T + 0.5) / depth)
    fits = [
        fit_linear(logs, np.tile(np.sqrt(depth) * each.known, (len(genes), 1)), logs * 0, each)
        for each in _every_effect(designs)
    ]
    effects = np.hstack([each.effect[:, each.separable[0]] for each in fits])
    ordered, half = np.sort(effects, axis=0), (len(genes) + 1) // 2
    shortest = np.argmin(ordered[len(genes) - half :] - ordered[:half], axis=0)
    centres = [
        column[start : start + len(genes) - half + 1].mean() for column, start in zip(ordered.T, shortest, strict=True)
    ]
    # The closest half alone would follow its own noise, and shift every module alike. So only outliers are left out.
    distances = np.abs(effects - centres)
    n_outlying = (distances > NOTABLE_Z * np.median(distances, axis=0) / special.ndtri(0.75)).sum(axis=1)
    # Among hundreds of effects, nearly every gene is an outlier in some.
    steady = genes[n_outlying <= np.median(n_outlying)]
    return sparse.csr_matrix(np.isin(np.arange(len(level)), steady)[None], dtype=np.float64)


def _every_effect(designs: Sequence[Design]) -> list[Design]:
    return [*designs, *(replace(each, within_reference=True) for each in designs if each.modifier)]


def _scores(cells: SampledCells, modules: sparse.csr_matrix) -> np.ndarray:
    """Give the weighted sums of each cell, as (modules, cells)."""
    backend, genes = cells.backend, np.unique(modules.indices)
    dtype = np.float64 if cells.depth is None else np.float32
    mixing, scores = (
        backend.to_device(modules[:, genes].T.toarray().astype(dtype)),
        np.zeros((modules.shape[0], len(cells.samples)), dtype),
    )
    for rows, block in cells.over(genes) if len(genes) else ():
        scores[:, rows] = to_host(backend.matmul(block.astype(dtype), mixing)).T
    return scores


def _of_values(scores: np.ndarray, terms: np.ndarray, samples: np.ndarray) -> np.ndarray:
    sizes = np.bincount(samples)
    scores = scores - (terms - terms.mean(axis=0)) @ _slopes(scores, np.ones(len(samples)), terms, samples)
    means = np.bincount(samples, scores) / sizes
    return np.array([means, np.square(scores - means[samples]).sum() / max(len(samples) - len(sizes), 1) / sizes])


def _of_counts(
    scores: np.ndarray, half: float, terms: np.ndarray, samples: np.ndarray, depth: np.ndarray
) -> np.ndarray:
    """Fit a Poisson regression with a rate for each sample."""
    totals, slopes, exposure = np.bincount(samples, scores) + half, np.zeros(terms.shape[1]), depth
    for _ in range(_FITTING_STEPS if len(slopes) else 0):
        means = exposure * (totals / np.bincount(samples, exposure))[samples]
        step = _slopes(scores / means - 1, means, terms, samples)
        slopes += step / max(1, np.abs(terms @ step).std() * 2)
        exposure = depth * np.exp((terms @ slopes).clip(-20, 20))
    rates = totals / (sums := np.bincount(samples, exposure))
    means = exposure * rates[samples]
    # A sample's noise follows from its size, and not from its own counts, which would give high ones more say.
    spread = np.bincount(samples, np.square(scores - means) + half**2).sum() / np.square(totals).dot(1 / sums)
    if len(samples) == len(sums):  # One row has no spread to show, so that of counting stands in.
        spread = 2 * half * sums.sum() / totals.sum()
    return np.array([np.log(rates), spread / sums])


def _slopes(values: np.ndarray, weights: np.ndarray, terms: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Regress within samples."""
    centres = one_hot(samples).T @ (terms * weights[:, None]) / np.bincount(samples, weights)[:, None]
    centred = terms - centres[samples]
    return np.linalg.lstsq(centred.T @ (centred * weights[:, None]), centred.T @ (weights * values), rcond=1e-10)[0]
