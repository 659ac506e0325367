"""The job that reads one group's cells to compare conditions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._utils.slices import spans
from ...compute.backends import Array, Backend, to_host
from ...compute.machine import Handle
from ..constants import DETECTED_IN_SAMPLE
from ..moments.group import Group
from ..moments.residuals import one_hot
from ..values.covariates import standardised
from ..values.residuals import GroupCells, GroupPlan
from .across import Expression, compare_across
from .activity import activity
from .counts import SampledCells
from .covariation import BySample, covariation
from .design import Design
from .links import Compared, coherence_noise, compare_correlations, compare_covariances, held_to
from .replicates import estimate_effects
from .samples import Targets, measure_samples


class GroupStudy(NamedTuple):
    """`samples` gives each cell's row in the designs, of which each trait has one."""

    samples: np.ndarray
    designs: list[Design]
    targets: Targets
    #: The covariates of the cells, as (cells, terms): the numbers, and a column for each level of the others.
    numbers: np.ndarray
    levels: np.ndarray


def compare_group(
    blocks: Sequence[Handle],
    plan: GroupPlan,
    backend: Backend,
    dtype: np.dtype,
    correlation: Array,
    group: Group,
    study: GroupStudy,
) -> list[Compared]:
    """Measure the pairs, the modules and their activity in the cells of each sample, and test them."""
    cells, (samples, designs, targets, numbers, levels) = GroupCells(blocks, plan, backend, dtype), study
    preprocessing, results = plan.preprocessing, list[list[Compared]]()
    sampled = SampledCells(cells.stored, backend, samples, plan.strata, None)
    if preprocessing.has_counts or preprocessing.has_lost_counts:
        counts, held = (
            as_counts(cells, plan, group, samples, backend),
            held_constant(blocks, plan, backend, dtype, numbers),
        )
        found = covariation(counts, held, targets, group.testable, plan.depth_shares)
        results = [compare_covariances(found, np.bincount(samples), targets, design) for design in designs]
        sampled = counts if preprocessing.has_counts else sampled
    if not preprocessing.has_expression:
        measured = _correlations(cells, plan, correlation, group, study, backend)
        correlations = [[compare_correlations(each, design) for each in measured] for design in designs]
        results = [list(map(held_to, *each)) for each in zip(correlations, results, strict=False)] or correlations
    links = map(Compared.beside, zip(*results, strict=True))
    unit = preprocessing.doublings_per_unit(of_cells=True) or 1.0
    return [*links, _compare_activities(sampled, np.hstack([numbers, levels]), unit, group, study)]


def compare_rows(
    blocks: Sequence[Handle], plan: GroupPlan, backend: Backend, dtype: np.dtype, group: Group, study: GroupStudy
) -> tuple[Compared, Compared, Compared, np.ndarray]:
    """Do the same for rows that are samples, of which those of one replicate are merged.

    Also gives the (genes, samples) expression, on the scale of the activities.
    """
    preprocessing, samples, depth = plan.preprocessing, study.samples, plan.preprocessing.depth
    cells, unit = GroupCells(blocks, plan, backend, dtype), preprocessing.doublings_per_unit(of_cells=False) or 1.0

    def logged() -> Iterator[tuple[slice, Array]]:
        """Undo the shift in the logarithms of intensities, which would understate fold changes."""
        return ((rows, backend.xp.log(backend.xp.expm1(block).clip(0.5, None))) for rows, block in cells.stored())

    merged = SampledCells(
        cells.stored if preprocessing.gene_unit is None else logged, backend, samples, samples, None
    ).totals
    each_own = np.arange(len(merged))
    if preprocessing.has_counts and depth is not None:
        depth = np.bincount(samples, depth)
        # The logarithm of a few counts varies less than one over their number.
        expression = Expression(np.log((merged + 0.5) / depth[:, None] * depth.mean()), merged / (merged + 0.5) ** 2)
    else:
        merged, depth = merged / np.bincount(samples)[:, None], None
        expression = Expression(merged, None)
    # What varies between the rows of a replicate enters the tests by its mean.
    terms = one_hot(samples).T @ np.hstack([study.numbers, study.levels]) / np.bincount(samples)[:, None]
    study = study._replace(designs=[design.given(terms) for design in study.designs])
    results = [compare_across(expression, design, study.targets, group.testable) for design in study.designs]
    pairs, modules = map(Compared.beside, zip(*results, strict=True))

    def read() -> Iterator[tuple[slice, Array]]:
        return ((part, backend.to_device(merged[part])) for part in spans(len(merged), plan.rows_per_block))

    sampled = SampledCells(read, backend, each_own, each_own, depth)
    activities = _compare_activities(sampled, merged[:, :0], unit, group, study)
    return pairs, modules, activities, (unit * expression.values.T).astype(np.float32)


def _compare_activities(
    cells: SampledCells, terms: np.ndarray, unit: float, group: Group, study: GroupStudy
) -> Compared:
    modules = sparse.csr_matrix(study.targets.modules.multiply(group.moments.active))
    modules.eliminate_zeros()
    values, variance = activity(cells, terms, modules, study.designs)
    tests = (estimate_effects(unit * values, unit**2 * variance, design, logs=True) for design in study.designs)
    return Compared.beside([Compared(each, unit * values) for each in tests])


def as_counts(cells: GroupCells, plan: GroupPlan, group: Group, samples: np.ndarray, backend: Backend) -> SampledCells:
    """Give the counts or, where they are lost, values that are about in proportion to them and of their size.

    The size only decides how much each cell counts, so the share of the cells that detect a gene tells it well enough.
    """
    preprocessing, depth = plan.preprocessing, plan.preprocessing.depth
    assert depth is not None
    if preprocessing.has_counts:
        return SampledCells(cells.stored, backend, samples, plan.strata, depth)

    def read(per_value: np.ndarray | float = 1.0) -> Iterator[tuple[slice, Array]]:
        for rows, block in cells.stored():
            values = preprocessing.unlogged(block.astype(np.float32))
            values *= backend.to_device(np.asarray(per_value, np.float32))
            yield rows, values * backend.to_device(depth[rows, None].astype(np.float32))

    means = SampledCells(read, backend, samples, plan.strata, depth).totals.sum(axis=0) / len(samples)
    molecules = -np.log1p(-np.minimum(group.symptoms.detected, 0.99))
    per_value = molecules / np.where(means > 0, means, np.inf)
    if (
        preprocessing.kind == "log-normalised" and (means > 0).any()
    ):  # All genes have one unit, which faint ones show best.
        per_value = np.maximum(per_value, np.median(per_value[means > 0]))
    return SampledCells(lambda: read(per_value), backend, samples, plan.strata, depth)


def held_constant(
    blocks: Sequence[Handle], plan: GroupPlan, backend: Backend, dtype: np.dtype, numbers: np.ndarray
) -> np.ndarray:
    """Add depth and the scores of any hidden factors to the (cells, terms) covariates that are numbers."""
    assert plan.preprocessing.depth is not None
    log_depth = standardised(np.log(plan.preprocessing.depth))
    held = [numbers, log_depth, log_depth**2]
    if plan.factors:
        weights = backend.to_device(plan.factors.score_weights().astype(dtype))
        residuals = GroupCells(blocks, replace(plan, factors=None), backend, dtype).residuals()
        held.append(np.vstack([to_host(backend.matmul(block, weights)) for _, block in residuals.blocks()]))
    return np.column_stack(held)


def _correlations(
    cells: GroupCells, plan: GroupPlan, correlation: Array, group: Group, study: GroupStudy, backend: Backend
) -> tuple[BySample, BySample]:
    """Give the partial correlations of the pairs and the coherence of the modules, on Fisher's scale."""
    targets, sizes, members = study.targets, np.bincount(study.samples), study.targets.modules
    found = measure_samples(cells.residuals(), correlation, study.samples, targets, plan.depth_shares)
    shown = (_detected(cells, plan, study.samples, backend) >= DETECTED_IN_SAMPLE) & group.testable[:, None]
    variance = 1 / np.maximum(sizes - 3, 0.5)
    partial = np.where(shown[targets.first] & shown[targets.second], found.partial, np.nan)
    coherence = np.where(members @ shown >= 2, found.coherence, np.nan)
    n_genes = np.maximum(members @ group.moments.active, 2)[:, None]
    mean = np.nan_to_num(coherence) @ (sizes / sizes.sum())[:, None]
    noise = variance * coherence_noise(n_genes, mean)
    return BySample(np.arctanh(partial), variance), BySample(np.arctanh(coherence), noise)


def _detected(cells: GroupCells, plan: GroupPlan, samples: np.ndarray, backend: Backend) -> np.ndarray:
    """Count, as (genes, samples), the cells whose value is not zero, or not what scaling made of zero."""
    floor, total, tallied = plan.preprocessing.gene_floor, None, None
    for rows, block in cells.stored():
        if total is None:
            total, tallied = backend.xp.zeros((samples.max() + 1, block.shape[1])), backend.xp.zeros(block.shape[1])
        above = block != 0 if floor is None else block > backend.to_device(floor)
        backend.tally(above.astype(np.uint8), samples[rows], total, tallied)
    return to_host(total).T
