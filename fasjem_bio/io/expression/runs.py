"""Tell which rows of a sheet belong to which run, where runs reuse barcodes and the sheet marks them apart."""

from __future__ import annotations

import re
from collections import defaultdict
from itertools import combinations

import numpy as np
import pandas as pd

from ..._utils.messages import listing
from ..archives import FileFormatError

_WORD = re.compile(r"[^\W_]+")
_MOST_WORDS, _CELLS_PER_MARK = 12, 5
#: What stands before and after a barcode.
_Mark = tuple[str, str]


def marked_names(names: np.ndarray, runs: np.ndarray, listed: np.ndarray) -> np.ndarray | None:
    """Write the cells' names as the sheet does, which adds a prefix or a suffix for each run. None if it adds none."""
    barcodes = np.array([name.removesuffix("-1") for name in names], object)
    marks = _marks(listed, set(barcodes))
    labels, written = pd.unique(runs).tolist(), runs + "_" + names
    taken: set[_Mark] = set()
    if not marks or (len(marks) == 1 and len(labels) > 1 and set(marks) <= {("", ""), ("", "-1")}):
        return None
    for at, label in enumerate(labels):
        ours = set(barcodes[runs == label])
        # Other runs share a few of the barcodes by chance. Only a run's own mark has nearly none that it lacks.
        fits = {mark: len(ours & theirs) / len(theirs) for mark, theirs in marks.items()}
        best = [mark for mark, fit in fits.items() if fit >= max(0.9 * max(fits.values()), 0.5)]
        named = [mark for mark in best if _has_word(mark, label)]
        if len(best) > 1 and not named:
            numbered = sorted((int(each[-1]), mark) for mark in marks if (each := re.findall(r"\d+", mark[1])))
            named = [numbered[at][1]] if len({number for number, _ in numbered}) == len(labels) == len(marks) else []
        others = [each for each in labels if each != label]
        chosen = named or [mark for mark in best if not any(_has_word(mark, each) for each in others)]
        if len(chosen) > 1 or taken & set(chosen):
            raise FileFormatError(
                f"The sheet marks barcodes as {listing(f'{a}…{b}' for a, b in marks)}, and it cannot be told which is "
                f"the run {label!r}. Name each run's file or folder as the sheet does."
            )
        for before, after in chosen:
            written[runs == label] = before + barcodes[runs == label] + after
        taken.update(chosen)
    return written


def _has_word(mark: _Mark, label: str) -> bool:
    return bool(label) and bool(re.search(rf"(?i)(?<![^\W_]){re.escape(label)}(?![^\W_])", " ".join(mark)))


def _marks(listed: np.ndarray, barcodes: set[str]) -> dict[_Mark, set[str]]:
    """Give the barcodes under each mark. One that no run has is found where the known ones are."""
    found: dict[_Mark, set[str]] = defaultdict(set)
    unknown = []
    for name in listed:
        words = [match.span() for match in _WORD.finditer(name)][:_MOST_WORDS]
        spans = [*words, *((first[0], last[1]) for first, last in combinations(words, 2))]
        if known := [(start, stop) for start, stop in spans if name[start:stop] in barcodes]:
            start, stop = max(known, key=lambda span: span[1] - span[0])
            found[name[:start], name[stop:]].add(name[start:stop])
        else:
            unknown.append(name)
    if len(found) * _CELLS_PER_MARK > len(listed):
        return {}
    for (before, after), theirs in found.items():
        theirs.update(name for name in unknown if name.startswith(before) and name.endswith(after))
    return found
