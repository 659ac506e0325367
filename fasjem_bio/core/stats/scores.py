"""The z scores of some pairs in each group, computed where that group's correlations are."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backends import Array, Backend, namespace
from ..condensed import spans
from ..groups import Groups
from ..machine import Machine
from ..moments import GroupSummary
from .neighborhoods import Neighborhoods
from .pvalues import tame_tail

_LARGEST_CORRELATION = 1 - 1e-6
_EXACT = 0.999


class Scores(NamedTuple):
    """One group's tests of some pairs, on the device. An untested pair has NaN as `partial`, and zero elsewhere."""

    partial: Array
    dof: Array
    z: Array
    #: Four rows, whose sums over groups :func:`pooled_score` takes.
    terms: Array
    #: Marks the tested pairs that were given no other gene.
    plain: Array


def scores_by_group(
    groups: Groups,
    first: Array,
    second: Array,
    given: Neighborhoods | None,
    machine: Machine,
    *,
    all_genes: bool = False,
    bypass_z: float = 0.0,
) -> Iterator[Scores]:
    """Test the pairs given their neighbours, or with nothing `given` by their plain correlations.

    Genes that are exact functions of others are left untested, unless `all_genes` is set. With `bypass_z`, a pair is
    given only those neighbours that reach its other gene by so many standard errors.
    """
    xp = machine.backend.xp
    first, second, nobody = xp.asarray(first), xp.asarray(second), xp.full((groups.n_genes, 1), -1, np.int64)
    jobs = (
        (
            matrix,
            each,
            first,
            second,
            given.of(k, each.active) if given else nobody,
            all_genes,
            bypass_z,
            machine.backend,
        )
        for k, (matrix, each) in enumerate(zip(groups.correlations, groups.summaries, strict=True))
    )
    return machine.runner.map(_score_group, jobs, label="Testing", total=len(groups.summaries))


def pooled_score(terms: Array) -> Array:
    """Give the z score of each pair's signed sum over groups."""
    xp = namespace(terms)
    dof = xp.maximum(terms[3], 1)
    return tame_tail(terms[0] / xp.sqrt(dof), terms[1] / dof**1.5, terms[2] / dof**2)


def _score_group(
    correlation: Array,
    summary: GroupSummary,
    first: Array,
    second: Array,
    neighbors: Array,
    all_genes: bool,
    bypass_z: float,
    backend: Backend,
) -> Scores:
    xp, count = backend.xp, len(first)
    testable = xp.asarray(summary.testable & (summary.dof >= 3))
    rows = xp.flatnonzero(testable[first] & testable[second])
    partial, n_given = backend.partial_correlations(
        correlation, first[rows], second[rows], neighbors, summary.dof // 3, bypass_z / max(summary.dof, 1) ** 0.5
    )
    # Two genes may be twins, but several that are exact functions of each other were computed, not measured.
    if not all_genes and len(exact := rows[xp.abs(partial) > _EXACT]):
        computed = xp.bincount(xp.concatenate([first[exact], second[exact]]), minlength=len(testable)) > 1
        measured = ~(computed[first[rows]] | computed[second[rows]])
        rows, partial, n_given = rows[measured], partial[measured], n_given[measured]

    scores = Scores(
        xp.full(count, np.nan, np.float32),
        xp.zeros(count, np.float32),
        xp.zeros(count),
        xp.zeros((4, count), np.float32),
        xp.zeros(count, bool),
    )
    scores.plain[rows] = n_given == 0
    targets = [scores.partial, scores.dof, scores.z, *(scores.terms[row] for row in range(4))]
    dtype = correlation.dtype  # More digits than the correlations have would only cost time.
    skewness, kurtosis = (xp.asarray(each, dtype) for each in (summary.skewness, summary.excess_kurtosis.clip(min=0)))
    by_gene = None if summary.gene_inflation is None else xp.asarray(summary.gene_inflation)
    for part in spans(len(rows), backend.span):
        at = part if len(rows) == count else rows[part]
        i, j = first[at], second[at]
        values = xp.clip(partial[part].astype(dtype), -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
        inflation = summary.inflation * (1 if by_gene is None else xp.maximum(by_gene[i], by_gene[j]))
        dof = xp.maximum((summary.dof - 1 - n_given[part]) / inflation, 1).astype(dtype)
        columns = values, dof, *_normal_scores(values, dof, skewness[i] * skewness[j], kurtosis[i] * kurtosis[j])
        for target, column in zip(targets, columns, strict=True):
            target[at] = column
    return scores


def _normal_scores(partial: Array, dof: Array, skew_product: Array, kurtosis_product: Array) -> list[Array]:
    xp = namespace(partial)
    # Wallace's normal score for t, which unlike Fisher's z stays accurate far into the tail of a small group.
    z = xp.copysign(xp.sqrt((0.5 - dof) * xp.log1p(-partial * partial)), partial)
    # The third cumulant of the correlation of independent genes, and the fourth beyond that of a gamma variable.
    skewness = skew_product / xp.sqrt(dof + 1)
    kurtosis = xp.maximum(kurtosis_product - 1.5 * skew_product**2, 0) / (dof + 1)
    root = xp.sqrt(dof)
    return [tame_tail(z, skewness, kurtosis), root * z, dof * root * skewness, dof * dof * kurtosis, dof]
