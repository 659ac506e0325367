"""The z scores of some pairs in each group, computed where that group's correlations are, and their combination."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._utils.slices import spans
from ...compute.backends import Array, Backend, launch, on_device, take, to_host
from ..constants import CELLS_PER_TERM, NEARLY_ONE
from ..moments.group import Group, widening
from ..moments.groups import Groups
from ..pairs import position_of
from .pvalues import cauchy_combination, tame_tail, two_sided

_LARGEST_CORRELATION = 1 - 1e-6
#: Few enough to stay in the cache.
_PAIRS_AT_ONCE = 1 << 15


class Scores(NamedTuple):
    """One group's tests of some pairs. An untested pair has NaN as `partial`, and zero elsewhere."""

    partial: np.ndarray
    dof: np.ndarray
    z: np.ndarray
    #: Four rows, whose sums over groups :func:`pooled_score` takes.
    terms: np.ndarray


class Evidence(NamedTuple):
    """The tests of some pairs in all groups. Matrices are (pairs, groups)."""

    partial: np.ndarray
    dof: np.ndarray
    z: np.ndarray
    #: The test that the pair is linked anywhere, and the z score of its signed sum over groups.
    pvalue: np.ndarray
    pooled_z: np.ndarray

    def take(self, rows: np.ndarray) -> Evidence:
        """Select pairs."""
        return Evidence(*(each[rows] for each in self))


def evidence(
    groups: Groups, first: np.ndarray, second: np.ndarray, given: Sequence[np.ndarray] = (), reach: float = 0.0
) -> Evidence:
    """Test each pair for being linked alike in all groups, in some of them, or in one."""
    return combined(scores_by_group(groups, first, second, given, reach=reach), groups, len(first))


def combined(by_group: Iterable[Scores], groups: Groups, length: int) -> Evidence:
    """Join the groups' tests of so many pairs."""
    terms, n_tested, squares, largest = np.zeros((4, length)), *(np.zeros(length) for _ in range(3))
    partial, dof, z = (np.empty((len(groups), length), np.float32) for _ in range(3))
    for k, each in enumerate(by_group):
        partial[k], dof[k], z[k] = each[:3]
        terms += each.terms
        n_tested += each.dof > 0
        squares += each.z * each.z
        largest = np.maximum(largest, np.abs(each.z))
    count, pooled = np.maximum(n_tested, 1), pooled_score(terms)
    some_groups = special.chdtrc(count, squares)
    with np.errstate(divide="ignore"):
        one_group = -np.expm1(count * np.log1p(-two_sided(largest)))
    pvalue = np.where(n_tested > 0, cauchy_combination(two_sided(pooled), some_groups, one_group), np.nan)
    return Evidence(partial.T, dof.T, z.T, pvalue, pooled)


def group_pvalues(found: Evidence) -> np.ndarray:
    """Give each group's own p-values, and NaN where it could not test a pair."""
    return np.where(found.dof > 0, two_sided(found.z.astype(np.float64)), np.nan)


def scores_by_group(
    groups: Groups,
    first: np.ndarray,
    second: np.ndarray,
    given: Sequence[np.ndarray],
    *,
    all_genes: bool = False,
    reach: float = 0.0,
) -> Iterator[Scores]:
    """Test the pairs given each group's lists of neighbours, or with none `given` by their plain correlations.

    Genes that are exact functions of others are left untested, unless `all_genes` is set. With `reach`, a pair is
    given only those neighbours that reach its other gene by so many standard errors.
    """
    shared = first, second, all_genes, reach
    lists = given if given else [None] * len(groups)
    jobs = zip(lists, groups.jobs(*shared), strict=True)
    return groups.machine.runner.map(score_group, [(neighbors, *job) for neighbors, job in jobs], label="Testing")


def pooled_score(terms: np.ndarray) -> np.ndarray:
    """Give the z score of each pair's signed sum over groups."""
    dof = np.maximum(terms[3], 1)
    return tame_tail(terms[0] / np.sqrt(dof), terms[1] / dof**1.5, terms[2] / dof**2)


def score_group(
    neighbors: np.ndarray | None,
    correlation: Array,
    group: Group,
    first: np.ndarray,
    second: np.ndarray,
    all_genes: bool,
    reach: float,
    backend: Backend,
) -> Scores:
    """Test the pairs in one group."""
    count, moments = len(first), group.moments
    testable = group.testable & (moments.dof >= CELLS_PER_TERM)
    rows = np.flatnonzero(testable[first] & testable[second])
    i, j = (first, second) if len(rows) == count else (first[rows], second[rows])
    if neighbors is None:
        partial, n_given = take(correlation, position_of(i, j, len(testable))), None
    else:
        limit, least = moments.dof // CELLS_PER_TERM, reach / max(moments.dof, 1) ** 0.5
        partial, n_given = backend.partial_correlations(correlation, i, j, neighbors, limit, least)
    # More digits than the correlations have would only cost time.
    found = backend.xp.empty((6, len(rows)), correlation.dtype)
    (_score_on_device if on_device(found) else _score_on_host)(partial, n_given, i, j, group, found)
    found = to_host(found)

    # Two genes may be twins, but several that are exact functions of each other were computed, not measured.
    if not all_genes and (exact := np.abs(found[0]) > NEARLY_ONE).any():
        computed = np.bincount(np.append(i[exact], j[exact]), minlength=len(testable)) > 1
        measured = ~(computed[i] | computed[j])
        rows, found = rows[measured], found[:, measured]
    if len(rows) < count:
        every = np.zeros((len(found), count), found.dtype)
        every[0] = np.nan
        for target, values in zip(every, found, strict=True):
            target[rows] = values
        found = every
    return Scores(found[0], found[1], found[2].astype(np.float64), found[[3, 4, 5, 1]])


def _score_on_device(partial: Array, n_given: Array, i: np.ndarray, j: np.ndarray, group: Group, out: Array) -> None:
    moments, by_place = group.moments, [] if group.dependence is None else [group.dependence]
    by_gene = np.ones(len(group.testable)) if group.verdict.gene_inflation is None else group.verdict.gene_inflation
    genes = np.column_stack(
        [moments.skewness, moments.excess_kurtosis.clip(min=0), group.inflation * by_gene, *by_place]
    )
    launch("normal_scores", len(i), partial, n_given, i, j, genes, moments.dof, _LARGEST_CORRELATION, out)


def _score_on_host(
    partial: np.ndarray,
    n_given: np.ndarray | None,
    first: np.ndarray,
    second: np.ndarray,
    group: Group,
    out: np.ndarray,
) -> None:
    """Write the correlations, their freedom, their z scores, and the first three terms of :func:`pooled_score`."""
    moments, by_gene, by_place = group.moments, group.verdict.gene_inflation, group.dependence
    skewness, kurtosis = (each.astype(out.dtype) for each in (moments.skewness, moments.excess_kurtosis.clip(min=0)))
    for part in spans(len(partial), _PAIRS_AT_ONCE):
        i, j = first[part], second[part]
        values = np.clip(partial[part].astype(out.dtype), -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
        inflation = group.inflation * (1 if by_gene is None else np.maximum(by_gene[i], by_gene[j]))
        if by_place is not None:
            inflation = inflation * widening((by_place[i] * by_place[j]).sum(axis=1))
        out[1, part] = np.maximum((moments.dof - 1 - (0 if n_given is None else n_given[part])) / inflation, 1)
        dof, out[0, part] = out[1, part], values
        z, (third, fourth) = (
            normal_score(values, dof),
            null_cumulants(dof, skewness[i] * skewness[j], kurtosis[i] * kurtosis[j]),
        )
        out[2, part], out[3, part] = tame_tail(z, third, fourth), np.sqrt(dof) * z
        out[4, part], out[5, part] = dof * np.sqrt(dof) * third, dof * dof * fourth


def normal_score(partial: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Give Wallace's normal score for t, which unlike Fisher's z stays accurate far into the tail of a small group."""
    return np.copysign(np.sqrt((0.5 - dof) * np.log1p(-partial * partial)), partial)


def null_cumulants(
    dof: np.ndarray, skew_product: np.ndarray, kurtosis_product: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the third cumulant of the correlation of independent genes, and the fourth beyond that of a gamma law."""
    return skew_product / (dof + 1) ** 0.5, np.maximum(kurtosis_product - 1.5 * skew_product**2, 0) / (dof + 1)
