"""Ask whether the covariance of a pair depends on a part of the cells, such as one sample or the doublets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...compute.backends import Backend, all_to_host
from ...compute.machine import Handle
from ..constants import CLEAR_Z, INFLUENTIAL_SHARE
from ..moments.groups import Groups
from ..values.residuals import GroupCells, GroupPlan, narrowed
from ..values.stored import StoredCells


class Labelling(NamedTuple):
    """Each cell's level. Those of samples are left out in turn; of a measure, the last is, and the rest are centred."""

    codes: np.ndarray
    n_levels: int
    of_samples: bool


def influenced_rows(
    cells: StoredCells,
    groups: Groups,
    ends: np.ndarray,
    listed: np.ndarray,
    measures: Sequence[Labelling],
    samples: Labelling | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Mark, for each measure, the listed (pairs, groups) rows that depend on it, and the pairs of one sample."""
    jobs, present = [], np.flatnonzero(listed.any(axis=0)).tolist()
    for k in present:
        step = cells.sampling_step(k)
        own = [each._replace(codes=each.codes[cells.members[k][::step]]) for each in (*measures, samples) if each]
        jobs.append((*cells.job(k, step, groups.each[k].factors), ends[:, listed[:, k]], own))
    accounted = np.zeros((len(measures), *listed.shape), bool)
    of_samples = np.zeros((3, samples.n_levels if samples else 0, len(listed)), np.float32)
    for k, terms in zip(present, cells.machine.runner.map(_influence, jobs, label="Checking edges"), strict=True):
        for marks, each in zip(accounted, terms, strict=False):
            marks[listed[:, k], k] = _is_influenced(each)
        if samples:
            of_samples[:, :, listed[:, k]] += terms[-1]
    return accounted, _is_influenced(of_samples)


def _influence(
    blocks: Sequence[Handle],
    plan: GroupPlan,
    backend: Backend,
    dtype: np.dtype,
    ends: np.ndarray,
    labellings: Sequence[Labelling],
) -> list[np.ndarray]:
    """Give, for each labelling, (3, parts, pairs) terms that add up over groups, for :func:`_is_influenced`."""
    if not plan.factors:  # Their scores would need all genes.
        genes, places = np.unique(ends, return_inverse=True)
        (blocks, plan), ends = narrowed(blocks, plan, genes), places.reshape(ends.shape)
    residuals = GroupCells(blocks, plan, backend, dtype).residuals()
    # The products of the pairs, and the sums of the genes, by the levels of each labelling.
    products, sums = (
        [backend.zeros((each.n_levels, width)) for each in labellings] for width in (ends.shape[1], len(residuals.unit))
    )
    squares, unused = backend.zeros((1, ends.shape[1])), backend.zeros(len(residuals.unit))
    for rows, block in residuals.blocks():
        for (codes, _, _), product, total in zip(labellings, products, sums, strict=True):
            backend.add_products(block, codes[rows], ends, product)
            backend.tally(block, codes[rows], total, unused)
        block *= block
        backend.add_products(block, np.zeros(len(block), np.intp), ends, squares)
    squares, *found = all_to_host(squares, *products, *sums)
    return [
        _terms(labelling, product, total[:, ends].prod(axis=1), squares)
        for labelling, product, total in zip(labellings, found, found[len(products) :], strict=False)
    ]


def _is_influenced(terms: np.ndarray) -> np.ndarray:
    """Mark the pairs that lose much of their covariance without some part, and clearly more than without any cells."""
    expected, lost, variance = terms
    return ((lost > INFLUENTIAL_SHARE * expected) & (lost > CLEAR_Z * np.sqrt(variance)) & (expected > 0)).any(axis=0)


def _terms(labelling: Labelling, products: np.ndarray, of_sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
    n_cells, sizes = len(labelling.codes), np.bincount(labelling.codes, minlength=labelling.n_levels)[:, None]
    total = products.sum(axis=0)
    if labelling.of_samples:
        share, kept = sizes / n_cells, total - products - of_sums / np.maximum(n_cells - sizes, 1)
    else:
        share, kept = sizes[-1:] / n_cells, (products - of_sums / np.maximum(sizes, 1))[:-1].sum(axis=0)
    expected = (1 - share) * np.abs(total)
    # The variance for a random part of the same size, and that which each fitted mean adds.
    n_means = 1 if labelling.of_samples else labelling.n_levels
    variance = share * (1 - share) * (squares - total**2 / n_cells).clip(min=0) + n_means
    return np.array([expected, expected - np.sign(total) * kept, variance])
