"""Read the cells once more for the chosen pairs, where a difference between groups needs more than their weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._utils.arguments import as_list
from ..compute.backends import Array, Backend
from ..compute.machine import Handle
from ..core.conditions.covariation import ProductSums, covariation, over_groups
from ..core.conditions.samples import Targets, stderr_by_sample
from ..core.edges import Estimate
from ..core.moments.group import Group
from ..core.moments.groups import Groups
from ..core.moments.residuals import without_gaps
from ..core.testing.neighborhoods import neighbors_in_network
from ..core.testing.replication import Replication
from .by_sample import as_counts, held_constant
from .dataset import Dataset
from .values.residuals import GroupCells, GroupPlan
from .vocabulary import Role


def replication_of(dataset: Dataset) -> tuple[str, np.ndarray, Replication] | None:
    """Give the column of replicates, each cell's replicate and the groups' make-up, if groups are separate samples."""
    selection, members = dataset.selection, dataset.cells.members
    samples = dataset.obs.samples
    if not selection.finds_samples:
        samples = replace(
            samples,
            columns={name: samples.columns[name] for name in selection.named_samples if name in samples.columns},
        )
    if len(members) < 2 or (found := samples.replicates(np.concatenate(members))) is None:
        return None
    counts = np.array([np.bincount(found.samples[cells], minlength=found.samples.max() + 1) for cells in members])
    donors = np.zeros(counts.shape[1], np.int64)
    donors[found.samples] = found.donors
    replication = Replication(counts[:, counts.any(axis=0)], without_gaps(donors[counts.any(axis=0)]))
    # Where the groups are the samples, the question is about those very samples, unless it is about their conditions.
    roles = (labels.role for name, labels in dataset.obs.samples.columns.items() if name in as_list(selection.groupby))
    if (replication.lacks_replicates and Role.CONDITION not in roles) or not replication.has_separate_groups:
        return None
    return found.column, found.donors, replication


def with_second_reading(dataset: Dataset, groups: Groups, edges: Estimate, donors: np.ndarray | None) -> Estimate:
    """Add the pairs' errors between `donors`, and their covariances where means would move their correlations."""
    cells, recipe, tests = dataset.cells, dataset.recipe, edges.tests
    along_time = dataset.obs.grouping.times is not None
    covariances = len(groups) > 1 and (recipe.has_lost_counts or (along_time and recipe.has_counts))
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
            ("covariance", "coupling")[: 1 + recipe.has_expression], found, strict=False
        ):
            arrays |= {name: values, f"{name}_stderr": np.sqrt(variance)}
        untested = np.isnan(tests.partial)
        tests = replace(
            tests, **{name: np.where(untested, np.nan, each).astype(np.float32) for name, each in arrays.items()}
        )
    return replace(edges, tests=tests)


def _read_group(
    pieces: Sequence[Handle],
    plan: GroupPlan,
    backend: Backend,
    dtype: np.dtype,
    correlation: Array,
    group: Group,
    targets: Targets,
    donors: np.ndarray | None,
    numbers: np.ndarray | None,
) -> tuple[np.ndarray | None, tuple[ProductSums, np.ndarray] | None]:
    cells, stderr = GroupCells(pieces, plan, backend, dtype), None
    if donors is not None:
        stderr = stderr_by_sample(cells.residuals(), correlation, donors, targets, plan.depth_shares)
    if numbers is None:
        return stderr, None
    counts = as_counts(cells, plan, group, np.zeros(len(plan.strata), np.intp), backend)
    held = held_constant(pieces, plan, backend, dtype, numbers)
    found = covariation(counts, held, targets, group.testable, plan.depth_shares)
    return stderr, (found.pairs, found.variances)
