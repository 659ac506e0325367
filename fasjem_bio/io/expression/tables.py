"""Tell which way round a table is, and which of its lines are genes and cells."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._utils.messages import listing, logger, warn
from ...genes.families import CONTROLS
from ..archives import FileFormatError
from . import names
from .grid import Grid, Kind
from .layouts import Table
from .sheet import Sheet

Axis = Literal["rows", "columns"]
#: So many genes and samples show what the values of a sample are like.
_FEWEST_GENES, _PROBED_GENES, _PROBED_SAMPLES = 20, 500, 20
#: Any two samples agree far better than this on which genes are abundant.
_UNLIKE = 0.3


def find_genes(tables: Sequence[Table], sheet: Sheet | None, annotations: Sequence[str]) -> Axis:
    """Go by the first sign that tells the two ways apart."""
    for sign in _signs(tables, sheet, annotations):
        if sign:
            return "rows" if sign > 0 else "columns"
    # Samples are often numbered under one stem, and genes have many.
    rows, columns = ({re.sub(r"\d+", "", name) for name in each} for each in tables[0].labels())
    if min(len(rows), len(columns)) * 3 > max(len(rows), len(columns)) or {""} in (rows, columns):
        raise FileFormatError(
            f"Cannot tell whether the genes of {tables[0].name} are in rows or in columns. "
            "Say so with genes_in, or --genes-in."
        )
    axis: Axis = "rows" if len(rows) > len(columns) else "columns"
    warn(f"By their names, the {axis} of {tables[0].name} were taken as the genes. Confirm that with genes_in.")
    return axis


def _signs(tables: Sequence[Table], sheet: Sheet | None, annotations: Sequence[str]) -> Iterator[int]:
    """Yield positive numbers for genes in rows, and negative ones for columns; the surest sign first."""
    table = tables[0]
    rows, columns = table.labels()
    yield table.genes_in_rows - table.cells_in_rows
    if sheet is not None:
        in_rows, in_columns = (sheet.n_matched(each) for each in (rows, columns))
        # Row numbers match anything that is numbered.
        yield (in_columns > 0 and in_rows == 0) - (in_rows > 0 and in_columns == 0)
    for name in annotations:
        yield (name in rows.tolist()) - (name in columns.tolist())
    if len(tables) > 1:
        same_rows, same_columns = (len({frozenset(each.labels()[axis]) for each in tables}) == 1 for axis in (0, 1))
        yield same_rows - same_columns
    yield names.likeness_to_genes(rows) - names.likeness_to_genes(columns)
    yield bool(names.OVER_GENES.fullmatch(table.corner)) - bool(names.OVER_CELLS.fullmatch(table.corner))
    yield sum(
        sign * int(names.matching(pattern, labels).sum())
        for pattern, way in ((names.ABOUT_CELLS, 1), (names.ABOUT_GENES, -1), (names.OVER_GENES, -1))
        for labels, sign in ((rows, way), (columns, -way))
    )


def as_anndata(table: Table, axis: Axis, sheet: Sheet | None, annotations: Sequence[str]) -> AnnData:
    """Set aside the lines that are no gene or cell, in ``obs`` and ``var``."""
    grid = table.grid.transposed() if axis == "rows" else table.grid
    cells, genes, body = grid[1:, 0].text(), grid[0, 1:].text(), grid[1:, 1:]
    listed = np.zeros(len(cells), bool) if sheet is None else sheet.lists(cells)
    about_genes = (
        names.matching(names.ABOUT_GENES, cells)
        | names.matching(names.OVER_GENES, cells)
        | names.matching(names.SYMBOL, cells)
    )
    about_cells = names.matching(names.ABOUT_CELLS, genes) | np.isin(genes, list(annotations))
    about_genes[: table.n_annotating[0]] = about_cells[: table.n_annotating[1]] = True
    kinds = body.kind()
    # A line of labels crosses every other line, so those with no number at all go first.
    for least_text in (1.0, 0.5):
        of_genes = _holds_text(kinds[:, ~about_cells], least_text)
        about_cells |= _holds_text(kinds[~about_genes].T, least_text)
        about_genes |= of_genes
    del kinds
    about_genes |= _bounds_of_genes(cells, body[:, ~about_cells], about_genes)
    about_genes[~about_genes] = _numbers_of_genes(body[np.ix_(~about_genes, ~about_cells)])
    if axis == "rows":
        about_genes[~about_genes] = _no_counts_at_the_edge(body[np.ix_(~about_genes, ~about_cells)])
    else:
        about_cells[~about_cells] = _no_counts_at_the_edge(body[np.ix_(~about_genes, ~about_cells)].transposed())
    about_genes &= ~listed
    if about_genes.all() or about_cells.all():
        raise FileFormatError(f"{table.name} has no numbers of genes. Check that it is the expression table.")

    obs = pd.DataFrame({genes[at]: body[~about_genes, at].annotation() for at in np.flatnonzero(about_cells)})
    obs = (
        pd.concat([table.described, obs], axis=1)
        .reindex(range(int((~about_genes).sum())))
        .set_axis(cells[~about_genes])
    )
    var = _named_genes(
        genes[~about_cells], table.corner, {cells[at]: body[at, ~about_cells] for at in np.flatnonzero(about_genes)}
    )
    for kind, unasked in (
        ("cells or samples", cells[about_genes]),
        ("genes", genes[about_cells & ~np.isin(genes, list(annotations))]),
    ):
        if len(unasked):
            logger.warning("%s: set aside %s, which are no %s.", table.name, listing(unasked), kind)
    for kind, labels in (("cell or sample", obs.index), ("gene", var.index)):
        if "" in labels:
            raise FileFormatError(f"{table.name} has values for a {kind} without a name. Name it, or remove it.")
    values = body[np.ix_(~about_genes, ~about_cells)].values(table.name, obs.index, var.index)
    controls = np.asarray(var.index.astype(str).str.match(CONTROLS)) & table.cells_in_rows
    if controls.any() and not controls.all():
        logger.warning("%s: set aside %s, which are no genes.", table.name, listing(var.index[controls], 4))
        aside = {"controls": pd.DataFrame(values[:, controls], obs.index, var.index[controls])}
        return AnnData(np.ascontiguousarray(values[:, ~controls]), obs=obs, var=var[~controls].copy(), obsm=aside)
    return AnnData(values, obs=obs, var=var)


def _holds_text(kinds: np.ndarray, least_share: float) -> np.ndarray:
    """Mark the rows with text in place of numbers: throughout, or else in more than this share of their fields."""
    n_text, n_numbers = (kinds == Kind.TEXT).sum(axis=1), (kinds == Kind.NUMBER).sum(axis=1)
    return (n_text > 0) & ((n_numbers == 0) | (n_text > least_share * (n_text + n_numbers)))


def _bounds_of_genes(labels: np.ndarray, grid: Grid, annotating: np.ndarray) -> np.ndarray:
    """Mark the first rows called start and end if every gene ends after it starts, unlike two times of a course."""
    marked, named = np.zeros(len(labels), bool), [names.matching(each, labels) for each in (names.START, names.END)]
    if all(each.any() for each in named):
        marked[rows := [each.argmax() for each in named]] = True
        start, end = (pd.Series(grid.numbers[grid.codes[row]]) for row in rows)
        last = pd.Series(grid.numbers[grid.codes[np.flatnonzero(~marked & ~annotating)[-1:]]].ravel())
        like_a_sample = (
            len(last) >= _FEWEST_GENES and last.nunique() > 1 and start.rank().corr(last.rank()) > 2 * _UNLIKE
        )
        marked &= not ((end <= start).any() or (start.dropna() % 1).any() or like_a_sample)
    return marked


def _numbers_of_genes(grid: Grid) -> np.ndarray:
    """Mark the first and last rows that hold positions or ids: whole, distinct, and unlike the samples."""
    n_rows, n_genes = grid.codes.shape
    marked = np.zeros(n_rows, bool)
    if n_rows < 2 or n_genes < _FEWEST_GENES:
        return marked
    values = pd.DataFrame(grid.numbers[grid.codes[:, :: 1 + n_genes // _PROBED_GENES]].T, copy=False)
    # Annotations mostly come first.
    middle = values.iloc[:, n_rows // 2 : n_rows // 2 + _PROBED_SAMPLES]
    ranks, size = middle.rank(), middle.quantile(0.99).median()
    for order in (range(n_rows), reversed(range(n_rows))):
        for at in order:
            row, others = values[at], ranks.drop(columns=at, errors="ignore")
            if (
                (row.dropna() % 1).any()
                or row.nunique() < 0.9 * row.count()
                or (row == 0).sum() > 1
                or row.nunique() < 3
            ):
                break
            likeness = (
                others.corr().where(~np.eye(others.shape[1], dtype=bool)).stack().median() if others.shape[1] > 1 else 0
            )
            is_unlike = others.empty or not others.corrwith(row.rank()).median() > _UNLIKE
            if not (is_unlike and (likeness > 2 * _UNLIKE or row.median() > 10 * max(size, 1000))):
                break
            marked[at] = True
    return marked


def _no_counts_at_the_edge(grid: Grid) -> np.ndarray:
    """Mark a few first or last rows with fractions or negative numbers, where all others are counts."""
    odd = ((grid.numbers < 0) | (np.floor(grid.numbers) < grid.numbers))[grid.codes].sum(axis=1)
    marked = odd > grid.codes.shape[1] / 2
    inner = np.flatnonzero(~marked)
    clear = len(inner) >= 0.8 * len(odd) > 0 and not odd[inner[0] : inner[-1] + 1].any()
    return marked & clear


def _named_genes(ids: np.ndarray, heading: str, lines: dict[str, Grid]) -> pd.DataFrame:
    """Name the genes by their symbols where the table has them beside ids or row numbers."""
    var = pd.DataFrame({name: line.annotation() for name, line in lines.items()}, pd.RangeIndex(len(ids)))
    offers = [name for name in lines if names.SYMBOL.fullmatch(name)]
    if is_numbering(ids):
        offers += [name for name in lines if names.OVER_GENES.fullmatch(name) or names.OVER_EITHER.fullmatch(name)]
    elif all(each.startswith("ENS") for each in ids[:20]):  # As in GTEx's tables, whose descriptions are symbols.
        offers += [name for name in lines if _are_symbols(lines[name])]
    if not offers or (names.SYMBOL.fullmatch(heading) and heading.lower() != "gene"):
        return var.set_axis(ids)
    symbols = lines[offers[0]]
    blank = np.isin(symbols.text(), [""] if is_numbering(ids) else ["", "NA", "N/A", "#N/A", "nan", "NaN", "-", "---"])
    return var.drop(columns=offers[0]).assign(gene_ids=ids).set_axis(np.where(blank, ids, symbols.text()))


def _are_symbols(line: Grid) -> bool:
    text = pd.Series(line.text())
    return bool(
        text.nunique() > 0.8 * len(text) and text.str.fullmatch(r"(?!ENS)[\w.()-]*[A-Za-z][\w.()-]*").mean() > 0.8
    )


def is_numbering(labels: np.ndarray) -> bool:
    """Whether these are the row numbers that R or pandas wrote."""
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce")
    return bool(numbers.between(0, 3 * len(labels)).all())
