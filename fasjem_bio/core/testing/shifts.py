"""Ask whether genes shift between the levels of some labels, such as samples, and how far that would link them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ...compute.backends import Array, Backend, sum_by_level, to_host
from ...compute.machine import Handle
from ..constants import SHIFT_PVALUE
from ..moments.residuals import Residuals, without_gaps
from ..moments.sums import PowerSums
from ..values.covariates import crossed, n_levels
from ..values.residuals import GroupCells, GroupPlan, narrowed
from ..values.stored import StoredCells


class Shifts(NamedTuple):
    """One labelling of one group's cells. Arrays have an entry for each gene, and all fields add up over groups."""

    #: The squares between the levels beyond those of chance, in units of the gene's variance.
    excess: np.ndarray
    #: The variance of that by chance, which heavy tails and small levels raise.
    variance: np.ndarray
    n_terms: int
    dof: int


def measure_shifts(residuals: Residuals, labellings: Sequence[tuple[np.ndarray, int]]) -> list[Shifts]:
    """Each labelling numbers the cells without gaps, and says how many terms it would add to the design."""
    powers, sizes = PowerSums(residuals), [np.bincount(codes) for codes, _ in labellings]
    sums: list[Array] = [0.0] * len(labellings)
    n_read = 0
    for block in powers.read(None):
        rows, n_read = slice(n_read, n_read + len(block)), n_read + len(block)
        for at, (codes, _) in enumerate(labellings):
            sums[at] += sum_by_level(block, codes[rows], len(sizes[at]), block.dtype)
    group = powers.group((residuals.scale > 0).astype(np.float64), squared_correlations=0.0)
    found, dof = [], max(residuals.dof, 1)
    for total, counts, (_, n_terms) in zip(sums, sizes, labellings, strict=True):
        squares = (to_host(total).astype(np.float64) ** 2 / counts[:, None]).sum(axis=0) * dof / residuals.n_cells
        variance = 2 * n_terms + group.moments.excess_kurtosis.clip(min=0) * (1 / counts).sum()
        usable = group.testable * (n_terms > 0)
        found.append(Shifts(usable * (squares - n_terms), usable * variance, n_terms, dof))
    return found


def sure_shifts(by_group: Sequence[Shifts]) -> np.ndarray:
    """Give the z score that two genes would get which shift alike, by as much as each gene surely does.

    The result has a row for each group and one for all together.
    """
    rows, together = [], Shifts(*(np.sum(each, axis=0) for each in zip(*by_group, strict=True)))
    for excess, variance, n_terms, dof in [*by_group, together]:
        n_terms = max(n_terms, 1)
        margin = dof * special.betaincinv(n_terms / 2, max(dof - n_terms, 1) / 2, 1 - SHIFT_PVALUE) - n_terms
        rows.append((excess - margin * np.sqrt(variance / (2 * n_terms))) / np.sqrt(dof))
    return np.array(rows).clip(min=0)


def shifts_between(
    cells: StoredCells, genes: np.ndarray, labellings: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Give :func:`sure_shifts` of these genes for each labelling of all cells."""
    jobs = []
    for k, members in enumerate(cells.members):
        step = cells.sampling_step(k)
        jobs.append((*cells.job(k, step), genes, [codes[members[::step]] for codes in labellings.values()]))
    by_group = list(cells.machine.runner.map(_shifts_in_group, jobs, label="Looking for samples"))
    return {name: sure_shifts(each) for name, each in zip(labellings, zip(*by_group, strict=True), strict=True)}


def _shifts_in_group(
    blocks: Sequence[Handle],
    plan: GroupPlan,
    backend: Backend,
    dtype: np.dtype,
    genes: np.ndarray,
    labellings: Sequence[np.ndarray],
) -> list[Shifts]:
    terms = [min(n_levels(each) - 1, crossed(plan.strata, each).max() - plan.strata.max()) for each in labellings]
    residuals = GroupCells(*narrowed(blocks, plan, genes), backend, dtype).residuals()
    return measure_shifts(residuals, list(zip(map(without_gaps, labellings), terms, strict=True)))
