"""Put each cell's place in ``obsm["spatial"]``, as x and then y, where scanpy and squidpy expect it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain, product
from pathlib import Path, PurePath
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
from anndata import AnnData
from pyarrow import parquet

from ..._utils.annotations import column, key_of_places, row_names
from ..._utils.messages import listing, logger, warn
from ..archives import FileFormatError
from .grid import Grid, open_table
from .vendors import AXES, PLACES, PlacesLayout, find_columns, joined, plainly

#: No panel of an imaging instrument has more genes, but for those of the whole transcriptome.
_LARGEST_PANEL = 7000
_Path = TypeVar("_Path", bound=PurePath)


def files_beside(matrix: _Path) -> Iterator[tuple[_Path, PlacesLayout]]:
    """Yield where its maker would have put the places of a matrix, which may lie in a folder of its own."""
    for each, layout in product((matrix, matrix.parent), PLACES):
        if match := re.search(layout.matrix, each.name):
            prefix = each.name[: match.start()]
            for start, name, end in product((prefix, f"{prefix}spatial/", "spatial/"), layout.files, ("", ".gz")):
                yield each.parent / f"{start}{name}{end}", layout


def add_from_file(adata: AnnData, path: Path, name: str, layout: PlacesLayout) -> None:
    """Match a vendor's table to the cells by their names. Those that it lacks get NaN."""
    try:
        places = (_from_parquet if name.endswith(".parquet") else _from_text)(path, layout)
    except (FileFormatError, pa.ArrowException, OSError) as error:
        warn(f"The cells have no places, since {name} cannot be read as {layout.maker}'s table: {error}")
        return
    places = places[~places.index.duplicated()].reindex(row_names(adata.obs))
    if places.isna().all(axis=None):
        warn(f"The cells have no places, since {name} has none of them, such as {listing(places.index, 3)}.")
        return
    adata.obsm["spatial"] = places.to_numpy(np.float64)
    logger.info("Took the cells' places from %s", name)


def add_from_obs(adata: AnnData) -> None:
    """Take the places from the columns that instruments and other readers give them."""
    names = [name for name in adata.obs.columns if isinstance(name, str)]
    if key_of_places(adata) or (found := axes_among(names)) is None:
        return
    columns = [column(adata.obs, names[at], "obs") for at in found]
    if not all(map(pd.api.types.is_numeric_dtype, columns)):
        return
    places, used = (
        np.column_stack([each.to_numpy(np.float64, na_value=np.nan) for each in columns]),
        listing(names[at] for at in found),
    )
    # People call the axes of a UMAP x and y too. Those straddle zero, and come with all genes.
    if len(names[found[0]]) == 1 and ((places[:, :2] < 0).any() or adata.n_vars > _LARGEST_PANEL):
        logger.warning("If %s in obs are places in a tissue, and no embedding, put them in obsm['spatial'].", used)
        return
    adata.obsm["spatial"] = places
    logger.warning("Took the cells' places in the tissue from %s in obs.", used)


def axes_among(names: list[str]) -> list[int] | None:
    """Give the columns of the best coordinates, if there are any."""
    plain = list(map(plainly, names))
    return next(filter(None, (find_columns(each, plain) for each in AXES)), None)


def _from_text(path: Path, layout: PlacesLayout) -> pd.DataFrame:
    source = open_table(path, None)
    rows = source.rows()
    line, fields = first = next(rows, (1, [""]))
    unheaded = len(fields) == len(layout.header) and fields[1].isdecimal()
    grid = Grid.read(source, chain([(line, list(layout.header))] * unheaded, [first], rows))
    names, axes = _columns(grid[0].text().tolist(), layout)
    return pd.DataFrame(grid.numbers[grid.codes[1:, axes]], joined(*grid[1:, names].text().T))


def _from_parquet(path: Path, layout: PlacesLayout) -> pd.DataFrame:
    with parquet.ParquetFile(path) as file:
        header = file.schema_arrow.names
        names, *axes = file.read([header[at] for at in chain(*_columns(header, layout))]).columns
    return pd.DataFrame(np.column_stack(axes), names.cast(pa.string()).to_numpy())


def _columns(header: list[str], layout: PlacesLayout) -> tuple[list[int], list[int]]:
    """Give those that name a cell, and those of its place."""
    order = sorted(range(len(header)), key=header.__getitem__)  # CosMx's cell_ID sorts before its newer cell_id.
    names, axes = find_columns(layout.names, [plainly(header[at]) for at in order]), axes_among(header)
    if not (names and axes):
        raise FileFormatError(f"Its columns {listing(header)} lack the names of the cells, or their coordinates.")
    return [order[at] for at in names], axes
