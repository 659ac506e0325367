"""Store a comparison in an AnnData and restore it. ``docs/stored-format.md`` describes the format."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.conditions.changes import Changes
from ..core.conditions.errors import GeneTests
from .comparison import Comparison
from .records import Kind, check_key, pack_params, unpack_params
from .upgrades import upgraded_comparison

COMPARISON = Kind("comparison", "comparison_format_version", 4, "compare", upgraded_comparison)
_TABLES = ("pairs", "members", "samples", "checks", "about", "effects")
_ARRAYS: dict[str, Any] = {"of_pairs": Changes, "of_modules": Changes, "of_activity": Changes, "of_genes": GeneTests}


def check_writable(adata: AnnData, key: str) -> None:
    """Raise now, before any work, if the result could not be stored under this key."""
    check_key(adata, key)
    if key in adata.uns and not COMPARISON.is_record(adata.uns[key]):
        raise ValueError(f"adata already holds something else under {key!r}. Choose another key_added.")


def store(adata: AnnData, result: Comparison, key: str) -> None:
    """Replace any earlier comparison under the key."""
    adata.uns[key] = {
        COMPARISON.version_entry: COMPARISON.version,
        "groups": np.array(result.groups, object),
        "reasons": result._reasons.ravel().copy(),
        "n_cells": result._n_cells.copy(),
        "expression": result._expression.flatten(),
        **pack_params(result.params),
        **{name: _pack_table(getattr(result, f"_{name}")) for name in _TABLES},
        # Flat, since zarr cannot chunk an array that has an empty axis among others.
        **{
            name: {part: each.flatten() for part, each in vars(getattr(result, f"_{name}")).items()} for name in _ARRAYS
        },
    }


def restore(adata: AnnData, key: str) -> Comparison:
    """Rebuild a comparison, as it was made."""
    with COMPARISON.opened(adata, key) as record:
        groups, n_cells = list(map(str, record["groups"])), np.array(record["n_cells"])
        tables = {f"_{name}": _unpack_table(record[name]) for name in _TABLES}

        def shaped(parts: Mapping[str, Any]) -> dict[str, np.ndarray]:
            n_rows = len(parts["pvalue"]) // (len(groups) * len(tables["_effects"]))
            shape = (n_rows, len(groups), -1) if n_rows else (0, len(groups), len(tables["_effects"]))
            return {part: np.array(each).reshape(shape) for part, each in parts.items()}

        changes = {f"_{name}": kind(**shaped(record[name])) for name, kind in _ARRAYS.items()}
        reasons = np.array(list(map(str, record["reasons"])), object).reshape(len(groups), -1)
        return Comparison(
            **tables,
            **changes,
            _n_cells=n_cells,
            _expression=np.array(record["expression"]).reshape(-1, *n_cells.shape),
            _reasons=reasons,
            groups=groups,
            params=unpack_params(record),
        )


def _pack_table(table: pd.DataFrame) -> dict[str, np.ndarray]:
    columns = {name: values.to_numpy(copy=True) for name, values in table.items()}
    return {"column_order": np.array(table.columns, object), **columns}


def _unpack_table(stored: Mapping[str, Any]) -> pd.DataFrame:
    columns = {str(name): np.array(stored[name]) for name in stored["column_order"]}
    return pd.DataFrame(columns).astype(
        {name: object for name, each in columns.items() if each.dtype.kind not in "biuf"}
    )
