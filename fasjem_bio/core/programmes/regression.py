"""Test every gene against the scores of some modules, given the other scores, and pool the groups.

A score is the sum of its genes' standardised residuals.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..constants import CELLS_PER_TERM, FEWEST_GENES, NEARLY_ONE, USUAL_DISPERSION
from ..moments.group import Moments, widening
from ..screen.pvalues import surer_of
from ..screen.scores import normal_score, null_cumulants, pooled_score
from ..testing.counting import attenuation

_RIDGE = 1e-5


class ScoreSums(NamedTuple):
    """One group's active `genes` against the scores. Those of modules come first, and then those of hidden factors."""

    genes: np.ndarray
    moments: Moments
    #: None without counts.
    mean_count: np.ndarray | None
    #: Genes by scores: each gene's weight in each score, and their covariance.
    mixing: sparse.csr_matrix
    covariance: np.ndarray
    score_skewness: np.ndarray
    score_kurtosis: np.ndarray
    #: On a section with patterns: as in a :class:`Group`, for all genes, and for the modules.
    dependence: Sequence[np.ndarray] | None = None

    @property
    def of_scores(self) -> np.ndarray:
        """The covariances of the scores."""
        return self.mixing.T @ self.covariance.astype(np.float64)


class Links(NamedTuple):
    """One group's share in the tests of some genes and modules."""

    genes: np.ndarray
    modules: np.ndarray
    #: The four terms of :func:`pooled_score`, a weight, and the correlation times that weight.
    terms: np.ndarray


def links_in_group(sums: ScoreSums, n_modules: int) -> Links:
    """Weight a group by its cells, by how well it measures each gene, and by how coherent each module is in it."""
    moments, of_scores = sums.moments, sums.of_scores
    n_members = sums.mixing.getnnz(axis=0)
    reliability = (1 - n_members / np.maximum(of_scores.diagonal(), 1e-9))[:n_modules] * (n_members[:n_modules] > 1)
    factors = np.arange(n_modules, len(of_scores))
    room = max(moments.dof // CELLS_PER_TERM - len(factors), 0)
    modules = np.sort(np.argsort(-reliability, kind="stable")[: min(room, int((reliability > 0).sum()))])
    used = np.append(modules, factors)
    partial = _given_others(sums.covariance[:, used], of_scores[np.ix_(used, used)], sums.mixing[:, used])
    return weighted_links(sums, partial[:, : len(modules)], modules, reliability[modules], len(used))


def partners_in_group(sums: ScoreSums, n_asked: int) -> Links:
    """Test every gene against scores that are each one gene, given the hidden factors alone."""
    rows, asked = sums.mixing[:, :n_asked].nonzero()
    rows, asked = rows[~sums.moments.spiky[rows]], asked[~sums.moments.spiky[rows]]
    along = sums.covariance[:, n_asked:] @ _whitener(sums.of_scores[n_asked:, n_asked:])
    left = np.sqrt(np.maximum(1 - np.square(along).sum(axis=1), _RIDGE))
    partial = (sums.covariance[:, asked] - along @ along[rows].T) / left[:, None] / left[rows]
    measured = np.ones(len(left)) if sums.mean_count is None else attenuation(USUAL_DISPERSION, sums.mean_count)
    usual = np.zeros(partial.shape)
    if sums.mean_count is not None and len(rows) and len(left) >= FEWEST_GENES:
        # A gene's programme is part of depth, so removing depth opposes it to all others, as far as they are measured.
        ratios = np.divide(partial, measured[:, None], order="F")  # Columns sort three times faster so.
        usual = np.outer(measured, np.quantile(ratios, 0.5, axis=0, weights=measured**2, method="inverted_cdf"))
    return weighted_links(sums, partial, asked, measured[rows], 1 + along.shape[1], usual)


def weighted_links(
    sums: ScoreSums,
    partial: np.ndarray,
    modules: np.ndarray,
    reliability: np.ndarray,
    n_fitted: int,
    null: np.ndarray | None = None,
) -> Links:
    """Turn the correlations of all active genes with some scores into terms that add up over groups.

    They are tested against `null`, as far as that brings them nearer to zero.
    """
    moments, rows = sums.moments, np.flatnonzero(~sums.moments.spiky)
    dof: Any = max((moments.dof - n_fitted) / moments.inflation, 1.0)
    if (by_place := sums.dependence) is not None:
        of_modules = by_place[1][modules]
        dof = np.maximum(dof / widening(by_place[0][sums.genes[rows]] @ of_modules.T), 1)
    measured = np.ones(len(rows)) if sums.mean_count is None else attenuation(USUAL_DISPERSION, sums.mean_count[rows])

    def outer(of_genes: np.ndarray, of_modules: np.ndarray) -> np.ndarray:
        return np.outer(of_genes.astype(np.float32), of_modules.astype(np.float32))

    partial, weight = partial[rows].clip(-NEARLY_ONE, NEARLY_ONE).astype(np.float32), outer(measured, reliability)
    skewness, kurtosis = null_cumulants(
        dof,
        outer(moments.skewness[rows], sums.score_skewness[modules]),
        outer(moments.excess_kurtosis[rows].clip(min=0), sums.score_kurtosis[modules].clip(min=0)),
    )
    tested = partial if null is None else (partial - null[rows]).clip(partial.clip(max=0), partial.clip(min=0))
    root = weight * dof**0.5
    square = root * root
    pooled = [
        root * normal_score(tested.astype(np.float32), dof),
        square * root * skewness,
        square * square * kurtosis,
        square,
    ]
    return Links(sums.genes[rows], modules, np.array([*pooled, weight * dof, weight * dof * partial]))


def pool_links(by_group: Iterable[Sequence[Links]], n_genes: int, n_modules: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the correlation and the z score of each gene and module, with NaN where no group could test them.

    Where groups have a second test, among neighbours, that may prove the correlation too.
    """
    totals: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((6, n_genes, n_modules), np.float32))
    for tests in by_group:
        for way, each in enumerate(tests):
            places = (each.genes[:, None] * n_modules + each.modules).ravel()
            for total, terms in zip(totals[way], each.terms, strict=True):
                np.add.at(total.reshape(-1), places, terms.ravel().astype(np.float32, copy=False))
    correlation, z = _pooled(totals[0])
    return correlation, surer_of(z, _pooled(totals[1])[1]) if 1 in totals else z


def _pooled(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (correlation, z), tested = np.full((2, *terms.shape[1:]), np.nan), terms[4] > 0
    terms = terms[:, tested].astype(np.float64)
    correlation[tested] = terms[5] / terms[4]
    z[tested] = pooled_score(terms[:4] / terms[3] ** np.array([[0.5], [1.5], [2], [1]]))
    return correlation, z


def between_modules(sums: ScoreSums, n_modules: int) -> np.ndarray:
    """Give for each two modules the sum of the correlations of their distinct genes, and the number of those pairs."""
    members = sums.mixing[:, :n_modules]
    shared, of_scores, sizes = (members.T @ members).toarray(), sums.of_scores, members.getnnz(axis=0)
    across = of_scores[:n_modules, n_modules:]
    explained = across @ np.linalg.pinv(of_scores[n_modules:, n_modules:]) @ across.T
    total = of_scores[:n_modules, :n_modules] - explained
    own = np.square(sums.covariance[:, n_modules:] @ _whitener(of_scores[n_modules:, n_modules:])).sum(axis=1)
    total -= (members.T @ members.multiply(1 - own[:, None])).toarray()
    return sums.moments.dof * np.array([total, np.outer(sizes, sizes) - shared])


def _whitener(covariance: np.ndarray) -> np.ndarray:
    """Give W such that ``W @ W.T`` is the inverse, which a ridge keeps finite where scores repeat each other."""
    ridged = covariance + np.diag(_RIDGE * covariance.diagonal() + 1e-12)
    values, vectors = np.linalg.eigh(ridged)
    return vectors / np.sqrt(np.maximum(values, 1e-12))


def _given_others(covariance: np.ndarray, of_scores: np.ndarray, mixing: sparse.csr_matrix) -> np.ndarray:
    """Give each gene's partial correlation with each score, after taking the gene out of all scores that hold it.

    That is a linear change of the variables, so it follows from the precision matrix of the gene and the scores.
    """
    whitener = _whitener(of_scores)
    inverse = whitener @ whitener.T
    slopes = covariance @ inverse
    left = np.maximum(1 - (slopes * covariance).sum(axis=1, keepdims=True), _RIDGE)
    # Times `left`: the precision of each score, that of the gene, and the negative of the entry between the two.
    of_score, of_gene, between = left * inverse.diagonal() + slopes**2, np.ones_like(left), slopes
    inside = np.flatnonzero(mixing.getnnz(axis=1))
    weights = mixing[inside].toarray()
    turned, rest = left[inside] * (weights @ inverse), 1 - (weights * slopes[inside]).sum(axis=1, keepdims=True)
    of_gene[inside] = rest**2 + (weights * turned).sum(axis=1, keepdims=True)
    between[inside] = rest * slopes[inside] - turned
    return between / np.sqrt(of_score * of_gene)
