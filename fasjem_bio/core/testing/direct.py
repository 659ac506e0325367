"""Test the pairs that pass once more, with the programmes held constant.

Here a programme is a factor of the genes that have edges. It counts if it stands clear of noise in all groups together
or in the group at hand, so that one which small groups share is seen as well as one that a single group has.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from ...compute.backends import Array, Backend, all_to_host, take
from ..constants import (
    CLEAR_Z,
    DIRECT_MARGIN,
    INFLUENTIAL_SHARE,
    LEAST_NOISE,
    LEFT_OF_EDGE,
    OBSERVED_FACTOR,
    STRIKING_Z,
)
from ..moments.factors import Spectrum, clear_of_noise, orthonormal, product, without_factors
from ..moments.group import Factors, Group
from ..moments.groups import Groups
from ..screen.pvalues import two_sided, weighted_qvalues
from ..screen.scores import Scores, combined, score_group
from .significance import Proof

#: The first refits are too rough to tell what the factors leave of an edge.
_REFITS, _SETTING_ASIDE = 6, (2, 3, 4)
#: A direction that adds less than this to the others is one of them.
_DISTINCT = 1e-4


class Direct(NamedTuple):
    """The positions of the direct pairs, and the (pairs, groups) rows that their programmes leave too."""

    positions: np.ndarray
    rows: np.ndarray


def direct_pairs(proof: Proof, groups: Groups, fdr: float) -> Direct:
    """Correct the larger of each pair's two p-values over all possible pairs, so that the error rate holds again."""
    passing, shortlist, machine = np.flatnonzero(proof.qvalue <= fdr), proof.shortlist, groups.machine
    pairs, before = shortlist.pairs.take(passing), proof.evidence.take(passing)
    if not len(passing):
        return Direct(pairs.positions, np.zeros((0, len(groups)), bool))
    linked = np.isin(np.arange(groups.n_genes), [pairs.first, pairs.second])
    for neighbors in shortlist.neighbors:
        linked |= neighbors[:, 0] >= 0
    places = np.append(linked.cumsum() - 1, -1)  # Lists of neighbours are padded with -1.
    order = places[groups.gene_order[linked[groups.gene_order]]]
    shared = linked, order, _common_directions(groups, linked, order), places[pairs.first], places[pairs.second]
    given = (places[each[linked]].astype(np.int32) for each in shortlist.neighbors)
    jobs = [(neighbors, *job) for neighbors, job in zip(given, groups.jobs(*shared), strict=True)]
    after = combined(machine.runner.map(_score_again, jobs, label="Finding direct links"), groups, len(passing))
    # The factors are only estimated, and among many cells their error would pass. So half of the evidence must be left.
    kept = after.z * before.z - INFLUENTIAL_SHARE * before.z**2
    holds = (kept.sum(axis=1) > 0) | ((kept > 0) & (np.abs(after.z) > STRIKING_Z)).any(axis=1)
    pvalue = np.where(holds, np.maximum(before.pvalue, after.pvalue), 1)
    # What may be left of a shared pattern or of spill-over is no evidence of a direct link.
    beyond = groups.beyond_place(pairs.positions)
    pvalue = np.where(beyond < 1, two_sided(beyond * special.ndtri(pvalue.clip(1e-300) / 2)), pvalue)
    direct = weighted_qvalues(pvalue, proof.weights[passing], groups.n_possible) <= fdr
    return Direct(pairs.positions[direct], ((kept > 0) | (np.abs(before.z) < CLEAR_Z))[direct])


def _common_directions(groups: Groups, linked: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Give those of the mean of the groups' correlations."""
    backend, shares = groups.machine.backend, groups.dof / groups.dof.sum()
    if len(groups) == 1:
        return np.empty((len(order), 0))
    total: Array = 0.0
    for share, correlation in zip(shares.tolist(), groups.machine.runner.fetch_each(groups.correlations), strict=True):
        block = backend.take_block(correlation, linked)
        block *= share
        total += block
    return _directions(total, np.ones(len(order), bool), int(groups.dof.sum()), order, backend)


def _directions(square: Array, active: np.ndarray, dof: int, order: np.ndarray, backend: Backend) -> np.ndarray:
    spectrum = Spectrum(order, backend)
    count = spectrum.count_clear(square, np.ones(len(order)), active, dof, DIRECT_MARGIN)
    return spectrum.vectors[:, :count]


def _score_again(
    neighbors: np.ndarray,
    correlation: Array,
    group: Group,
    linked: np.ndarray,
    order: np.ndarray,
    common: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    backend: Backend,
) -> Scores:
    square, group = backend.take_block(correlation, linked), group.over(linked)
    active, dof = group.moments.active, group.moments.dof
    directions = np.hstack([common, _directions(square, active, dof, order, backend)]) * active[:, None]
    factors = _factors_along(directions, square, np.array([first, second]), dof, backend)
    return score_group(neighbors, without_factors(square, factors, backend), group, first, second, False, 0.0, backend)


def _factors_along(directions: np.ndarray, square: Array, ends: np.ndarray, dof: int, backend: Backend) -> Factors:
    """Fit the factors that scores along these directions show. Any score that follows a factor gives its loadings.

    The (2, pairs) edges that the factors clearly leave are set aside, or they would bend them.
    """
    loadings, noise, (first, second) = directions[:, :0], np.ones(len(directions)), ends
    if not directions.any():
        return Factors.of(loadings)
    sizes, rotation, _ = linalg.lapack.dsyevd(product(directions.T, directions))
    basis = product(directions, rotation[:, sizes > _DISTINCT * sizes[-1]])
    images = backend.multiply(square, backend.to_device(basis.astype(square.dtype)))
    images, plain = all_to_host(images, take(square.reshape(-1), first * len(square) + second))
    images = whole = images.astype(np.float64)
    for refit in range(_REFITS):
        if refit in _SETTING_ASIDE:
            left = plain - np.einsum("pf,pf->p", loadings[first], loadings[second])
            by_chance = STRIKING_Z * np.sqrt(noise[first] * noise[second] / dof)
            if len(rows := np.flatnonzero(np.abs(left) > np.maximum(by_chance, LEFT_OF_EDGE * np.abs(plain)))):
                places = ends[:, rows].ravel(), ends[::-1, rows].ravel()
                images = whole - sparse.coo_array((np.tile(left[rows], 2), places), square.shape) @ basis
        own = basis * noise[:, None]
        values, rotation, _ = linalg.lapack.dsygvd(product(basis.T, images), product(basis.T, own))
        if not (clear := values > clear_of_noise(basis.shape[1], dof, DIRECT_MARGIN)).any():
            return Factors.of(directions[:, :0])
        loadings = np.ascontiguousarray(product(images - own, rotation[:, clear] / np.sqrt(values[clear] - 1)))
        noise = np.maximum(1 - np.einsum("gf,gf->g", loadings, loadings), LEAST_NOISE)
    return Factors.of(_hidden(loadings, noise))


def _hidden(loadings: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Drop each factor that one gene tells much of. It is that gene, such as a hub, and its edges are direct."""
    while loadings.shape[1]:
        whitened = loadings / np.sqrt(noise)[:, None]
        leverage = np.square(orthonormal(whitened)).sum(axis=1)
        if leverage.max() < OBSERVED_FACTOR:
            break
        loadings = product(loadings, linalg.null_space(loadings[leverage.argmax()][None]))
    return loadings
