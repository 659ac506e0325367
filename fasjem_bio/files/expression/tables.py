"""Expression tables as an AnnData: one table with labels, one with a sample sheet, or one table a group."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from ...core.messages import UnknownNameError, listing
from ..archives import FileFormatError
from ..text import Row, TextFile, is_number

Axis = Literal["rows", "columns"]

#: A row of a gene-by-cell table has a field for every cell.
_MAX_LINE_LENGTH = 200_000_000
_NAME_COLUMN = re.compile(
    r"(?i)|#|x|v1|unnamed: 0|index|name|barcode|symbol|id_ref|(cell|sample|gene|probe|entrez)?s?[ _.]?(id|name)?"
)
_MISSING = ("", "NA", "N/A", "NaN", "nan", "#N/A", "NULL")


def read_tables(
    paths: Sequence[Path],
    groupby: str,
    *,
    annotations: Sequence[str] = (),
    samples: Path | None = None,
    genes_in: Axis | None = None,
    encoding: str | None = None,
) -> AnnData:
    """Read cells by genes. `groupby` and the `annotations` go to ``obs``, as does any column that holds only text."""
    tables = [_read_fields(path, encoding, groupby) for path in paths]
    sheet = None if samples is None else _read_fields(samples, encoding, groupby, named=True)
    axis = genes_in or _find_genes(tables, sheet, groupby)
    parts = [
        _split(table.T if axis == "rows" else table, [groupby, *annotations], path.name)
        for table, path in zip(tables, paths, strict=True)
    ]
    genes = parts[0][0].columns
    for (values, _), path in zip(parts, paths, strict=True):
        if len(different := genes.symmetric_difference(values.columns)):
            raise FileFormatError(
                f"{path.name} and {paths[0].name} differ in {listing(different)}. Give each the same genes."
            )
    obs = pd.concat([each for _, each in parts])
    if sheet is not None:
        obs = _join_sheet(obs, sheet)
    elif groupby not in obs and len(paths) > 1:
        obs[groupby] = np.repeat(_group_names(paths), [len(each) for _, each in parts])
    if not obs.index.is_unique:
        obs.index = obs.index + "-" + np.arange(len(obs)).astype(str)
    obs = obs.where(~obs.isin(["", "NA"]))
    for name in annotations:
        if name in obs and obs[name].dropna().map(is_number).all():
            obs[name] = obs[name].str.replace(",", ".").astype(float)
    return AnnData(
        np.concatenate([values[genes].to_numpy() for values, _ in parts]), obs=obs, var=pd.DataFrame(index=genes)
    )


def _read_fields(path: Path, encoding: str | None, groupby: str, *, named: bool = False) -> pd.DataFrame:
    """Read a table as text, with its header and, if it has them, its row names."""
    file = TextFile(path, encoding=encoding, max_line_length=_MAX_LINE_LENGTH)
    rows = [row for row in file.rows() if not row[1][0].startswith("#") or len(row[1]) > 1]
    header, body = _header_and_body(file, rows)
    table = pd.DataFrame([fields for _, fields in body], columns=header, dtype=object)
    table = table.loc[:, (table.columns != "") | (table.to_numpy() != "").any(axis=0)]
    first = table.iloc[:, 0]
    has_names = named or _NAME_COLUMN.fullmatch(first.name) or not first.map(is_number).any()
    if has_names and (first.name != groupby or named):
        table = table.iloc[:, 1:].set_axis(pd.Index(first.to_numpy(), dtype=object))
    else:
        table.index = pd.Index([f"{path.stem}-{line}" for line, _ in body], name="line")
    file.warn_if_guessed([*table.columns, *table.index, *table.get(groupby, [])])
    return table


def _header_and_body(file: TextFile, rows: list[Row]) -> tuple[list[str], list[Row]]:
    widths = Counter(len(fields) for _, fields in rows[1:]).most_common(1)
    if not widths or widths[0][0] < 2:
        raise FileFormatError(f"{file.name} is not a table with a header and several columns. Save it as CSV or TSV.")
    width = widths[0][0]
    filled = np.median([sum(map(bool, fields)) for _, fields in rows[:50]])

    def is_header(fields: list[str]) -> bool:  # As opposed to a title above it.
        return len(fields) >= width - 1 and sum(map(bool, fields)) >= max(min(2, len(fields)), filled / 2)

    start = next((at for at, (_, fields) in enumerate(rows) if is_header(fields)), 0)
    if (
        start + 1 < len(rows)
        and len(rows[start][1]) < width == 2
        and rows[start + 1][1][0].lower() in ("", "cell", "sample", "id")
    ):
        start += 1
    (line, header), body = rows[start], rows[start + 1 :]
    if len(header) == width - 1:  # R writes no name over the row names.
        header = ["", *header]
    header = header[:width] if not any(header[width:]) else header
    for number, fields in [(line, header), *body]:
        if len(fields) < width or any(fields[width:]):
            raise file.fault(number, f"{len(fields)} fields where other rows have {width}. The file may be cut off.")
    if not body or (all(map(is_number, header[1:])) and any(re.search("[.,]", name) for name in header[1:])):
        raise file.fault(line, "expected a header of names followed by rows of values. Add a header.")
    return header, [(number, fields[:width]) for number, fields in body]


def _find_genes(tables: Sequence[pd.DataFrame], sheet: pd.DataFrame | None, groupby: str) -> Axis:
    first = tables[0]
    if sheet is not None:
        rows, columns = first.columns.isin(sheet.index).any(), first.index.isin(sheet.index).any()
        if not rows and not columns:
            raise FileFormatError(
                f"The sample sheet names {listing(sheet.index, 3)}, but the table has rows {listing(first.index, 3)} "
                f"and columns {listing(first.columns, 3)}. The sheet's first column must hold the sample names."
            )
    elif groupby in first.index or groupby in first.columns:
        rows, columns = groupby in first.index, groupby in first.columns
    elif len(tables) == 1:
        raise UnknownNameError(
            "row or column of labels (give --samples for a sample sheet) named", groupby, [*first.columns, *first.index]
        )
    else:
        rows, columns = (all(set(each.axes[axis]) == set(first.axes[axis]) for each in tables) for axis in (0, 1))
    if rows == columns:
        raise FileFormatError("Cannot tell whether genes are in rows or in columns. Say so with --genes-in.")
    return "rows" if rows else "columns"


def _split(table: pd.DataFrame, annotations: Sequence[str], name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Separate the values from the annotations of the cells."""
    if not table.columns.is_unique:
        raise FileFormatError(
            f"{name} repeats {listing(table.columns[table.columns.duplicated()].unique())}. Make the gene names unique."
        )
    fields = table.to_numpy()
    is_text = [not any(map(is_number, values)) and not set(values) <= {*_MISSING} for values in fields.T]
    annotating = table.columns.isin(annotations) | np.array(is_text, bool)
    values = table.loc[:, ~annotating]
    if values.empty:
        raise FileFormatError(f"{name} has no numbers. Check that it is the expression table.")
    if totals := [label for label in (*values.index, *values.columns) if label.lower() in ("total", "sum")]:
        raise FileFormatError(f"{name} has a row or column {totals[0]!r}, which is no gene or cell. Remove it.")
    numbers = pd.DataFrame(_numbers(values, name), columns=values.columns.rename(None))
    return numbers, table.loc[:, annotating].rename_axis(index=None, columns=None)


def _numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    codes, distinct = pd.factorize(table.to_numpy().ravel())

    def refuse(field: str, problem: str) -> FileFormatError:
        row, column = divmod(int(np.argmax(codes == list(distinct).index(field))), table.shape[1])
        return FileFormatError(
            f"{name}: {field!r}, for cell {table.index[row]!r} and gene {table.columns[column]!r}, {problem}"
        )

    for field in distinct:
        if not is_number(field):
            raise refuse(
                field, "is not a finite number. Fill it in, or write it without thousands separators or units."
            )
    with_comma, with_point = ([field for field in distinct if mark in field] for mark in ",.")
    if with_comma and with_point:
        raise refuse(
            with_comma[0],
            f"has a comma, while {with_point[0]!r} has a point. Use one decimal mark, and no thousands separator.",
        )
    marked = with_comma or with_point
    if (
        marked
        and all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", field) for field in marked)
        and (with_comma or len(marked) < len(distinct))
    ):
        raise refuse(
            marked[0],
            "may have a decimal mark or a thousands separator. Save without separators, "
            "or with another number of decimals.",
        )
    return np.array([float(field.replace(",", ".")) for field in distinct])[codes].reshape(table.shape)


def _join_sheet(obs: pd.DataFrame, sheet: pd.DataFrame) -> pd.DataFrame:
    for names, problem in (
        (sheet.index[sheet.index.duplicated()], "repeats"),
        (sheet.columns[sheet.columns.duplicated()], "repeats"),
        (obs.index.difference(sheet.index), "lacks"),
    ):
        if len(names):
            raise FileFormatError(f"The sample sheet {problem} {listing(names)}. Give it one row for each sample.")
    return obs.assign(**{name: values.loc[obs.index].to_numpy() for name, values in sheet.items()})


def _group_names(paths: Sequence[Path]) -> list[str]:
    names = [Path(path.name.removesuffix(".gz")).stem for path in paths]
    if len(set(names)) < len(names):
        raise ValueError(f"Each table's name is its group, but names repeat among {listing(names)}. Rename the files.")
    return names
