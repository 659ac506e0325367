"""Find genes by name. Every match of names in the package goes through :class:`GeneIndex`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._utils.messages import UnknownNameError, listing, warn
from .spellings import canonical, kind_of_ids, loose, parts_of, remedy

_ABSENT, _AMBIGUOUS = -1, -2


class GeneIndex:
    """Genes with one or more spellings each, the best first, and the symbols last.

    A name matches as it is written or, failing that, by its symbol or id in any case, and then whatever its marks. One
    that fits several genes equally well matches none. Rows with the same symbol, as written, are probes of one gene.
    """

    def __init__(self, *spellings: ArrayLike) -> None:
        self._written = [pd.Index(np.asarray(each, object), dtype=object) for each in spellings]

    @classmethod
    def of(cls, genes: pd.DataFrame) -> GeneIndex:
        """Take a table of genes by label, with their ``id`` and ``symbol``."""
        return cls(genes.index, genes["id"], genes["symbol"])

    def find(self, names: ArrayLike) -> np.ndarray:
        """Give the first row of the gene that each name matches, or -1."""
        return self._rows(names).clip(min=_ABSENT)

    def require(self, names: Sequence[str], what: str) -> np.ndarray:
        """Find the names that a user gave for `what`. Warn of those that are unknown, and raise if all are."""
        rows = self._rows(names)
        if (rows == _AMBIGUOUS).any():
            raise self.refusal(names[int(np.argmax(rows == _AMBIGUOUS))], what)
        if len(rows) and (rows < 0).all():
            raise self.refusal(names[0], f"{what} named")
        if (rows < 0).any():
            warn(f"The data have no {what} named {listing(np.array(names, object)[rows < 0])}.")
        return pd.unique(rows[rows >= 0])

    def refusal(self, name: str, what: str) -> ValueError:
        """Say why a name matches no gene."""
        symbols, keys = self._written[-1], [loose(canonical(each[0])) for each in ([name], *parts_of([name])[:2])]
        if len(fitting := symbols[np.any([each.isin(keys) for each in self._keys[1]], axis=0)].unique()) > 1:
            return ValueError(f"{name!r} could be any of {listing(fitting)}. Write it as the data do.")
        if kind_of_ids(self.symbols) != kind_of_ids(parts_of([name]).symbols):
            return UnknownNameError(what, name, symbols, remedy(symbols, [name]))
        return UnknownNameError(what, name, symbols)

    def mark(self, names: Sequence[str], what: str) -> np.ndarray:
        """Mark the genes that :meth:`require` finds, and their other probes if they were named by symbol."""
        marked, symbols = np.zeros(len(self._written[0]), bool), self._written[-1]
        marked[self.require(names, what)] = True
        by_symbol = _loose(_canonical(symbols[marked])).isin(_loose(_canonical(names)))
        return marked | symbols.isin(symbols[marked][by_symbol])

    @cached_property
    def symbols(self) -> pd.Index:
        """The plain symbol of each gene, as far as it is known."""
        return parts_of(self._written[-1]).symbols

    def numbers(self) -> np.ndarray:
        """Give each gene a number, which its probes share."""
        return pd.factorize(self._written[-1])[0]

    def other_names(self) -> dict[str, int]:
        """Give the row for each :func:`loose` name that fits one gene, unless it is that of its first spelling."""
        keys, own = pd.unique(np.concatenate(self._keys[1])), self._keys[1][0]
        rows = self._only_rows(keys, self._keys[1])
        return {key: int(row) for key, row in zip(keys, rows, strict=True) if row >= 0 and key != own[row]}

    def shared_with(self, names: ArrayLike, approved: Mapping[str, str] | None) -> tuple[np.ndarray, np.ndarray]:
        """Give numbers to the genes that are among these names too, for both sides, and -1 to the others."""
        written = self._written[-1]
        stems = written.str.replace(r"[-.]\d+$", "", regex=True)
        # var_names_make_unique leaves the first copy as it was, which tells its suffixes from that of NKX2-1.
        stems = stems.where(stems.isin(written) & ~_canonical(written).isin(approved or ()), written)
        ours = [_canonical(stems, approved), *(_canonical(each, approved) for each in self._spellings[::-1])]
        given, forms = _canonical(names, approved), parts_of(np.asarray(names, object))
        theirs = given.where(given.isin(np.concatenate(ours)), _canonical(forms.symbols, approved))
        distinct, keys = theirs.unique(), np.full(len(written), None, object)
        fitting = pd.Series(distinct, _loose(distinct))
        fitting = fitting[~fitting.index.duplicated(keep=False)]
        for spelling in ours:  # Later ones prevail.
            found = spelling.where(spelling.isin(distinct), fitting.reindex(_loose(spelling)).to_numpy())
            keys = np.where(found.notna(), found, keys)
        numbers, shared = pd.factorize(keys, sort=True)
        return numbers, pd.Index(shared, dtype=object).get_indexer(theirs)

    @cached_property
    def _spellings(self) -> list[pd.Index]:
        """The distinct lists of names: those written, and then their symbols and ids."""
        found: list[pd.Index] = []
        for each in (*self._written, *(part for names in self._written for part in parts_of(names)[:2])):
            found += [each] * (not any(map(each.equals, found)))
        return found

    @cached_property
    def _keys(self) -> tuple[list[pd.Index], list[pd.Index]]:
        strict = list(map(_canonical, self._spellings))
        return strict, list(map(_loose, strict))

    def _rows(self, names: ArrayLike) -> np.ndarray:
        codes, wanted = pd.factorize(np.asarray(names, object))
        rows = np.full(len(wanted), _ABSENT)
        for known in self._written:
            rows = np.where(rows == _ABSENT, _first_rows(wanted, known), rows)
        for forms in (pd.Index(wanted, dtype=object), *parts_of(wanted)[:2]) if (rows == _ABSENT).any() else ():
            keys = _canonical(forms[missing := np.flatnonzero(rows == _ABSENT)])
            # A symbol within a longer name may tell two genes apart by its case, as in the fly.
            found = self._only_rows(forms[missing], self._spellings)
            for ours, theirs in zip(self._keys, (keys, _loose(keys)), strict=True):
                found = np.where(found == _ABSENT, self._only_rows(theirs, ours), found)
            rows[missing] = found
        return np.append(rows, _ABSENT)[codes]

    def _only_rows(self, names: Any, spellings: Sequence[pd.Index]) -> np.ndarray:
        rows, numbers = np.full(len(names), _ABSENT), self.numbers()
        for known in spellings:
            first = _first_rows(names, known)
            shared = known[numbers != numbers[_first_rows(known, known)]]
            rows = np.where(
                rows == _ABSENT, np.where(pd.Index(names, dtype=object).isin(shared), _AMBIGUOUS, first), rows
            )
        return rows


def _canonical(names: Any, approved: Mapping[str, str] | None = None) -> pd.Index:
    return pd.Index([canonical(name, approved) for name in names], dtype=object)


def _loose(keys: pd.Index) -> pd.Index:
    return pd.Index(list(map(loose, keys)), dtype=object)


def _first_rows(names: Any, known: pd.Index) -> np.ndarray:
    if not len(names):
        return np.empty(0, np.intp)
    firsts = np.flatnonzero(~known.duplicated())
    return np.append(firsts, _ABSENT)[known[firsts].get_indexer(pd.Index(names, dtype=object))]
