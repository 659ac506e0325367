"""The z scores of some pairs in each group, computed where that group's correlations are, and their combination."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._utils.slices import spans
from ...compute.backends import Array, Backend, namespace, special_functions, to_host
from ..constants import CELLS_PER_TERM, NEARLY_ONE
from ..moments.group import Group, widening
from ..moments.groups import Groups
from ..pairs import position_of
from .pvalues import cauchy_combination, tame_tail, two_sided

_LARGEST_CORRELATION = 1 - 1e-6


class Scores(NamedTuple):
    """One group's tests of some pairs, on the device. An untested pair has NaN as `partial`, and zero elsewhere."""

    partial: Array
    dof: Array
    z: Array
    #: Four rows, whose sums over groups :func:`pooled_score` takes.
    terms: Array


class Evidence(NamedTuple):
    """The tests of some pairs, on the host. Matrices are (pairs, groups)."""

    partial: np.ndarray
    dof: np.ndarray
    z: np.ndarray
    #: The test that the pair is linked anywhere, and the z score of its signed sum over groups.
    pvalue: np.ndarray
    pooled_z: np.ndarray

    def take(self, rows: np.ndarray) -> Evidence:
        """Select pairs."""
        return Evidence(*(each[rows] for each in self))


def evidence(groups: Groups, first: Array, second: Array, given: Sequence[Array] = (), reach: float = 0.0) -> Evidence:
    """Test each pair for being linked alike in all groups, in some of them, or in one."""
    return combined(scores_by_group(groups, first, second, given, reach=reach), groups, len(first))


def combined(by_group: Iterable[Scores], groups: Groups, length: int) -> Evidence:
    """Join the groups' tests of so many pairs."""
    xp = groups.machine.backend.xp
    terms, n_tested, squares, largest = xp.zeros((4, length)), *(xp.zeros(length) for _ in range(3))
    partial, dof, z = (np.empty((len(groups), length), np.float32) for _ in range(3))
    for k, each in enumerate(by_group):
        partial[k], dof[k], z[k] = map(to_host, each[:3])
        terms += each.terms
        n_tested += each.dof > 0
        squares += each.z * each.z
        largest = xp.maximum(largest, xp.abs(each.z))
    count, pooled = xp.maximum(n_tested, 1), pooled_score(terms)
    some_groups = special_functions(squares).chdtrc(count, squares)
    with np.errstate(divide="ignore"):
        one_group = -xp.expm1(count * xp.log1p(-two_sided(largest)))
    pvalue = xp.where(n_tested > 0, cauchy_combination(two_sided(pooled), some_groups, one_group), np.nan)
    return Evidence(partial.T, dof.T, z.T, to_host(pvalue), to_host(pooled))


def group_pvalues(found: Evidence) -> np.ndarray:
    """Give each group's own p-values, and NaN where it could not test a pair."""
    return np.where(found.dof > 0, two_sided(found.z.astype(np.float64)), np.nan)


def scores_by_group(
    groups: Groups, first: Array, second: Array, given: Sequence[Array], *, all_genes: bool = False, reach: float = 0.0
) -> Iterator[Scores]:
    """Test the pairs given each group's lists of neighbours, or with none `given` by their plain correlations.

    Genes that are exact functions of others are left untested, unless `all_genes` is set. With `reach`, a pair is
    given only those neighbours that reach its other gene by so many standard errors.
    """
    xp = groups.machine.backend.xp
    shared = xp.asarray(first), xp.asarray(second), all_genes, reach
    jobs = zip(given or [None] * len(groups), groups.jobs(*shared), strict=True)
    return groups.machine.runner.map(score_group, [(neighbors, *job) for neighbors, job in jobs], label="Testing")


def pooled_score(terms: Array) -> Array:
    """Give the z score of each pair's signed sum over groups."""
    xp = namespace(terms)
    dof = xp.maximum(terms[3], 1)
    return tame_tail(terms[0] / xp.sqrt(dof), terms[1] / dof**1.5, terms[2] / dof**2)


def score_group(
    neighbors: Array | None,
    correlation: Array,
    group: Group,
    first: Array,
    second: Array,
    all_genes: bool,
    reach: float,
    backend: Backend,
) -> Scores:
    """Test the pairs in one group."""
    xp, count, moments = backend.xp, len(first), group.moments
    testable = xp.asarray(group.testable & (moments.dof >= CELLS_PER_TERM))
    rows = xp.flatnonzero(testable[first] & testable[second])
    i, j = first[rows], second[rows]
    if neighbors is None:
        partial, n_given = correlation[position_of(i, j, len(testable))], xp.zeros(len(rows), np.int64)
    else:
        limit, least = moments.dof // CELLS_PER_TERM, reach / max(moments.dof, 1) ** 0.5
        partial, n_given = backend.partial_correlations(correlation, i, j, neighbors, limit, least)
    # Two genes may be twins, but several that are exact functions of each other were computed, not measured.
    if not all_genes and len(exact := rows[xp.abs(partial) > NEARLY_ONE]):
        computed = xp.bincount(xp.concatenate([first[exact], second[exact]]), minlength=len(testable)) > 1
        measured = ~(computed[first[rows]] | computed[second[rows]])
        rows, partial, n_given = rows[measured], partial[measured], n_given[measured]

    blank = xp.full(count, np.nan, np.float32)
    scores = Scores(blank, xp.zeros(count, np.float32), xp.zeros(count), xp.zeros((4, count), np.float32))
    targets = [scores.partial, scores.dof, scores.z, *(scores.terms[row] for row in range(4))]
    dtype = correlation.dtype  # More digits than the correlations have would only cost time.
    skewness, kurtosis = (xp.asarray(each, dtype) for each in (moments.skewness, moments.excess_kurtosis.clip(min=0)))
    by_gene = None if group.verdict.gene_inflation is None else xp.asarray(group.verdict.gene_inflation)
    by_place = None if group.dependence is None else xp.asarray(group.dependence)
    for part in spans(len(rows), backend.span):
        at = part if len(rows) == count else rows[part]
        i, j = first[at], second[at]
        values = xp.clip(partial[part].astype(dtype), -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
        inflation = group.inflation * (1 if by_gene is None else xp.maximum(by_gene[i], by_gene[j]))
        if by_place is not None:
            inflation = inflation * widening((by_place[i] * by_place[j]).sum(axis=1))
        dof = xp.maximum((moments.dof - 1 - n_given[part]) / inflation, 1).astype(dtype)
        columns = values, dof, *_normal_scores(values, dof, skewness[i] * skewness[j], kurtosis[i] * kurtosis[j])
        for target, column in zip(targets, columns, strict=True):
            target[at] = column
    return scores


def normal_score(partial: Array, dof: Array) -> Array:
    """Give Wallace's normal score for t, which unlike Fisher's z stays accurate far into the tail of a small group."""
    xp = namespace(partial)
    return xp.copysign(xp.sqrt((0.5 - dof) * xp.log1p(-partial * partial)), partial)


def null_cumulants(dof: Array, skew_product: Array, kurtosis_product: Array) -> tuple[Array, Array]:
    """Give the third cumulant of the correlation of independent genes, and the fourth beyond that of a gamma law."""
    xp = namespace(skew_product)
    return skew_product / (dof + 1) ** 0.5, xp.maximum(kurtosis_product - 1.5 * skew_product**2, 0) / (dof + 1)


def _normal_scores(partial: Array, dof: Array, skew_product: Array, kurtosis_product: Array) -> list[Array]:
    z, (skewness, kurtosis) = normal_score(partial, dof), null_cumulants(dof, skew_product, kurtosis_product)
    root = namespace(dof).sqrt(dof)
    return [tame_tail(z, skewness, kurtosis), root * z, dof * root * skewness, dof * dof * kurtosis, dof]
