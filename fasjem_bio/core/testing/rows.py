"""Decide which groups have each of the pairs that pass."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..constants import (
    DOUBT_MARGIN,
    EXPRESSING_SHARE,
    LEAST_DOUBT,
    MISSING_EDGES,
    MOST_FROM_ONE_PAIR,
    OWN_SHARE,
    REFERENCE_FDR,
    SIZE_SPREAD,
    UNLINKED_GENE,
)
from ..moments.groups import Groups
from ..screen.pvalues import as_correlation, benjamini_hochberg
from ..screen.scores import Evidence, group_pvalues
from .posterior import posterior


class Rows(NamedTuple):
    """Matrices are (pairs, groups), with NaN where a group could not be tested."""

    #: The pairs, as rows of the shortlist.
    passing: np.ndarray
    #: With the other groups' help, and without.
    qvalue: np.ndarray
    own_qvalue: np.ndarray
    #: The partial correlation to expect if the group has the edge.
    expected: np.ndarray


def judge_rows(
    passing: np.ndarray, found: Evidence, ends: np.ndarray, odds: np.ndarray, pair_qvalue: np.ndarray, groups: Groups
) -> Rows:
    """Let the groups lend each other strength. The evidence, (2, pairs) genes, odds and q-values are of `passing`."""
    pvalue, fdr = group_pvalues(found), float(np.nanmax([REFERENCE_FDR, *pair_qvalue]))
    if not len(passing):
        return Rows(passing, pvalue, pvalue, pvalue)
    # A pair that passes is linked somewhere, so its best group needs no second correction. That row has spent its
    # share of the error on the pair's test, and must not also make room for false rows among the others.
    best = np.arange(len(groups)) == np.abs(found.z).argmax(axis=1)[:, None]
    own = np.where(best, pvalue, benjamini_hochberg(np.where(best, np.nan, pvalue)))

    score, chance = posterior(found.z, found.dof, odds, groups.n_possible, DOUBT_MARGIN * fdr)
    chance, expected, proved = chance.clip(max=1).astype(np.float64), score / np.maximum(chance, 0.5), own <= fdr
    chance *= np.where(proved, 1, _linked_genes(found, chance, ends))
    # Cells that hardly express a gene cannot speak against its edges, and would be lent them all.
    expressed = np.array([np.broadcast_to(group.symptoms.detected, groups.n_genes) for group in groups]).T
    lendable = (expressed[ends] >= EXPRESSING_SHARE).all(axis=0) & (found.z * expected > OWN_SHARE * expected**2)
    doubt = np.where(np.isnan(pvalue), np.nan, np.where(lendable | proved, 1 - chance, 1))
    lent = _mean_doubt(doubt, best)
    lent = np.where(lent < LEAST_DOUBT, np.minimum(own, LEAST_DOUBT), lent)
    qvalue = np.where(best, np.minimum(lent, own), np.where(lendable, lent, np.maximum(lent, own)))
    in_group = np.minimum(_false_pairs_in_group(pair_qvalue, qvalue <= fdr), doubt)
    return Rows(passing, np.where(best, np.maximum(qvalue, in_group), qvalue), own, as_correlation(expected, found.dof))


def _linked_genes(found: Evidence, chance: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Give each row the chance that both its genes have, in that group, the edges that they have in the others.

    One pair in a small group says little, but all pairs of a gene together do.
    """
    root, weights = np.sqrt(found.dof), found.dof * chance
    sizes = weights * found.z / np.maximum(root, 1)
    usual = root * _of_others(sizes) / np.maximum(_of_others(weights), 1)
    widening = 1 + np.square(SIZE_SPREAD * usual)
    ratio = (found.z**2 - (found.z - usual) ** 2 / widening - np.log(widening)) / 2
    ratio = np.logaddexp(np.log(1 - MISSING_EDGES) + ratio, np.log(MISSING_EDGES)).clip(max=MOST_FROM_ONE_PAIR)
    ratio *= _of_others(chance) > 0.5
    by_gene = np.zeros((ends.max() + 1, chance.shape[1]))
    for genes in ends:
        np.add.at(by_gene, genes, ratio)
    return special.expit(by_gene - special.logit(UNLINKED_GENE))[ends].prod(axis=0)


def _of_others(values: np.ndarray) -> np.ndarray:
    return values.sum(axis=1, keepdims=True) - values


def _false_pairs_in_group(pair_qvalue: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """Give each row the share of its group's rows, down to its pair, that false pairs would make up.

    False pairs fall on all groups alike. True ones fall on the large groups, and would hide them in the small.
    """
    order, shares = np.argsort(pair_qvalue, kind="stable"), np.empty(listed.shape)
    n_false = pair_qvalue[order] * np.arange(1, len(order) + 1) / listed.shape[1]
    ranks = np.searchsorted(pair_qvalue[order], pair_qvalue[order], side="right") - 1
    found = (n_false[:, None] / np.maximum(listed[order].cumsum(axis=0), 1))[ranks]
    shares[order] = np.minimum.accumulate(found[::-1])[::-1]
    return shares


def shared_qvalues(found: Evidence) -> np.ndarray:
    """Test each pair for being in two groups or more: without its best group, the others must still show it."""
    root = np.sqrt(found.dof)
    z = found.z * np.sign((found.z * root).sum(axis=1, keepdims=True))
    weights = root * (np.arange(z.shape[1]) != z.argmax(axis=1)[:, None])
    norm = np.linalg.norm(weights, axis=1)
    return benjamini_hochberg(special.ndtr(-(z * weights).sum(axis=1) / np.where(norm > 0, norm, np.nan)))


def _mean_doubt(doubt: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Give each row the share of false ones among those of its group that are as sure, or are listed anyway.

    Sure rows would leave room for some that are more likely false than true. Those keep their own doubt.
    """
    order, means = np.argsort(doubt - best, axis=0, kind="stable"), np.empty_like(doubt)
    ranked = np.take_along_axis(doubt, order, axis=0).cumsum(axis=0) / np.arange(1, len(doubt) + 1)[:, None]
    np.put_along_axis(means, order, np.fmin.accumulate(ranked[::-1])[::-1], axis=0)
    return np.where(doubt > 0.5, doubt, np.minimum(means, doubt))
