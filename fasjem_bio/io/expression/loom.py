"""Loom files. AnnData reads them only through loompy, which few have installed."""

from __future__ import annotations

import html
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._utils.slices import spans
from ..archives import FileFormatError

_GENE_NAMES = ("Gene", "var_names", "gene_name", "gene_names", "GeneName", "gene", "Accession")
_CELL_NAMES = ("CellID", "obs_names", "cell_names", "cell_id", "Barcode")
_ENTRIES_AT_ONCE = 1 << 24


def read_loom(file: Any) -> AnnData:
    """Read the main matrix and the layers, a few cells at a time, into sparse matrices."""
    n_genes, n_cells = file["matrix"].shape
    var, obs = (
        _attributes(file["row_attrs"], n_genes, _GENE_NAMES),
        _attributes(file["col_attrs"], n_cells, _CELL_NAMES),
    )
    if var.index.name is None:
        raise FileFormatError(f"{file.filename} has no attribute 'Gene' that names each row. Add it.")
    obs, var = obs.rename_axis(None), var.rename_axis(None)
    layers = {name: _sparse(values) for name, values in file.get("layers", {}).items()}
    records = {"obsm": _records(file["col_attrs"], obs.index), "varm": _records(file["row_attrs"], var.index)}
    return AnnData(_sparse(file["matrix"]), obs=obs, var=var, layers=layers, **records)


def _records(group: Any, index: pd.Index) -> dict[str, pd.DataFrame]:
    """Give the attributes that have several named values each, such as pySCENIC's regulons."""
    fitting = {name: each for name, each in group.items() if getattr(each, "shape", None) == (len(index),)}
    return {name: pd.DataFrame(each[:], index) for name, each in fitting.items() if each.dtype.names}


def _sparse(values: Any) -> sparse.csr_matrix:
    step = max(64, _ENTRIES_AT_ONCE // len(values) // 64 * 64)  # Loom's chunks are 64 wide.
    dtype = np.promote_types(values.dtype, np.float32) if values.dtype.kind == "f" else np.float32
    return sparse.vstack(
        [sparse.csr_matrix(values[:, cells].T, dtype=dtype) for cells in spans(values.shape[1], step)], "csr"
    )


def _attributes(group: Any, length: int, usual_names: tuple[str, ...]) -> pd.DataFrame:
    """Give the attributes that have one value each, indexed by the first of the usual names that is there."""
    columns = {}
    for name, values in group.items():
        if getattr(values, "shape", None) == (length,) and not values.dtype.names:
            is_text = values.dtype.kind in "SO"
            # Before version 3, other characters than ASCII were written as XML entities.
            columns[name] = (
                [html.unescape(each) for each in values.asstr("utf-8", "replace")[:]] if is_text else values[:]
            )
    table = pd.DataFrame(columns, pd.RangeIndex(length))
    key = next((name for name in usual_names if name in columns), None)
    if key is None:
        return table.set_axis(table.index.astype(str))
    return table.drop(columns=key).set_axis(pd.Index(table[key].astype(str)))
