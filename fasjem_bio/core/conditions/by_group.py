"""Read the cells once more for the chosen pairs, where a difference between groups needs more than their weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...compute.backends import Array, Backend
from ...compute.machine import Handle
from ..edges import Estimate
from ..moments.group import Group
from ..moments.groups import Groups
from ..moments.residuals import without_gaps
from ..testing.neighborhoods import neighbors_in_network
from ..values.residuals import GroupCells, GroupPlan
from ..values.stored import StoredCells
from .by_sample import as_counts, held_constant
from .covariation import ProductSums, covariation, over_groups
from .samples import Targets, stderr_by_sample


def with_errors_of_differences(
    cells: StoredCells, groups: Groups, edges: Estimate, donors: np.ndarray | None
) -> Estimate:
    """Add the pairs' errors between `donors`, and their covariances where means would move their correlations."""
    preprocessing, tests, along_time = cells.preprocessing, edges.tests, cells.times is not None
    covariances = len(groups) > 1 and (preprocessing.has_lost_counts or (along_time and preprocessing.has_counts))
    if tests is None or not len(edges.first) or not (covariances or donors is not None):
        return edges
    jobs, none = [], sparse.csr_matrix((0, groups.n_genes))
    for k, (members, group) in enumerate(zip(cells.members, groups, strict=True)):
        neighbors = neighbors_in_network(edges.first, edges.second, edges.pooled_score, group)
        asked = (
            None if donors is None else without_gaps(donors[members]),
            cells.covariates.terms(members, skip=cells.covariates.factors)[0] if covariances else None,
        )
        targets = Targets(edges.first, edges.second, none, neighbors)
        jobs.append((*cells.job(k, factors=group.factors), groups.correlations[k], group, targets, *asked))
    stderr, sums = zip(*cells.machine.runner.map(_read_group, jobs, label="Comparing groups"), strict=True)
    if donors is not None:
        tests = replace(tests, sample_stderr=np.transpose(stderr).astype(np.float32))
    if covariances:
        found = over_groups(sums, np.array(cells.sizes), edges.first, edges.second)
        arrays: dict[str, np.ndarray] = {}
        # Of scaled values, the covariance is too rough to be tested by itself, and only has to bear a change out.
        for name, (values, variance) in zip(
            ("covariance", "coupling")[: 1 + preprocessing.has_expression], found, strict=False
        ):
            arrays |= {name: values, f"{name}_stderr": np.sqrt(variance)}
        untested = np.isnan(tests.partial)
        tests = replace(
            tests, **{name: np.where(untested, np.nan, each).astype(np.float32) for name, each in arrays.items()}
        )
    return replace(edges, tests=tests)


def _read_group(
    blocks: Sequence[Handle],
    plan: GroupPlan,
    backend: Backend,
    dtype: np.dtype,
    correlation: Array,
    group: Group,
    targets: Targets,
    donors: np.ndarray | None,
    numbers: np.ndarray | None,
) -> tuple[np.ndarray | None, tuple[ProductSums, np.ndarray] | None]:
    cells, stderr = GroupCells(blocks, plan, backend, dtype), None
    if donors is not None:
        stderr = stderr_by_sample(cells.residuals(), correlation, donors, targets, plan.depth_shares)
    if numbers is None:
        return stderr, None
    counts = as_counts(cells, plan, group, np.zeros(len(plan.strata), np.intp), backend)
    held = held_constant(blocks, plan, backend, dtype, numbers)
    found = covariation(counts, held, targets, group.testable, plan.depth_shares)
    return stderr, (found.pairs, found.variances)
