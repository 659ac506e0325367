"""Read the expression matrix in chunks of cells, from memory, disk, a GPU or Dask."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..core.backends import on_device
from ..core.condensed import spans
from ..core.machine import Handle, Lazy, Machine, Runner, load
from ..core.machine.cluster import DaskChunk
from ..core.messages import UnknownNameError
from .selection import Selection


@dataclass(frozen=True)
class Matrix:
    """The chosen matrix with its annotations."""

    values: Any
    name: str
    obs_names: pd.Index
    var: Any
    var_names: pd.Index
    #: Whether scanpy has noted that it took logarithms.
    marked_as_log: bool

    @property
    def on_disk(self) -> bool:
        """Whether the values are read only when asked for."""
        return not (isinstance(self.values, np.ndarray) or sparse.issparse(self.values) or on_device(self.values))

    @classmethod
    def choose(cls, adata: AnnData, selection: Selection) -> Matrix:
        """Pick X, a layer or raw."""
        holder = adata.raw if selection.use_raw else adata
        if holder is None:
            raise ValueError("use_raw=True, but adata.raw is empty. Leave use_raw unset, or name a layer.")
        if selection.layer is None:
            values, name = holder.X, "adata.raw.X" if selection.use_raw else "adata.X"
        elif selection.layer in adata.layers:
            values, name = adata.layers[selection.layer], f"adata.layers[{selection.layer!r}]"
        else:
            raise UnknownNameError("layer", selection.layer, adata.layers)
        if values is None:
            raise ValueError("adata.X is empty. Name the matrix with layer= or use_raw=True.")
        if values.dtype.kind not in "biuf":
            raise TypeError(f"{name} holds {values.dtype} values. Convert it to real numbers.")
        return cls(
            values, name, adata.obs_names, holder.var, holder.var_names, name == "adata.X" and "log1p" in adata.uns
        )


class Chunks:
    """The matrix cut into runs of cells, to be visited any number of times."""

    def __init__(self, matrix: Matrix, machine: Machine) -> None:
        self.matrix = matrix
        self.runner: Runner = machine.local
        values = matrix.values
        layout = _layout(values)
        if layout == "csc":
            self._parts = _transpose(values, machine)
        elif _is_dask(values):
            self.runner = machine.runner
            values = values.rechunk({1: -1})
            blocks = values.to_delayed().ravel()
            self._parts = list(zip(_between(np.cumsum([0, *values.chunks[0]])), map(DaskChunk, blocks), strict=True))
        else:
            runs = (
                _by_stored_values(values, machine.budget.chunk_entries)
                if layout == "csr"
                else spans(values.shape[0], machine.budget.rows_per_block(values.shape[1]))
            )
            self._parts = [(run, Lazy(partial(operator.getitem, values, run))) for run in runs]

    def holding(self, cells: np.ndarray) -> list[tuple[Handle, np.ndarray, np.ndarray]]:
        """Give each chunk with any of these cells (sorted), their rows in it, and their rows in the whole matrix."""
        inside = [cells[slice(*np.searchsorted(cells, [run.start, run.stop]))] for run, _ in self._parts]
        return [
            (chunk, rows - run.start, rows) for (run, chunk), rows in zip(self._parts, inside, strict=True) if len(rows)
        ]

    def scan(self, function: Callable[..., Any], cells: np.ndarray, *arguments: Any) -> Iterator[Any]:
        """Yield ``function(chunk, rows, *arguments)`` for each chunk that holds any of the cells."""
        jobs = [(chunk, rows, *arguments) for chunk, rows, _ in self.holding(cells)]
        return self.runner.map(function, jobs, label="Reading cells", total=len(jobs))


def _is_dask(values: Any) -> bool:
    return hasattr(values, "__dask_graph__")


def _layout(values: Any) -> str:
    if _is_dask(values):
        values = values._meta  # Dask's documented sample of a block.
    return "dense" if on_device(values) else getattr(values, "format", "dense")


def _between(bounds: np.ndarray) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(bounds.tolist())]


def _by_stored_values(values: Any, n_entries: int) -> list[slice]:
    """Cut the compressed axis into runs of about `n_entries` stored values."""
    pointers = values.indptr if sparse.issparse(values) else values.group["indptr"][:]
    cuts = np.searchsorted(pointers, np.arange(n_entries, int(pointers[-1]), n_entries))
    return _between(np.unique([0, *cuts, len(pointers) - 1]))


def _transpose(values: Any, machine: Machine) -> list[tuple[slice, Handle]]:
    """Regroup a gene-major matrix by cells in one pass; slicing its rows would read all of it for every chunk."""
    n_cells, n_entries = values.shape[0], machine.budget.chunk_entries
    if _is_dask(values):
        blocks: list[Lazy] = [DaskChunk(block) for block in values.rechunk({0: -1}).to_delayed().ravel()]
        n_runs = max(len(blocks), math.ceil(load(blocks[0]).nnz * len(blocks) / n_entries))
    else:
        gene_runs = _by_stored_values(values, n_entries)
        blocks = [Lazy(partial(operator.getitem, values, (slice(None), run))) for run in gene_runs]
        n_runs = len(blocks)
    runs = list(spans(n_cells, math.ceil(n_cells / n_runs)))
    tiles = machine.local.keep(_cut_rows, [(block, runs) for block in blocks], parts=len(runs), label="Reading genes")
    return [(run, Lazy(partial(_join_tiles, row))) for run, row in zip(runs, zip(*tiles, strict=True), strict=True)]


def _cut_rows(block: Any, runs: Sequence[slice]) -> list[sparse.csr_matrix]:
    by_cell = sparse.csr_matrix(block)
    return [by_cell[run] for run in runs]


def _join_tiles(tiles: Sequence[Handle]) -> sparse.csr_matrix:
    return sparse.hstack([load(tile) for tile in tiles], format="csr")
