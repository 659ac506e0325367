"""Join runs or samples that have the same genes, in whichever order."""

from __future__ import annotations

from collections.abc import Sequence

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData

from ..._utils.messages import listing
from ..archives import FileFormatError
from .tables import is_numbering


def joined(parts: Sequence[AnnData], labels: Sequence[str], column: str) -> AnnData:
    """Take the genes as the first part names them, and note each cell's label in this column of ``obs``."""
    aligned = [
        parts[0],
        *(each[:, _order(parts[0], each, labels[0], label)] for each, label in zip(parts[1:], labels[1:], strict=True)),
    ]
    names, numbers = parts[0].var_names, pd.RangeIndex(parts[0].n_vars).astype(str)
    aligned = [each.copy() if each.is_view else each for each in aligned]
    for each in aligned:
        each.var_names = numbers
    whole = anndata.concat(aligned, join="outer", merge="first", label=column, keys=labels)
    whole = whole if whole.var_names.equals(numbers) else whole[:, numbers].copy()
    whole.var_names = names
    return whole


def _order(first: AnnData, other: AnnData, first_label: str, label: str) -> np.ndarray | slice:
    """Go by ids, since the copies of a repeated symbol may stand in either order."""
    ours, theirs = map(_ids, (first, other))
    if ours is None or theirs is None or len(ours.symmetric_difference(theirs)):
        ours, theirs = first.var_names, other.var_names
    if ours.equals(theirs):
        return slice(None)
    if len(different := ours.symmetric_difference(theirs)):
        raise FileFormatError(
            f"{label!r} and {first_label!r} differ in {listing(different)}. Give each the same genes."
        )
    if len(repeated := ours[ours.duplicated()].union(theirs[theirs.duplicated()]).unique()):
        raise FileFormatError(
            f"{label!r} and {first_label!r} list their genes in different orders, and no ids tell which copy of "
            f"{listing(repeated, 4)} is which. Give each gene an id or a name of its own."
        )
    return theirs.get_indexer(ours)


def _ids(adata: AnnData) -> pd.Index | None:
    columns = (name for name in adata.var.columns if str(name).lower().rstrip("s") in ("gene_id", "accession"))
    ids = (pd.Index(adata.var[name].astype(str)) for name in columns)
    return next((each for each in ids if each.is_unique and not is_numbering(each.to_numpy())), None)
