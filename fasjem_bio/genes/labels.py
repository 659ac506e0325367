"""The genes of a result."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Genes:
    """Every gene of the model. Those removed from the AnnData stay, hidden, so that q-values keep their meaning."""

    #: The unique names that tables show.
    labels: np.ndarray
    #: The names in ``var_names``.
    ids: np.ndarray
    #: The names to look up in databases, which may repeat.
    symbols: np.ndarray
    #: The indices of the genes that are not hidden, in the order in which to list them.
    shown: np.ndarray
    #: If `ids` follow later changes of ``var_names``: the names at the fit, of these genes and then of the unchosen.
    ids_at_fit: np.ndarray | None = None

    @classmethod
    def all_shown(cls, labels: ArrayLike, ids: ArrayLike, symbols: ArrayLike) -> Genes:
        """Build from lists."""
        return cls(np.array(labels, object), np.array(ids, object), np.array(symbols, object), np.arange(np.size(ids)))


def labels_beside(taken: ArrayLike, symbols: ArrayLike, ids: ArrayLike) -> pd.Index:
    """Give unique names: the symbol, followed by the id where the symbol repeats or is taken."""
    labels, identifiers = pd.Index(symbols, dtype=object), np.asarray(ids, object)
    repeats = labels.duplicated(keep=False) | labels.isin(taken)
    named = labels.to_numpy(object, copy=True)
    named[repeats] = named[repeats] + " (" + identifiers[repeats] + ")"
    return pd.Index(named, dtype=object)
