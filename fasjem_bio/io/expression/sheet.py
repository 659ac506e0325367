"""A sheet of labels, matched to the cells or samples by name."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._utils.annotations import column, group_name, row_names
from ..._utils.messages import listing, logger, warn
from ..archives import FileFormatError
from .geo import SERIES_STARTS, samples_of_series
from .grid import Grid, Kind, open_table
from .runs import marked_names
from .vendors import TABLES, find_columns, joined, plainly

#: What aligners and counters add to a sample's name.
_FILE_ENDING = re.compile(
    r"(?i)(?:[._-]?(?:aligned|sortedByCoord|sorted|markdup|ReadsPerGene|out)|\.(?:bam|sam|genes|results|counts?|htseq"
    r"|tsv|csv|txt|gz))+$"
)


def _without_file_parts(name: str) -> str:
    return _FILE_ENDING.sub("", re.split(r"[/\\]", name)[-1])


def _as_accession(name: str) -> str:
    return re.sub(r"^(GSM\d+)[\W_].*", r"\1", _without_file_parts(name))


def _as_r_writes(name: str) -> str:
    return re.sub(r"^X(?=\d)", "", re.sub(r"\W", ".", _without_file_parts(name)))


def _without_suffix(name: str) -> str:
    return _as_r_writes(name).removesuffix(".1")


#: Ways to write both sides, the most exact first.
_SPELLINGS: tuple[Callable[[str], str], ...] = (str, _without_file_parts, _as_r_writes, _without_suffix, _as_accession)


class Sheet:
    """Any column may hold the names."""

    def __init__(self, source: Path | pd.DataFrame, encoding: str | None) -> None:
        if isinstance(source, pd.DataFrame):
            self._take(source, "the sample sheet")
        else:
            self._read(source, encoding)
        # CosMx's newer sheets have a cell_id beside the cell_ID, which sorts first.
        headings = sorted(self._keys)
        for layout in (each for each in TABLES if len(each.names) > 1):
            if found := find_columns(layout.names, list(map(plainly, headings))):
                columns = [headings[at] for at in found]
                self._keys[" and ".join(columns)] = joined(*map(self._keys.__getitem__, columns))

    def _take(self, table: pd.DataFrame, name: str) -> None:
        self.name, self._labels = name, table.reset_index(drop=True).rename(columns=str)
        keys = {"": table.index, **self._labels}
        self._keys = {name: np.array(list(map(group_name, values)), object) for name, values in keys.items()}

    def _read(self, source: Path, encoding: str | None) -> None:
        file = open_table(source, encoding)
        if next(file.rows(), (0, [""]))[1][0].startswith(SERIES_STARTS):
            samples = samples_of_series(file.rows())
            self._take(samples.set_axis([""] * len(samples)), file.name)
            return
        grid = Grid.read(file, file.rows())
        header, self.name = pd.Index(grid[0].text()), file.name
        if header.has_duplicates:
            raise FileFormatError(f"{file.name} repeats {listing(header[header.duplicated()])}. Name each column once.")
        self._labels = pd.DataFrame({name: grid[1:, at].annotation() for at, name in enumerate(header)})
        self._keys = {name: grid[1:, at].text() for at, name in enumerate(header)}
        file.warn_if_guessed(grid.words.filter(grid.kinds == Kind.TEXT).to_pylist())

    def n_matched(self, names: np.ndarray) -> int:
        """Count the names that the best column has."""
        return int(self.lists(names).sum())

    def lists(self, names: np.ndarray) -> np.ndarray:
        """Mark the names that the best column has."""
        return self._match(names)[1] >= 0

    def label(self, adata: AnnData) -> AnnData:
        """Add the columns to ``obs``. Cells that the sheet lacks are dropped or, if on disk, stay unlabelled."""
        names = row_names(adata.obs).to_numpy(object)
        key, rows, by = *self._match(names), "name"
        if (rows < 0).any() or len(set(names)) < len(names):
            for each, marked, found in self._by_run(adata, names):
                if len(set(found) - {-1}) > len(set(rows) - {-1}):
                    key, rows, names = each, found, marked
                    adata.obs_names = marked
        # A sheet may describe the samples that a column of obs assigns the cells to.
        for name in adata.obs.columns if rows.max(initial=-1) < 0 or key == "" else ():
            codes, levels = pd.factorize(column(adata.obs, name, "obs"))
            if getattr(levels.dtype, "kind", "O") == "O" or name in self._keys:
                their_key, found = self._match(np.array(list(map(group_name, levels)), object), strict=False)
                if len(set(found) - {-1}) > max(len(set(rows) - {-1}), 1) and len(set(self._keys[their_key])) == len(
                    self._labels
                ):
                    key, rows, by = their_key, np.append(found, -1)[codes], f"obs[{name!r}]"
        if rows.max(initial=-1) < 0:
            raise FileFormatError(
                f"No column of {self.name} has the names of the cells or samples, such as {listing(names, 3)}. Its "
                f"first row is {listing(each[0] for each in self._keys.values() if len(each))}."
            )
        self._check_repeats(key, rows)
        logger.info("Matched the column %r of %s to each cell's %s", key, self.name, by)
        lacking, unused = rows < 0, ~np.isin(self._keys[key], self._keys[key][rows[rows >= 0]])
        if lacking.any() or unused.any():
            warn(
                f"{self.name} has labels for {(~lacking).sum():,} of the {len(rows):,} cells or samples."
                + f" Left out the {lacking.sum():,} that it lacks: {listing(names[lacking], 3)}." * bool(lacking.any())
                + f" {unused.sum():,} of its rows match nothing: {listing(self._keys[key][unused], 3)}."
                * bool(unused.any())
            )
        labels = self._labels.drop(columns="", errors="ignore").reindex(rows).set_axis(names)
        if not isinstance(adata.obs, pd.DataFrame):
            adata.obs = adata.obs.to_memory()
        adata.obs = adata.obs.assign(**{name: values.array for name, values in labels.items()})
        on_disk = adata.isbacked or hasattr(adata.X, "__dask_graph__")
        return adata[~lacking].copy() if lacking.any() and not on_disk else adata

    def _by_run(self, adata: AnnData, names: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Yield each column that may mark barcodes by their run, the names in its spelling, and their rows."""
        by = next((name for name in ("file", "sample") if name in adata.obs.columns), None)
        runs = (
            np.full(len(names), "", object) if by is None else column(adata.obs, by, "obs").to_numpy(str).astype(object)
        )
        of_runs = next((values for values in self._keys.values() if by and set(runs) <= set(values)), None)
        for key, values in list(self._keys.items()):
            if len(set(values)) < len(values):  # Then another column must name the run.
                if of_runs is None or not set(values) & set(names):
                    continue
                key, values = f"{key} and run", self._keys.setdefault(f"{key} and run", joined(of_runs, values))
            if (index := pd.Index(values, dtype=object)).is_unique and (
                marked := marked_names(names, runs, values)
            ) is not None:
                yield key, marked, index.get_indexer(marked)

    def _match(self, names: np.ndarray, *, strict: bool = True) -> tuple[str, np.ndarray]:
        """Give the column that has the most names, and each name's row there, or -1."""
        best: tuple[str, np.ndarray] = "", np.full(len(names), -1)
        most = 0
        for spell in _SPELLINGS:
            ours = pd.Index(list(map(spell, names)), dtype=object)
            if ours.nunique() < len(set(names)) or most == min(len(names), len(self._labels)):
                break
            rivals = []
            for key, values in self._keys.items():
                codes, distinct = pd.factorize(values)
                theirs = pd.Series(
                    np.unique(codes, return_index=True)[1], pd.Index(list(map(spell, distinct)), dtype=object)
                )
                theirs = theirs[theirs.index != ""]
                if theirs.index.is_unique:
                    rivals.append((key, theirs.reindex(ours, fill_value=-1).to_numpy()))
            rivals.sort(key=lambda each: (-(each[1] >= 0).sum(), each[0] == ""))
            if rivals and (count := int((rivals[0][1] >= 0).sum())) > most:
                best, most = rivals[0], count
                others = [
                    key for key, rows in rivals[1:] if key and (rows >= 0).sum() == count and (rows != best[1]).any()
                ]
                if others and strict and count > 1:
                    raise FileFormatError(
                        f"The columns {listing([best[0], *others])} of {self.name} each hold the names, in different "
                        "orders. Remove all but the one that names the samples."
                    )
        return best

    def _check_repeats(self, key: str, rows: np.ndarray) -> None:
        values = pd.Series(self._keys[key])
        distinct = values[~self._labels.drop(columns="", errors="ignore").assign(**{"": values}).duplicated()]
        if len(repeated := distinct[distinct.duplicated() & distinct.isin(values[rows[rows >= 0]])]):
            raise FileFormatError(f"{self.name} repeats {listing(repeated.unique())}. Give it one row for each sample.")
