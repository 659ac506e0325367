"""Where the cells lie, which section each is in, and what their neighbours spill into them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from .._utils.annotations import key_of_places
from .._utils.messages import UnknownNameError, listing, many, warn
from ..compute.backends import to_host
from ..compute.entries import entries_of
from ..core.constants import CELLS_FOR_RATES, CELLS_FOR_SHAPE, CELLS_PER_SQUARE, MORAN_NEIGHBORS, OVERLAID
from ..core.moments.residuals import without_gaps
from ..core.places.neighbours import Places
from ..core.places.spillover import sources_of_spill
from ..core.values.covariates import crossed
from ..core.values.preprocessing import Preprocessing, undo_log
from ..matrix.chunks import Chunks
from .grouping import Grouping
from .samples import Samples
from .vocabulary import VIEW_COLUMN, Role, codes_of, labelled_columns


def read_coordinates(adata: AnnData, spatial: str | None) -> tuple[str, np.ndarray] | None:
    """Give the key and the entry of ``obsm``, which ``"auto"`` finds by its name. Rows that lack a place are NaN."""
    if (key := key_of_places(adata) if spatial == "auto" else spatial) is None:
        return None
    if key not in adata.obsm:
        raise UnknownNameError("obsm entry", key, list(adata.obsm))
    return key, _as_coordinates(adata.obsm[key], key)


def _as_coordinates(entry: Any, key: str) -> np.ndarray:
    remedy = "Give two or three columns of numbers, name another entry in spatial, or pass spatial=None."
    if len(entry.shape) != 2 or entry.shape[1] not in (2, 3):
        raise ValueError(f"obsm[{key!r}] has the shape {tuple(entry.shape)}, so it holds no coordinates. {remedy}")
    try:
        values = np.array(to_host(entry.to_memory() if hasattr(entry, "to_memory") else entry), np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"obsm[{key!r}] holds other values than numbers, so no coordinates. {remedy}") from None
    values[~np.isfinite(values).all(axis=1)] = np.nan
    return values


@dataclass(frozen=True)
class Tissue:
    """The places run over all cells. Those that are not in use are `placeless` too."""

    key: str
    places: Places
    placeless: np.ndarray
    #: The columns of ``obs`` that tell the sections apart.
    columns: list[str]

    @classmethod
    def read(cls, adata: AnnData, spatial: str | None, samples: Samples, cells: np.ndarray) -> Tissue | None:
        """Find the coordinates of the cells in use. An entry that was not named counts only if they have some."""
        if (found := read_coordinates(adata, spatial)) is None:
            return None
        (key, coordinates), remedy = found, "Fill them in, select the cells that have them, or pass spatial=None."
        placeless = np.isnan(coordinates[:, 0])
        n_lacking, known = int(placeless[cells].sum()), coordinates[cells[~placeless[cells]]]
        if not (len(known) and np.ptp(known, axis=0).any()):
            if spatial == "auto":
                return None
            raise ValueError(f"The coordinates in obsm[{key!r}] are all missing or all alike. {remedy}")
        if 2 * n_lacking > len(cells):
            raise ValueError(f"{n_lacking:,} of the {len(cells):,} cells lack coordinates in obsm[{key!r}]. {remedy}")
        if n_lacking:
            warn(f"Left out {many(n_lacking, 'cell')} without coordinates in obsm[{key!r}]. {remedy}")
        columns, places = sections_of(adata, coordinates, samples)
        if places.take(cells[~placeless[cells]]).share_of_copies() > OVERLAID / 2:
            warn(
                f"Many cells have the same coordinates in obsm[{key!r}]. If they are from several sections, name the "
                "column of obs that tells those apart in sample, or they are taken for neighbours."
            )
        return cls(key, places, placeless, columns)

    def describe(self, cells: np.ndarray) -> str:
        """Say where the places come from."""
        count = len(np.unique_values(self.places.sections[cells]))
        sections = f", in {count:,} sections by {listing(self.columns)} in obs" * (count > 1)
        return f"Took the cells' places from obsm[{self.key!r}]{sections}"


def sections_of(adata: AnnData, coordinates: np.ndarray, samples: Samples) -> tuple[list[str], Places]:
    """Split the cells by their samples, and by fields of view or the like if those lie on top of each other."""
    columns = {name: each.codes for name, each in samples.columns.items() if (each.role or 0) > Role.TRAIT}
    known, names = ~np.isnan(coordinates[:, 0]), list[str]()
    sections, coordinates = known.astype(np.intp), np.nan_to_num(coordinates)
    views = [name for name, _ in labelled_columns(adata) if VIEW_COLUMN.fullmatch(name) and name not in columns]
    for name in [*columns, *views]:
        codes = columns[name] if name in columns else codes_of(adata, name)[0] + 1
        finer = crossed(sections, codes * known)
        if finer.max() > without_gaps(sections).max() and (
            name in columns or _overlaid(Places.of(coordinates[known], sections[known]), finer[known])
        ):
            sections, names = finer, [*names, name]
    return names, Places.of(coordinates, sections)


def _overlaid(places: Places, labels: np.ndarray) -> bool:
    """Whether nearest cells differ in their labels about as often as any two of a section do."""
    rows = places.sample(CELLS_FOR_SHAPE, CELLS_PER_SQUARE)
    near, labels = places.take(rows).nearest(1), labels[rows]
    alike = np.bincount(labels)[labels] / np.bincount(places.sections[rows])[places.sections[rows]]
    by_chance = np.mean(1 - alike)
    return bool(len(near.cell) and np.mean(labels[near.cell] != labels[near.other]) > OVERLAID * by_chance)


@dataclass(frozen=True)
class Spillover:
    """For each group in use and each gene, the place in `names` of the neighbours that it comes from, or -1."""

    sources: np.ndarray
    names: list[str]

    @classmethod
    def measure(
        cls, tissue: Tissue, groups: Grouping, labels: Grouping, chunks: Chunks, values: Preprocessing
    ) -> Spillover | None:
        """Set the groups against each other, and against the `labels` that are in none, whose cells spill too."""
        if groups.times is not None or not (values.has_expression or values.kind == "intensities"):
            return None
        unused = np.append(np.bincount(labels.codes[groups.cells], minlength=len(labels.names)) == 0, False)
        names = [*groups.names, *np.array(labels.names, object)[unused[:-1]]]
        codes = np.where(unused[labels.codes], len(groups.names) + unused.cumsum()[labels.codes] - 1, groups.codes)
        codes[tissue.placeless] = -1
        if len(names) < 2:
            return None
        members = Grouping(names, codes).members
        cells = np.sort(np.concatenate([rows[tissue.places.take(rows).sample(CELLS_FOR_RATES)] for rows in members]))
        base = values.log_base or (math.e if values.kind == "log-normalised" else None)
        sums = np.zeros((2, len(names), chunks.shape[1]))
        jobs = [(chunk, rows, codes[each], base) for chunk, rows, each in chunks.holding(cells)]
        for present, part in chunks.runner.map(_sum_by_group, jobs, label="Measuring spill-over"):
            sums[:, present] += part
        near, touching = tissue.places.take(cells).nearest(MORAN_NEIGHBORS), np.zeros((len(names),) * 2, bool)
        touching[codes[cells][near.cell], codes[cells][near.other]] = True
        return cls(sources_of_spill(sums[0], sums[1], touching | touching.T)[: len(groups.names)], names)

    def describe(self, columns: np.ndarray) -> Iterator[str]:
        """Say how many of these genes it concerns."""
        if count := int((self.sources[:, columns] >= 0).any(axis=0).sum()):
            yield f"Silenced {many(count, 'gene')} in the groups that have them only from neighbouring cells"


def _sum_by_group(chunk: Any, rows: np.ndarray, codes: np.ndarray, base: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Give the groups that are present, their expression, and how many of their cells have each gene."""
    entries, present, codes = entries_of(chunk, rows), np.unique(codes), without_gaps(codes)
    # The cells that are not in use were never checked.
    values = undo_log(entries.xp.where(entries.values > 0, entries.values, 0).astype(np.float64), base)
    return present, np.array(
        [to_host(entries.sum_by_group(each, codes, len(present))) for each in (values, values > 0)]
    )
