"""Score the strongest positions of the backward map anew.

The joint threshold costs an edge of one group much of its signal, and the ridge leaves traces of indirect pairs. A
second look at the plain correlations, given only the neighbours that could explain a pair, mends both.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .backends import to_host
from .condensed import n_pairs
from .problem import Candidates, Problem
from .settings import Model
from .solvers.exact import entry_levels
from .stats.links import Links
from .stats.posterior import EdgePrior
from .stats.pvalues import as_correlation
from .stats.scores import Scores, scores_by_group
from .stats.significance import Screen, combine
from .stats.variances import excess_variance
from .stats.weights import by_quality

#: A neighbour of one gene must reach the other gene by this many standard errors to be conditioned on.
_BYPASS_Z = 3.0
#: This much of a path is taken to show in the pair at its ends, since its two links were chosen from the same cells.
_PATH_SHARE = 0.6
#: Among genes that are much alike, links repeat each other. So they add up only to this many standard errors along
#: paths, and to this much of a gene's own variance.
_MOST_PATH_Z, _MOST_ADDED = 1.0, 1.0
#: This much of the first estimate stays, which ranks the pairs that cannot be tested.
_KEPT = 0.02
#: A pair grows to at most this many times its first estimate, which alone is given all genes and so hidden factors.
_MOST_GAIN = 1.2
#: Past this a pair needs no further evidence, so the variances of its genes hardly change its weight.
_SURE_Z = 3.0


class SecondLook(NamedTuple):
    """The new values of the strongest positions, and what they imply for the rest."""

    candidates: Candidates
    #: From 0 to 1. λ is divided by it, so that pairs enter in the order of their evidence summed over all cells.
    breadth: np.ndarray
    #: All other positions shrink by this, as the weakest candidates did.
    shrinking: float
    #: The (groups, genes) diagonal of each precision matrix, in the units of the data.
    diagonal: np.ndarray


def look_again(problem: Problem, model: Model, count: int, prior: np.ndarray | None) -> SecondLook:
    """Rescore `count` positions. Those in `prior` are likelier beforehand."""
    groups, screen = problem.groups, Screen.strongest(problem, model, problem.groups, count)
    before, first, second = screen.candidates, screen.candidates.first, screen.candidates.second
    if not len(first):
        return SecondLook(before, np.ones(0), 1.0, problem.backward.diagonal)
    z, dof, plain, odds = _evidence(problem, screen, prior)
    del screen
    edges = EdgePrior.fit(z, dof, odds, n_pairs(groups.n_genes))
    strong = before.level >= np.median(before.level)  # This half holds nearly all that is likely.
    likely = edges.expected(z[strong], dof[strong], odds[strong])
    links = Links.of(first[strong], second[strong], z[strong], likely, dof[strong], groups.n_genes)
    for k in range(z.shape[1]):  # Many paths are too doubtful to condition on.
        indirect = _PATH_SHARE * links.along_paths(k, first, second) * np.sqrt(dof[:, k]) * plain[:, k]
        z[:, k] -= indirect.clip(-_MOST_PATH_Z, _MOST_PATH_Z)
    added = links.added_variance()
    excess = excess_variance(added, groups)
    del strong, likely, links, plain, indirect

    # Scaled by the variances that all groups suggest, a covariance has a z this much above the correlation's.
    doubtful = z.clip(-_SURE_Z, _SURE_Z)
    shift = doubtful * ((excess[first] + excess[second]) / 2).astype(np.float32)
    first_sizes = np.linalg.norm(before.a + shift, axis=1)
    a = as_correlation(edges.expected(z, dof, odds, hints=shift * doubtful), dof).astype(np.float64)
    del z, dof, shift, doubtful
    a *= (1 - _KEPT) * problem.backward.units.T[first] * problem.backward.units.T[second]
    a += _KEPT * before.a
    breadth = _bound_gain(a, first_sizes, groups.dof)

    weakest = before.weakest(max(count // 10, 1))
    shrinking = np.median(entry_levels(a[weakest].T, model) * breadth[weakest] / before.level[weakest])
    return SecondLook(replace(before, a=a), breadth, float(shrinking), _diagonal(problem, added.T, excess.T))


def _evidence(problem: Problem, screen: Screen, prior: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """Give (pairs, groups) z scores, their degrees of freedom and which were given no gene; and each pair's odds."""
    groups, machine, first, second = problem.groups, problem.machine, screen.candidates.first, screen.candidates.second
    shape = len(groups.summaries), len(first)
    z, dof, plain = np.empty(shape, np.float32), np.empty(shape, np.float32), np.empty(shape, bool)

    def kept_scores() -> Iterator[Scores]:
        scores = scores_by_group(groups, first, second, screen.neighborhoods, machine, bypass_z=_BYPASS_Z)
        for k, each in enumerate(scores):
            z[k], dof[k], plain[k] = to_host(each.z), to_host(each.dof), to_host(each.plain)
            yield each

    weights = screen.weights(groups, combine(kept_scores(), len(first), machine.backend)[0], prior, machine.backend)
    return z.T, dof.T, plain.T, by_quality(groups, first, second) * np.sqrt(weights)


def _bound_gain(a: np.ndarray, first_sizes: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Hold the new values near the first estimate, in place, and give how broadly the groups share each pair."""
    sizes = np.linalg.norm(a, axis=1)
    breadth = np.abs(a) @ np.sqrt(dof / dof.sum()) / sizes
    # The threshold takes more from the first estimate of a pair that few groups have.
    a *= np.minimum(_MOST_GAIN * first_sizes / np.sqrt(breadth) / sizes, 1)[:, None]
    return breadth


def _diagonal(problem: Problem, added: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Raise the diagonal to what each gene's links imply, where the ridge hid them, and moderate it across groups."""
    variance = np.array([np.where(each.active, each.deviation**2, 1) for each in problem.groups.summaries])
    return np.maximum(problem.backward.diagonal, (1 + added.clip(max=_MOST_ADDED)) / variance) * np.exp(excess)
