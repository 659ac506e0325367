"""Read the expression matrix in chunks of cells, from memory, disk, a GPU or Dask."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._utils.annotations import column, gene_names, row_names
from .._utils.messages import UnknownNameError
from .._utils.slices import spans
from .._utils.sparse import check_sparse
from ..compute.backends import on_a_thread, on_device, to_host
from ..compute.entries import entries_of
from ..compute.machine import Handle, Lazy, Machine, Runner, load
from ..compute.machine.cluster import DaskChunk
from ..genes.names import raw_names
from .compressed import Compressed

#: A sample is this many runs of neighbouring cells, spread over the matrix.
_SAMPLE_RUNS, _CELLS_PER_RUN = 8, 32
#: A gene-major file is sampled by genes too, since reading any cell whole would read all of it.
_GENES_PER_RUN = 128
_LONGEST_READ = 256
#: Kept values take a fraction of the bytes that the budget allows for an entry.
_NARROW = 4


@dataclass(frozen=True)
class Matrix:
    """X, a layer or raw, with its annotations."""

    values: Any
    layer: str | None
    is_raw: bool
    obs_names: pd.Index
    var: Any
    var_names: pd.Index
    #: Whether scanpy has noted that it took logarithms.
    marked_as_log: bool
    #: Why this matrix was preferred to X, if the user did not name it.
    reason: str = ""

    @classmethod
    def read(cls, adata: AnnData, layer: str | None = None, *, raw: bool = False) -> Matrix:
        """Take X, a layer or raw."""
        holder = adata.raw if raw else adata
        if holder is None:
            raise ValueError("use_raw=True, but adata.raw is empty. Leave use_raw unset, or name a layer.")
        if layer is not None and layer not in adata.layers:
            raise UnknownNameError("layer", layer, filter(None, adata.layers))  # Newer anndata lists X as None.
        values = holder.X if layer is None else adata.layers[layer]
        if values is None:
            raise ValueError("adata.X is empty. Name the matrix with layer= or use_raw=True.")
        names = raw_names(adata) if raw else gene_names(adata)
        marked_as_log = layer is None and not raw and "log1p" in adata.uns
        matrix = cls(values, layer, raw, row_names(adata.obs), holder.var, names, marked_as_log)
        if values.dtype.kind not in "biuf":
            raise TypeError(f"{matrix.name} holds {values.dtype} values. Convert it to real numbers.")
        check_sparse(values, indices=_layout(values) == "csc")  # Those of CSR are checked as each chunk is read.
        return matrix

    @property
    def name(self) -> str:
        """How the user would write it."""
        return "adata.raw.X" if self.is_raw else "adata.X" if self.layer is None else f"adata.layers[{self.layer!r}]"

    @property
    def on_disk(self) -> bool:
        """Whether the values are read only when asked for."""
        return not (isinstance(self.values, np.ndarray) or sparse.issparse(self.values) or on_device(self.values))

    @property
    def on_device(self) -> bool:
        """Whether the values are on a GPU, or come to it when they are read."""
        return on_device(self.values._meta if _is_dask(self.values) else self.values)

    def annotation(self, adata: AnnData, name: str) -> pd.Series:
        """Read a column of ``var`` for this matrix's genes. One that was added after raw was set has gaps."""
        if name in self.var.columns:
            return column(self.var, name, "var").set_axis(self.var_names)
        return column(adata.var, name, "var").set_axis(gene_names(adata)).reindex(self.var_names)

    def sample(self, cells: np.ndarray) -> tuple[sparse.csr_matrix, np.ndarray]:
        """Read some of these cells, and little else. Also gives the columns that were read."""
        values, rows = self.values, sample_of(cells)
        columns = np.arange(values.shape[1])
        if not sparse.issparse(values) and _layout(values) == "csc":
            columns = sample_of(columns, _GENES_PER_RUN)
            parts = [_on_host(values[:, run])[rows][:, kept] for run, kept in _runs(columns)]
            return entries_of(sparse.hstack(parts)).matrix, columns
        if sparse.issparse(values):
            return entries_of(values[rows]).matrix, columns
        return entries_of(sparse.vstack([_on_host(values[run])[kept] for run, kept in _runs(rows)])).matrix, columns


def sample_of(indices: np.ndarray, per_run: int = _CELLS_PER_RUN) -> np.ndarray:
    """Take evenly spaced runs, so that batches which were joined end to end are all seen."""
    if len(indices) <= _SAMPLE_RUNS * per_run:
        return indices
    starts = np.linspace(0, len(indices) - per_run, _SAMPLE_RUNS).astype(np.intp)
    return indices[(starts[:, None] + np.arange(per_run)).ravel()]


class Chunks:
    """The matrix cut into runs of cells, to be visited any number of times. Only the given columns are seen."""

    def __init__(self, matrix: Matrix, columns: np.ndarray, n_chosen: int, machine: Machine) -> None:
        self.matrix = matrix
        self.columns = columns
        self.var_names = matrix.var_names[columns]
        self.lacks_features = len(columns) < len(matrix.var_names)
        self.runner: Runner = machine.local
        values, on_gpu = matrix.values, machine.backend.name == "gpu"
        # The chosen genes of a chunk become dense.
        most_rows = max(1, _NARROW * machine.dense_entries // n_chosen)
        # What is in memory can go to a GPU in larger parts than the budget of the host allows for reading.
        n_entries = machine.budget.chunk_entries if matrix.on_disk else machine.dense_entries
        layout = _layout(values)
        self._value_parts: list[tuple[slice, Handle]] = []
        if layout == "csc":
            parts = _transpose(values, most_rows, machine)
        elif _is_dask(values):
            self.runner = machine.runner
            most_rows = max(1, machine.dense_entries // values.shape[1]) if on_gpu else most_rows
            heights = [run.stop - run.start for each in values.chunks[0] for run in spans(each, most_rows)]
            values = values.rechunk({0: tuple(heights), 1: -1} if on_gpu else {1: -1})
            blocks = values.to_delayed().ravel()
            # A cluster may read the blocks, but the GPU is this process's, and so is all that follows the reading.
            chunks = [Lazy(DaskChunk(block).read) if on_gpu else DaskChunk(block) for block in blocks]
            parts = list(zip(_between(np.cumsum([0, *values.chunks[0]])), chunks, strict=True))
        elif layout == "csr":
            stored = Compressed(values)
            runs = _by_stored_values(stored.pointers, n_entries, most_rows)
            parts = [(run, Lazy(partial(stored.read, run))) for run in runs]
            if not (on_gpu or on_device(values) or self.lacks_features):
                self._value_parts = [(run, Lazy(partial(stored.read_values, run))) for run in runs]
        else:
            runs = list(spans(values.shape[0], max(1, n_entries // values.shape[1])))
            parts = [(run, Lazy(partial(operator.getitem, values, run))) for run in runs]
        if on_gpu and matrix.on_disk and not matrix.on_device:
            parts = [(run, Lazy(partial(on_a_thread, chunk.read))) for run, chunk in parts]
        if on_gpu or matrix.on_device:
            parts = [(run, chunk.then(machine.backend.take_cells)) for run, chunk in parts]
        if self.lacks_features:
            parts = [(run, chunk.then(partial(_take_columns, columns=columns))) for run, chunk in parts]
        is_moved = on_gpu and (matrix.on_disk or not matrix.on_device)
        self._parts = [(run, machine.local.remembered(chunk)) for run, chunk in parts] if is_moved else parts

    @property
    def shape(self) -> tuple[int, int]:
        """All cells, by the columns that are seen."""
        return len(self.matrix.obs_names), len(self.var_names)

    def mended(self, mend: Callable[[slice], Callable[[Any], Any]]) -> Chunks:
        """Pass each chunk through the function that `mend` gives for its cells."""
        mended = copy(self)
        mended._parts, mended._value_parts = [(run, chunk.then(mend(run))) for run, chunk in self._parts], []
        return mended

    def without_genes(self) -> Chunks | None:
        """Give chunks that have each cell's values all in the first column, or None if they are no quicker to read."""
        if not self._value_parts:
            return None
        quicker = copy(self)
        quicker._parts = self._value_parts
        return quicker

    def holding(self, cells: np.ndarray) -> list[tuple[Handle, np.ndarray, np.ndarray]]:
        """Give each chunk with any of these cells (sorted), their rows in it, and their rows in the whole matrix."""
        return _holding(self._parts, cells)

    def scan(self, function: Callable[..., Any], cells: np.ndarray, *arguments: Any) -> Iterator[Any]:
        """Yield ``function(chunk, rows, *arguments)`` for each chunk that holds any of the cells."""
        jobs = [(chunk, rows, *arguments) for chunk, rows, _ in _holding(self._parts, cells)]
        return self.runner.map(function, jobs, label="Reading cells")

    def sample(self, cells: np.ndarray) -> sparse.csr_matrix:
        """Read the same cells as :meth:`Matrix.sample`, with all of their genes."""
        return sparse.vstack(list(self.scan(_take_rows, sample_of(cells))), format="csr")


def _holding(parts: Sequence[tuple[slice, Handle]], cells: np.ndarray) -> list[tuple[Handle, np.ndarray, np.ndarray]]:
    inside = [cells[slice(*np.searchsorted(cells, [run.start, run.stop]))] for run, _ in parts]
    return [(chunk, rows - run.start, rows) for (run, chunk), rows in zip(parts, inside, strict=True) if len(rows)]


def _take_columns(chunk: Any, columns: np.ndarray) -> Any:
    return entries_of(chunk, columns=columns).matrix


def _take_rows(chunk: Any, rows: np.ndarray) -> sparse.csr_matrix:
    return _on_host(entries_of(chunk, rows).matrix)


def _on_host(values: Any) -> sparse.csr_matrix:
    values = load(DaskChunk(values)) if _is_dask(values) else values
    return sparse.csr_matrix(entries_of(to_host(values)).matrix)


def _runs(indices: np.ndarray) -> list[tuple[slice, np.ndarray]]:
    """Cover rising indices with short slices, and give their places in each."""
    parts = np.split(indices, np.flatnonzero(np.diff(indices // _LONGEST_READ)) + 1)
    return [(slice(int(part[0]), int(part[-1]) + 1), part - part[0]) for part in parts]


def _is_dask(values: Any) -> bool:
    return hasattr(values, "__dask_graph__")


def _layout(values: Any) -> str:
    if _is_dask(values):
        values = values._meta  # Dask's documented sample of a block.
    return getattr(values, "format", "dense")


def _between(bounds: np.ndarray) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(bounds.tolist())]


def _by_stored_values(pointers: np.ndarray, n_entries: int, longest: int) -> list[slice]:
    """Cut the compressed axis into runs of about `n_entries` stored values, and at most `longest` rows."""
    cuts = np.searchsorted(pointers, np.arange(n_entries, int(pointers[-1]), n_entries))
    runs = _between(np.unique([0, *cuts, len(pointers) - 1]))
    return [slice(run.start + part.start, run.start + part.stop) for run in runs for part in _evenly(run, longest)]


def _evenly(run: slice, longest: int) -> Iterator[slice]:
    length = run.stop - run.start
    return spans(length, math.ceil(length / math.ceil(length / longest)))


def _transpose(values: Any, most_rows: int, machine: Machine) -> list[tuple[slice, Handle]]:
    """Regroup a gene-major matrix by cells in one pass; slicing its rows would read all of it for every chunk."""
    n_cells, n_entries = values.shape[0], machine.budget.chunk_entries
    if _is_dask(values):
        blocks: list[Lazy] = [DaskChunk(block) for block in values.rechunk({0: -1}).to_delayed().ravel()]
        n_runs = max(len(blocks), math.ceil(load(blocks[0]).nnz * len(blocks) / n_entries))
    else:
        stored = Compressed(values)
        genes = _by_stored_values(stored.pointers, n_entries, len(stored.pointers))
        blocks = [Lazy(partial(stored.read, run)) for run in genes]
        n_runs = len(blocks)
    runs = list(spans(n_cells, min(most_rows, math.ceil(n_cells / n_runs))))
    tiles = machine.local.keep(_cut_rows, [(block, runs) for block in blocks], parts=len(runs), label="Reading genes")
    return [(run, Lazy(partial(_join_tiles, row))) for run, row in zip(runs, zip(*tiles, strict=True), strict=True)]


def _cut_rows(block: Any, runs: Sequence[slice]) -> list[sparse.csr_matrix]:
    by_cell = sparse.csr_matrix(check_sparse(to_host(block)))
    return [by_cell[run] for run in runs]


def _join_tiles(tiles: Sequence[Handle]) -> sparse.csr_matrix:
    return sparse.hstack([load(tile) for tile in tiles], format="csr")
