"""Score one ranked list of pairs against the known ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.moments.residuals import without_gaps
from ..core.pairs import pairs_at
from ..core.programmes.overlap import abundance_classes, overlap_pvalues
from ..genes.universe import Universe


class Chance(NamedTuple):
    """The pairs of a universe in blocks, by the abundance of their two genes."""

    classes: np.ndarray
    sizes: np.ndarray
    known: np.ndarray

    @classmethod
    def of(cls, universe: Universe, levels: np.ndarray) -> Chance:
        """Count the pairs of each block, given the abundance of each gene of the universe."""
        counts = np.bincount(classes := without_gaps(abundance_classes(levels)))
        sizes = (np.triu(np.outer(counts, counts), 1) + np.diag(counts * (counts - 1) // 2)).ravel()
        blank = cls(classes, sizes, sizes)
        return cls(classes, sizes, np.bincount(blank.blocks(universe.known), minlength=len(sizes)))

    def blocks(self, positions: np.ndarray) -> np.ndarray:
        """Give the block of each pair."""
        first, second = np.sort(self.classes[np.array(pairs_at(positions, len(self.classes)))], axis=0)
        return first * (self.classes.max() + 1) + second

    def of_pairs(self, positions: np.ndarray) -> np.ndarray:
        """Give for each pair the share of known ones among those of like abundance."""
        return (self.known / np.maximum(self.sizes, 1))[self.blocks(positions)]


def against_like_pairs(ranked: np.ndarray, universe: Universe, chance: Chance) -> dict[str, float]:
    """Compare with random pairs of genes of like abundance. The two ratios for rankings take all pairs alike."""
    hits = np.isin(ranked, universe.known)
    n_known, n_reference = int(hits.sum()), len(universe.known)
    expected, drawn = chance.of_pairs(ranked).sum(), np.bincount(chance.blocks(ranked), minlength=len(chance.sizes))
    early = hits[:n_reference]
    # Known pairs that were not found count as tied with all unranked pairs, at the end.
    area = running_mean(hits)[hits].sum() + (n_reference - n_known) * universe.density
    return {
        "n_testable": len(ranked),
        "n_known": n_known,
        "precision": _ratio(n_known, len(ranked)),
        "expected": expected,
        "enrichment": _ratio(n_known, expected),
        "pvalue": float(overlap_pvalues(np.array([n_known]), drawn, chance.known[None], chance.sizes)[0]),
        "early_precision_ratio": _ratio(early.sum(), len(early) * universe.density),
        "auprc_ratio": _ratio(area, n_reference * universe.density) if len(ranked) else np.nan,
    }


def enrichment_interval(n_known: int, n_testable: int, expected: float) -> dict[str, float]:
    """Give Clopper and Pearson's 95% interval of the precision, over that of chance."""
    from scipy import stats

    low, high = stats.binomtest(n_known, n_testable).proportion_ci() if n_testable else (np.nan, np.nan)
    return {
        "enrichment_low": _ratio(low * n_testable, expected),
        "enrichment_high": _ratio(high * n_testable, expected),
    }


def against_rewired(ranked: np.ndarray, universe: Universe, n_draws: int, seed: int) -> dict[str, float]:
    """Compare with networks in which each gene keeps its number of edges but has random partners."""
    from .rewiring import rewired_overlaps

    n_known = np.isin(ranked, universe.known).sum()
    edges, known = (np.stack(pairs_at(each, universe.size), axis=1) for each in (np.sort(ranked), universe.known))
    overlaps = np.zeros(n_draws, np.int64)
    rewired_overlaps(edges, known, universe.size, overlaps, np.random.default_rng(seed))
    return {
        "degree_expected": overlaps.mean(),
        "degree_enrichment": _ratio(n_known, overlaps.mean()),
        "degree_pvalue": (1 + (overlaps >= n_known).sum()) / (1 + n_draws),
    }


def running_mean(values: np.ndarray) -> np.ndarray:
    """Give the mean down to each rank."""
    return values.cumsum() / np.arange(1, len(values) + 1)


def _ratio(numerator: float, denominator: float) -> float:
    return float(numerator / denominator) if denominator else np.nan
