"""Take apart the layouts of expression tables: GCT, GEO's files, one sample's counts, or a plain table."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._utils.annotations import group_name
from ..._utils.messages import listing, logger
from ..archives import FileFormatError
from ..text import Row
from . import geo, names
from .grid import Grid, Kind, Source, open_table
from .vendors import TABLES, TableLayout, find_columns, joined, plainly

_SAME_IN_EVERY_FOLDER = ("quant", "abundance", "ReadsPerGene")


@dataclass(frozen=True)
class Table:
    """The first row of `grid` is the header, and its first column names the rows."""

    name: str
    grid: Grid
    #: What the format says: whether genes are in rows, and how many further columns and rows only annotate.
    genes_in_rows: bool = False
    n_annotating: tuple[int, int] = (0, 0)
    described: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: Whether an instrument wrote it, with a row for each cell.
    cells_in_rows: bool = False

    @property
    def corner(self) -> str:
        """The heading over the names of the rows."""
        return self.grid[0, :1].text()[0]

    def labels(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the names of the rows and of the columns."""
        return self.grid[1:, 0].text(), self.grid[0, 1:].text()


def read_table(path: Path, encoding: str | None, worksheet: str | None, annotations: list[str]) -> Table:
    """Read a table in whichever layout it has."""
    source = open_table(path, encoding, worksheet)
    rows = source.rows()
    line, fields = first = next(rows, (1, [""]))
    if re.fullmatch(r"#1[.,][23]", fields[0]):
        table = _gct(source, rows)
    elif fields[0].startswith(geo.SERIES_STARTS):
        grid, samples = geo.series(source, chain([first], rows))
        table = Table(source.name, grid, True, described=samples)
    elif fields[0].startswith(("^DATABASE", "^DATASET", "^SERIES")):
        grid, samples, n_about = geo.data_set(source)
        table = Table(source.name, grid, True, (n_about, 0), samples)
    else:
        table = _plain(source, Grid.read(source, chain([first], rows)), path, line, annotations)
    grid = table.grid
    source.warn_if_guessed(grid.words.filter(grid.kinds == Kind.TEXT).to_pylist())
    return table


def table_of_frame(frame: pd.DataFrame, path: Path, annotations: list[str]) -> Table:
    """Read a data frame that has its names in a column, as if it were a file."""
    frame = frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index(names="")
    rows = (["NA" if pd.isna(each) else group_name(each) for each in row] for row in frame.itertuples(index=False))
    grid = Grid.of(chain([list(frame.columns)], rows), frame.shape[1])
    return _named(path.name, _names_first(grid, annotations), path, annotations)


def _gct(source: Source, rows: Iterator[Row]) -> Table:
    line, fields = next(rows, (2, [""]))
    sizes = [int(each) for each in fields if each.isdecimal()]
    if len(sizes) not in (2, 4):
        raise source.fault(line, "expected the numbers of genes and samples, as in a GCT file.")
    n_genes, n_samples, n_columns, n_rows = sizes if len(sizes) == 4 else (*sizes, 1, 0)
    grid = Grid.read(source, rows)
    found = grid.codes.shape[0] - 1 - n_rows, grid.codes.shape[1] - 1 - n_columns
    if found != (n_genes, n_samples):
        raise source.fault(
            line,
            f"{n_genes:,} genes and {n_samples:,} samples are declared, but there are {found[0]:,} and {found[1]:,}. "
            "The file may be cut off.",
        )
    return Table(source.name, grid, True, (n_columns, n_rows))


def _plain(source: Source, grid: Grid, path: Path, line: int, annotations: list[str]) -> Table:
    if min(grid.codes.shape) < 2:
        raise source.fault(line, "expected a header of names followed by rows of values.")
    grid = _without_banner(source, grid)
    plain = list(map(plainly, grid[0].text()))
    for layout in TABLES:
        if (found := find_columns((*layout.signs, *layout.names), plain)) and not (layout.leading and found[0]):
            return _of_vendor(source, grid, path, layout, plain)
    grid = _names_first(grid, annotations)
    header, kinds = grid[0].text(), grid[0].kind()
    if header[0] == "N_unmapped" and len(header) == 4:
        logger.warning("%s is STAR's table of one sample; using its unstranded counts.", source.name)
        return _one_sample(source, grid[:, :2], path)
    is_heading = _is_heading(header[0])
    if (kinds[1:] == Kind.NUMBER).all():
        numbers = grid.numbers[grid.codes[0, 1:]]
        if len(header) == 2 and not is_heading:
            return _one_sample(source, grid, path)
        if (numbers % 1).any() or not (is_heading or (np.diff(numbers) == 1).all()):
            raise source.fault(line, "expected a header of names followed by rows of values. Add a header.")
    return _named(source.name, grid, path, annotations)


def _named(name: str, grid: Grid, path: Path, annotations: list[str]) -> Table:
    """Give names to the rows, if the first column has none."""
    corner = grid[0, :1].text()[0]
    if corner in annotations[:1] or not (_is_heading(corner) or (grid[1:, 0].kind() != Kind.NUMBER).any()):
        grid = _with_line(
            grid.transposed(), ["cell", *(f"{path.stem}-{n}" for n in range(1, len(grid.codes)))]
        ).transposed()
    return Table(name, grid)


def _of_vendor(source: Source, grid: Grid, path: Path, layout: TableLayout, header: list[str]) -> Table:
    keys = find_columns(layout.names, header) or [0]
    if layout.counts is not None:
        kept = [name for name in layout.kept if name in header]
        return _one_sample(source, grid[1:, [*keys, *map(header.index, [*kept, layout.counts])]], path, kept)
    labels = joined(*grid[1:, keys].text().T)
    rows = np.flatnonzero([name.partition("_")[0] != layout.background for name in labels])
    if layout.cells_in_rows and 2 * len(set(labels[rows])) < len(rows):
        raise FileFormatError(
            f"{source.name} has many rows for each cell, so it lists molecules or genes one by one. Give the table "
            "with one row a cell, such as MolsPerCell, exprMat or cell_by_gene."
        )
    # Several columns that name a cell stay too, as its annotations.
    columns = [*(keys if len(keys) > 1 else []), *np.delete(np.arange(len(header)), keys)]
    named = _with_line(grid[np.ix_([0, *(rows + 1)], columns)].transposed(), [header[keys[0]], *labels[rows]])
    about = 0, len(keys) * (len(keys) > 1)
    return Table(source.name, named.transposed(), not layout.cells_in_rows, about, cells_in_rows=layout.cells_in_rows)


def _without_banner(source: Source, grid: Grid) -> Grid:
    """Drop a row of headings that span the columns, above the row that names each."""
    first, second = grid[0].text(), grid[1].text()
    names_each = (grid[1, 1:].kind() == Kind.TEXT).all() and len(set(second)) == len(second) and len(grid.codes) > 2
    if not (
        names_each
        and (not second[0] or (names.OVER_GENES.fullmatch(second[0]) and not names.OVER_CELLS.fullmatch(first[0])))
    ):
        return grid
    logger.warning("%s: set aside the first row, %s, above the header.", source.name, listing(filter(None, first), 4))
    return grid[1:]


def _names_first(grid: Grid, annotations: list[str]) -> Grid:
    """Move a column of names to the front, if values or descriptions stand there."""
    header = grid[0].text()
    holds_values = (grid[1:, 0].kind() == Kind.NUMBER).all() and not _is_heading(header[0])
    # Names do not repeat as chromosomes do.
    repeats = not _is_heading(header[0]) and 2 * len(np.unique(grid.codes[1:, 0])) < len(grid.codes)
    if header[0] in annotations or not (holds_values or repeats or names.ABOUT_GENES.fullmatch(header[0])):
        return grid
    for at in (at for at, name in enumerate(header) if _is_heading(name) and name not in annotations):
        if (grid[1:, at].kind() == Kind.TEXT).mean() > 0.5 or (
            names.OVER_GENES.fullmatch(header[at]) and not holds_values
        ):
            return grid[:, [at, *np.delete(np.arange(len(header)), at)]]
    return grid


def _is_heading(name: str) -> bool:
    return any(each.fullmatch(name) for each in (names.OVER_GENES, names.OVER_CELLS, names.OVER_EITHER))


def _one_sample(source: Source, grid: Grid, path: Path, kept: Sequence[str] = ()) -> Table:
    name = path.resolve().parent.name if path.name.split(".")[0] in _SAME_IN_EVERY_FOLDER else stem_of(path)
    return Table(source.name, _with_line(grid, ["gene_id", *kept, name]), True)


def _with_line(grid: Grid, fields: list[str]) -> Grid:
    """Put a row of names first."""
    words = pa.concat_arrays([grid.words, pa.array(fields, grid.words.type)])
    codes = np.vstack([np.arange(len(grid.words), len(words), dtype=grid.codes.dtype), grid.codes])
    kinds, numbers = (
        np.append(grid.kinds, np.full(len(fields), Kind.TEXT, np.int8)),
        np.append(grid.numbers, [np.nan] * len(fields)),
    )
    return replace(grid, codes=codes, words=words, kinds=kinds, numbers=numbers)


def stem_of(path: Path) -> str:
    """Give a file's name without its suffix and its packing."""
    return path.name if path.is_dir() else Path(path.name.removesuffix(".gz")).stem
