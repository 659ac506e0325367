"""Find genes by name. Every match of names in the package goes through :class:`GeneIndex`."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._utils.messages import UnknownNameError, listing, warn

_ENSEMBL = re.compile(r"(ENS[A-Z]*[GP]\d+)(\.\d+)?(_PAR_Y)?")


def canonical(name: str, approved: Mapping[str, str] | None = None) -> str:
    """Give the form under which names are compared: upper case, no Ensembl version, and approved if that is known."""
    key = str(name).strip().upper()
    key = match[1] if (match := _ENSEMBL.fullmatch(key)) else key
    return key if approved is None else approved.get(key, key).upper()


class GeneIndex:
    """Genes with one or more spellings each, the best first, and the symbols last.

    A name matches as it is written or, failing that, by its :func:`canonical` form.
    """

    def __init__(self, *spellings: ArrayLike) -> None:
        self._written = [pd.Index(np.asarray(each, object), dtype=object) for each in spellings]

    @classmethod
    def of(cls, genes: pd.DataFrame) -> GeneIndex:
        """Take a table of genes by label, with their ``id`` and ``symbol``."""
        return cls(genes.index, genes["id"], genes["symbol"])

    def find(self, names: ArrayLike) -> np.ndarray:
        """Give the first row that each name matches, or -1."""
        codes, wanted = pd.factorize(np.asarray(names, object))
        rows = _first_rows(wanted, self._written)
        if (missing := rows < 0).any():
            rows[missing] = _first_rows(_canonical_forms(wanted[missing]), self._canonical)
        return np.append(rows, -1)[codes]

    def require(self, names: Sequence[str], what: str) -> np.ndarray:
        """Find the names that a user gave for `what`. Warn of those that are unknown, and raise if all are."""
        rows = self.find(names)
        if len(rows) and (rows < 0).all():
            raise UnknownNameError(f"{what} named", names[0], self._written[-1])
        if (rows < 0).any():
            warn(f"The data have no {what} named {listing(np.array(names, object)[rows < 0])}.")
        return pd.unique(rows[rows >= 0])

    def mark(self, names: Sequence[str], what: str) -> np.ndarray:
        """Mark the genes that :meth:`require` finds, and their other probes if they were named by symbol."""
        marked, symbols = np.zeros(len(self._written[0]), bool), self._written[-1]
        marked[self.require(names, what)] = True
        by_symbol = _canonical_forms(symbols[marked]).isin(_canonical_forms(names))
        return marked | symbols.isin(symbols[marked][by_symbol])

    def numbers(self) -> np.ndarray:
        """Give each gene a number, which the probes of one gene share."""
        return pd.factorize(self._canonical[-1])[0]

    def shared_with(self, names: ArrayLike, approved: Mapping[str, str] | None) -> tuple[np.ndarray, np.ndarray]:
        """Give numbers to the genes that are among these names too, for both sides, and -1 to the others."""
        theirs, symbols = _canonical_forms(names, approved), self._written[-1]
        stems = symbols.str.replace(r"-\d+$", "", regex=True)
        # var_names_make_unique leaves the first copy as it was, which tells its suffixes from that of NKX2-1.
        stems = stems.where(stems.isin(symbols) & ~self._canonical[-1].isin(approved or ()), symbols)
        keys = np.full(len(symbols), None, object)
        for spelling in (stems, *self._written):  # Later ones prevail.
            forms = _canonical_forms(spelling, approved)
            keys = np.where(forms.isin(theirs), forms, keys)
        numbers, shared = pd.factorize(keys, sort=True)
        return numbers, pd.Index(shared, dtype=object).get_indexer(theirs)

    @cached_property
    def _canonical(self) -> list[pd.Index]:
        return list(map(_canonical_forms, self._written))


def _canonical_forms(names: Any, approved: Mapping[str, str] | None = None) -> pd.Index:
    return pd.Index([canonical(name, approved) for name in names], dtype=object)


def _first_rows(names: Any, spellings: Sequence[pd.Index]) -> np.ndarray:
    rows = np.full(len(names), -1)
    for known in spellings:
        if (missing := rows < 0).any():
            firsts = np.flatnonzero(~known.duplicated())
            rows[missing] = np.append(firsts, -1)[known[firsts].get_indexer(names[missing])]
    return rows
