"""Join each gene to its best correlates. Modules are the communities of these links.

The links go by rank, and ranks do not move with the number of cells. So more cells only make them surer.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from ..._utils.slices import order_by
from ...compute.backends import Array, Side, to_host
from ..constants import (
    BESIDE_OPPOSITE,
    CLEAR_Z,
    CORRELATES,
    LEFT_OF_PLACE,
    NEARLY_MUTUAL,
    REFERENCE_FDR,
    STRIKING_Z,
    USUAL_DISPERSION,
    WEAKEST_CORRELATE,
)
from ..moments.groups import Groups
from ..pairs import pairs_at, position_of
from ..screen.pvalues import benjamini_hochberg
from ..screen.scores import Evidence, evidence
from ..screen.slabs import tail_shape
from ..testing.counting import attenuation


@dataclass(frozen=True)
class Correlates:
    """Links between genes, with ``first < second``. Matrices are (links, groups)."""

    first: np.ndarray
    second: np.ndarray
    #: What a link counts for in the search for communities.
    weight: np.ndarray
    #: The correlation and its z score, which are NaN and zero where a gene is silent.
    plain: np.ndarray
    z: np.ndarray
    #: The reasons for which a link may be technical, as bits.
    caveats: np.ndarray
    #: On a section, three correlations: of the genes in one cell, in neighbours, and of each with itself there.
    lags: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> Correlates:
        """Select links."""
        return replace(self, **{name: values[rows] for name, values in vars(self).items() if values is not None})

    @property
    def shown(self) -> np.ndarray:
        """Marks the groups that show each link clearly, or best."""
        return (self.z > CLEAR_Z) | (self.z == self.z.max(axis=1, keepdims=True))


def best_correlates(groups: Groups, local: Groups | None = None) -> Correlates:
    """Link two genes if one is among the other's best correlates, in all groups or in one, and nearly the reverse.

    On a section, `local` has the same groups without their local means.
    """
    n_genes, handicap = groups.n_genes, math.sqrt(math.log(len(groups)) / 2)  # Half of what the best gains by chance.
    first, second = _candidates(groups, handicap)
    found = evidence(groups.depending(None), first, second)
    opposite = np.full(n_genes, CLEAR_Z)
    for ends in (first, second):
        np.maximum.at(opposite, ends, -found.pooled_z)
    # Rounding keeps the last bits of the correlations from reordering the ranks.
    score = np.round(np.maximum(found.pooled_z, found.z.max(axis=1) - handicap), 3)
    pvalue, z = _pvalue_of_positive(found), found.z
    if local:
        # Wide patterns leave few independent places, so a pair may also prove itself among neighbours.
        wide, near = evidence(groups, first, second), evidence(local, first, second)
        pvalue, z = 2 * np.minimum(_pvalue_of_positive(wide), _pvalue_of_positive(near)), np.maximum(wide.z, near.z)
    rows = np.flatnonzero((pvalue < special.ndtr(-CLEAR_Z)) & _is_sizeable(found, first, second, groups))
    best, last = _best_and_last(first[rows], second[rows], score[rows], n_genes)
    ends = np.array([first[rows], second[rows]])
    # A programme adds to the depth of its cells, and so makes all other genes fall together a little as it rises.
    beyond_depth = CLEAR_Z + BESIDE_OPPOSITE * (opposite[ends].max(axis=0) - CLEAR_Z)
    least = [last[ends].min(axis=0), NEARLY_MUTUAL * last[ends].max(axis=0), beyond_depth]
    rows = rows[score[rows] >= np.max(least, axis=0)]
    rows = rows[benjamini_hochberg(pvalue[rows], groups.n_possible) <= REFERENCE_FDR]
    # Some links are false, and would chain up to small modules. They hardly ever close a triangle.
    rows = rows[_in_triangle(first[rows], second[rows], n_genes) | (pvalue[rows] <= REFERENCE_FDR / groups.n_possible)]
    first, second, z = first[rows], second[rows], z[rows]
    weight = (score[rows] ** 2 / best[first] / best[second]).astype(np.float32)
    return Correlates(first, second, weight, found.partial[rows], z, np.zeros(z.shape, np.uint8))


def _candidates(groups: Groups, handicap: float) -> tuple[np.ndarray, np.ndarray]:
    """List more correlates of each gene than it can keep, and the gene that opposes it most, by a rough score."""
    backend, n_genes = groups.machine.backend, groups.n_genes
    dof = np.array([each.testable * each.moments.dof / each.inflation for each in groups])
    weights = (dof / np.maximum(dof.sum(axis=0), 1e-9)) ** 0.25
    pooled: Array = None
    for k, correlation in enumerate(groups.machine.runner.fetch_each(groups.correlations)):
        if pooled is None:
            pooled, alone = (backend.xp.zeros(len(correlation), correlation.dtype) for _ in range(2))
        by_gene = dof[k] ** 0.25, tail_shape(groups.each[k].moments), weights[k]
        side = Side(None, *(backend.to_device(each.astype(correlation.dtype)) for each in by_gene))
        backend.add_scores(correlation, side, pooled, alone)

    def listed(scores: Array, width: int, least: float) -> np.ndarray:
        partners = to_host(backend.best_partners(scores, n_genes, width, least))
        return position_of(np.nonzero(partners >= 0)[0], partners[partners >= 0], n_genes)

    alone -= handicap
    alike = listed(backend.xp.maximum(pooled, alone, out=alone), 2 * CORRELATES, CLEAR_Z)
    pooled *= -1
    positions = np.sort(np.append(alike, listed(pooled, 1, CLEAR_Z)))
    return pairs_at(positions[np.diff(positions, prepend=-1) > 0], n_genes)


def _pvalue_of_positive(found: Evidence) -> np.ndarray:
    """Test for a positive correlation in all groups or in one."""
    n_tested = np.maximum((found.dof > 0).sum(axis=1), 1)
    pooled, alone = special.ndtr(-found.pooled_z), n_tested * special.ndtr(-found.z.max(axis=1).astype(np.float64))
    return np.minimum(pooled, alone) * np.minimum(n_tested, 2)


def _is_sizeable(found: Evidence, first: np.ndarray, second: np.ndarray, groups: Groups) -> np.ndarray:
    """Mark the correlations that pass the least size, as far as counting lets it show, in all groups or in one."""
    shown = np.ones((groups.n_genes, len(groups)), np.float32)
    for k, group in enumerate(groups):
        shown[:, k] = attenuation(USUAL_DISPERSION, group.counting.mean) if group.counting else 1
    beyond = np.nan_to_num(found.partial) - WEAKEST_CORRELATE * shown[first] * shown[second]
    beyond -= LEFT_OF_PLACE * groups.diluted(first, second)
    return ((beyond * found.dof).sum(axis=1) > 0) | ((beyond > 0) & (found.z > STRIKING_Z)).any(axis=1)


def _best_and_last(first: np.ndarray, second: np.ndarray, score: np.ndarray, n_genes: int) -> tuple[np.ndarray, ...]:
    """Give each gene's best score, and that of the last correlate that it keeps, which is zero if it has fewer."""
    genes, scores = np.append(first, second), np.tile(score, 2)
    order = np.argsort(-scores)
    order = order[order_by(genes[order])]
    falling, counts = np.append(scores[order], 0), np.bincount(genes, minlength=n_genes)
    starts = counts.cumsum() - counts
    return falling[starts], falling[np.where(counts >= CORRELATES, starts + CORRELATES - 1, -1)]


def _in_triangle(first: np.ndarray, second: np.ndarray, n_genes: int) -> np.ndarray:
    links = sparse.csr_matrix((np.ones(len(first), bool), (first, second)), (n_genes, n_genes))
    links += links.T
    return links[first].multiply(links[second]).getnnz(axis=1) > 0
