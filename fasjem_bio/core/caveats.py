"""The reasons for which an edge may be technical."""

from __future__ import annotations

from enum import IntFlag

import numpy as np

from .constants import MARKER_RATIO


class Caveat(IntFlag):
    """The values are stored, and the names are the words that tables show."""

    SHARED_READS = 1
    MARKERS_OF_ANOTHER_GROUP = 2
    ONE_SAMPLE = 4
    TECHNICAL_MEASURE = 8
    NUCLEAR_SHARE = 16


def in_words(caveats: np.ndarray) -> np.ndarray:
    """Give an empty string, or a few words for each reason."""
    kinds, codes = np.unique(caveats, return_inverse=True)
    words = ["; ".join(str(each.name) for each in Caveat(int(kind))).lower().replace("_", " ") for kind in kinds]
    return np.array(words, object)[codes]


def marking_another_group(means: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Mark the (pairs, groups) rows whose genes are both far higher in one other group, by their mean expression."""
    left, right, marked = means.T[first], means.T[second], np.zeros((len(first), len(means)), bool)
    for k in range(len(means)):
        marked |= (left[:, k, None] > MARKER_RATIO * left) & (right[:, k, None] > MARKER_RATIO * right)
    return marked
