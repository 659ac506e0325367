"""What GEO's series matrices and curated data sets say of their samples, and the rows of their tables."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._utils.messages import warn
from ..archives import FileFormatError
from ..text import Row, TextFile
from .grid import Grid, Kind, Source

SERIES_STARTS = ("!Series_", "!Sample_", "!series_matrix")


def samples_of_series(rows: Iterator[Row]) -> pd.DataFrame:
    """Read up to the table of values, and give a row to each sample."""
    described, seen, n_samples = defaultdict[str, dict[int, str]](dict), Counter[tuple[str, int]](), 0
    for _, (key, *values) in rows:
        if key == "!series_matrix_table_begin":
            break
        for at, value in enumerate(values if key.startswith("!Sample_") else ()):
            name, colon, rest = value.partition(":")
            # Each sample lists its own characteristics, so one line can mix several.
            name, value = (name, rest) if colon and "characteristics" in key else (key.removeprefix("!Sample_"), value)
            if value := value.strip():
                seen[name, at] += 1
                described[name + f".{seen[name, at] - 1}" * (seen[name, at] > 1)][at] = value
                n_samples = max(n_samples, at + 1)
    return _typed(pd.DataFrame(described).reindex(range(n_samples)))


def series(source: Source, rows: Iterator[Row]) -> tuple[Grid, pd.DataFrame]:
    """Give the values and the samples of a series matrix."""
    samples = samples_of_series(rows)
    empty = (
        "describes samples but holds no values, as is usual for sequencing. Download the supplementary table of counts "
        "from GEO, and pass this file as its samples"
    )
    return _without_gaps(source, Grid.read(source, _until(source, rows, "!series_matrix_table_end", empty)), 1), samples


def data_set(source: Source) -> tuple[Grid, pd.DataFrame, int]:
    """Give the values and the subsets of a GDS file, and the number of columns that describe the probes."""
    rows = source.rows("\t", quoted=False) if isinstance(source, TextFile) else source.rows()
    subsets, titles = list[dict[str, str]](), {}
    for _, (text, *_) in rows:
        key, _, value = (each.strip() for each in text.strip('"').partition("="))
        if key == "!dataset_table_begin":
            break
        if key in ("^SERIES", "^PLATFORM", "^SAMPLE"):
            raise FileFormatError(f"{source.name} is GEO's record of a series or a platform. Give the series matrix.")
        if key == "^SUBSET":
            subsets.append({})
        elif key.startswith("!subset_") and subsets:
            subsets[-1][key.removeprefix("!subset_")] = value
        elif key.startswith("#GSM"):
            titles[key[1:]] = value.removeprefix(f"Value for {key[1:]}:").strip()
    grid = Grid.read(source, _until(source, rows, "!dataset_table_end", "holds no values. Download it again"))
    header, labels = grid[0].text(), defaultdict[str, dict[str, str]](dict)
    is_sample = np.array([name.startswith("GSM") for name in header])
    for subset in subsets:
        for sample in map(str.strip, subset.get("sample_id", "").split(",")):
            own = labels[subset.get("type", "subset")]
            own[sample] = ", ".join(filter(None, [own.get(sample), subset.get("description")]))
    samples = _typed(pd.DataFrame({**labels, "title": titles}).reindex(header[is_sample]).dropna(axis=1, how="all"))
    n_about = int((~is_sample).sum())
    return _without_gaps(source, grid[:, np.argsort(is_sample, kind="stable")], n_about), samples, n_about - 1


def _typed(samples: pd.DataFrame) -> pd.DataFrame:
    text = samples.astype(object).fillna("")
    columns = {
        name: Grid.of([["-"] * len(text), list(values)], len(text))[1].annotation() for name, values in text.items()
    }
    return pd.DataFrame(columns)


def _until(source: Source, rows: Iterator[Row], end: str, if_empty: str) -> Iterator[Row]:
    for count, row in enumerate(rows):
        if row[1][0] == end:
            if count > 1:
                return
            raise FileFormatError(f"{source.name} {if_empty}.")
        yield row
    raise FileFormatError(f"{source.name} lacks the end of its table. It is cut off; download it again.")


def _without_gaps(source: Source, grid: Grid, first_sample: int) -> Grid:
    gaps = np.append(False, (grid[1:, first_sample:].kind() == Kind.MISSING).any(axis=1))
    if gaps.any():
        warn(f"Left out {gaps.sum():,} of the {len(gaps) - 1:,} probes of {source.name}, which have missing values.")
    return grid[~gaps]
