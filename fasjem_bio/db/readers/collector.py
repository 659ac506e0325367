"""Gather pairs compactly, and count what is left out."""

from __future__ import annotations

import math
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from ..._utils.messages import warn
from ...core.pairs import n_pairs
from ...genes.species import HUMAN, name_of
from ...io.archives import FileFormatError
from ..reference import Reference, describe_counts

#: CORUM's largest complex has under 200 members and MSigDB's largest sets about 2,000.
MAX_COMPLEX_SIZE = 4000
MAX_EXPANDED_PAIRS = 30_000_000
_NO_NAME = ("", "-")


class Collector:
    """Pairs as indices into a growing list of names, kept apart by species until one is chosen."""

    def __init__(self, taxon: int | None) -> None:
        self.wanted_taxon = taxon
        self.dropped: Counter[str] = Counter()
        self._index: dict[str, int] = {}
        self._by_taxon: dict[int | None, tuple[array, array]] = {}
        self._n_expanded = 0

    def add(self, first: str, second: str, score: float = math.nan, taxa: Sequence[int | None] = (None, None)) -> None:
        """Add one record."""
        if taxa[0] != taxa[1] or not self._wants(taxa[0]):
            self.dropped["of other species"] += 1
        elif first in _NO_NAME or second in _NO_NAME:
            self.dropped["without a gene name"] += 1
        else:
            ends, scores = self._store(taxa[0])
            ends.extend((self.index(first), self.index(second)))
            scores.append(score)

    def add_many(self, ends: np.ndarray, scores: np.ndarray | None, taxon: int | None) -> None:
        """Add an array of pairs of :meth:`index` values."""
        if not self._wants(taxon):
            self.dropped["of other species"] += len(ends)
            return
        stored_ends, stored_scores = self._store(taxon)
        stored_ends.frombytes(ends.astype(np.intc).tobytes())
        stored_scores.frombytes((np.full(len(ends), np.nan) if scores is None else scores).astype(np.float64).tobytes())

    def add_complex(self, name: str, members: Iterable[str], taxon: int | None = None) -> None:
        """Link every two members."""
        genes = [gene for gene in dict.fromkeys(members) if gene not in (*_NO_NAME, "None")]
        self.reserve(name, len(genes), n_pairs(len(genes)))
        indices = np.array([self.index(gene) for gene in genes], np.intc)
        self.add_many(np.stack([indices[side] for side in np.triu_indices(len(genes), 1)], axis=1), None, taxon)

    def reserve(self, name: str, size: int, n_new_pairs: int) -> None:
        """Refuse a set whose expansion to pairs would exhaust memory."""
        self._n_expanded += n_new_pairs
        if size > MAX_COMPLEX_SIZE:
            raise FileFormatError(
                f"The set {name[:80]!r} has {size:,} members, past the size limit of {MAX_COMPLEX_SIZE:,}. Remove it."
            )
        if self._n_expanded > MAX_EXPANDED_PAIRS:
            raise FileFormatError(
                f"The sets expand past the limit of {MAX_EXPANDED_PAIRS:,} pairs. Keep the smaller ones."
            )

    def index(self, name: str) -> int:
        """Give the number of a gene."""
        return self._index.setdefault(name, len(self._index))

    def finish(self, name: str, source: str) -> Reference:
        """Keep one species, and each pair once with its best score."""
        taxon = self._choose_taxon(source)
        stored_ends, stored_scores = self._by_taxon.pop(taxon, (array("i"), array("d")))
        self.dropped["of other species"] += sum(len(scores) for _, scores in self._by_taxon.values())
        names = np.array(list(self._index), object)
        rank = np.argsort(np.argsort(names)).astype(np.int32)
        ends = rank[np.frombuffer(stored_ends, np.intc)].reshape(-1, 2)
        del stored_ends
        keys = np.minimum(ends[:, 0], ends[:, 1]).astype(np.int64) * len(names) + np.maximum(ends[:, 0], ends[:, 1])
        keys[ends[:, 0] == ends[:, 1]] = -1
        del ends
        order = np.argsort(keys)
        keys.sort()
        n_self = int(np.searchsorted(keys, 0))
        starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]] & (keys >= 0))
        self.dropped.update({"self-pairs": n_self, "repeats": len(keys) - n_self - len(starts)})
        dropped = dict(+self.dropped)
        if not len(starts):
            why = (
                f"; dropped {describe_counts(dropped)}. Check the species and the filters"
                if dropped
                else ". Check its format"
            )
            raise FileFormatError(f"{source} holds no usable gene pair{why}.")
        scores = np.fmax.reduceat(np.frombuffer(stored_scores)[order], starts)
        del order, stored_scores
        keys = keys[starts]
        pairs = np.stack([(keys // len(names)).astype(np.int32), (keys % len(names)).astype(np.int32)], axis=1)
        del keys, starts
        used = np.zeros(len(names), bool)
        used[pairs] = True
        pairs = (used.cumsum(dtype=np.int32) - 1)[pairs]
        kept_scores = None if np.isnan(scores).all() else scores
        return Reference(
            name, np.sort(names)[used], pairs, kept_scores, taxon or self.wanted_taxon, dropped, {"source": source}
        )

    def _wants(self, taxon: int | None) -> bool:
        return taxon is None or self.wanted_taxon in (None, taxon)

    def _store(self, taxon: int | None) -> tuple[array, array]:
        if taxon not in self._by_taxon:
            self._by_taxon[taxon] = (array("i"), array("d"))
        return self._by_taxon[taxon]

    def _choose_taxon(self, source: str) -> int | None:
        sizes = {taxon: len(scores) for taxon, (_, scores) in self._by_taxon.items() if taxon is not None}
        if not sizes:
            return None
        commonest = max(sizes, key=sizes.__getitem__)
        chosen = HUMAN if HUMAN in sizes else commonest
        if len(sizes) > 1 and (chosen != HUMAN or commonest != HUMAN):
            warn(
                f"{source} mixes species, {name_of(commonest)} being the commonest. "
                f"Keeping {name_of(chosen)}; choose with species=."
            )
        return chosen
