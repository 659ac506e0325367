"""Assign cells to groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.annotations import column, group_name
from .._utils.arguments import as_list
from .._utils.messages import UnknownNameError, listing, warn
from .._utils.slices import order_by
from ..core.constants import CELLS_PER_WINDOW, WINDOWS
from ..core.moments.residuals import without_gaps
from .selection import Selection

_MOST_NUMERIC_LEVELS = 30


@dataclass(frozen=True)
class Grouping:
    """Group names, and each cell's group as an index into them, or -1 for a cell that is not used."""

    names: list[str]
    codes: np.ndarray
    #: Groups that are too small, with their sizes.
    left_out: dict[str, int] = field(default_factory=dict)
    n_unlabelled: int = 0
    n_empty: int = 0
    #: Each cell's time, if the groups are windows along one.
    times: np.ndarray | None = None

    @classmethod
    def read(cls, adata: AnnData, selection: Selection) -> Grouping:
        """Read the labels and keep the groups that were asked for and are large enough."""
        found = cls.labelled(adata, selection)
        pools = pooled_labels(selection.groups if selection.groups is not None else found.names)
        for label in pools:
            if label not in found.names:
                raise UnknownNameError("group", label, found.names)
        wanted = list(dict.fromkeys(pools.values()))
        codes = _recode(found.codes, [pools.get(name, "") for name in found.names], wanted)
        grouping = cls(wanted, codes, n_unlabelled=int((found.codes < 0).sum()), times=found.times)
        return grouping.without(np.zeros(len(codes), bool), selection.min_cells)

    @classmethod
    def labelled(cls, adata: AnnData, selection: Selection) -> Grouping:
        """Take every label of `groupby`, or every combination of them, as a group."""
        if selection.groupby is None:
            return cls(["all"], np.zeros(adata.n_obs, np.intp))
        names = selection.groupby if isinstance(selection.groupby, list) else [selection.groupby]
        columns = [column(adata.obs, name, "obs") for name in names]
        if len(columns) == 1 and (selection.n_windows or _is_time(columns[0], selection.min_cells)):
            return cls.windows(columns[0], selection)
        if selection.n_windows:
            raise ValueError("n_windows cuts one column of numbers, but groupby names several. Name just that one.")
        for labels in columns:
            _refuse_continuous(labels, selection.min_cells)
        return cls.crossed([cls.of(labels) for labels in columns])

    @classmethod
    def windows(cls, values: pd.Series, selection: Selection) -> Grouping:
        """Cut a time into windows with equal numbers of cells. Cells of the same time stay together."""
        if not pd.api.types.is_numeric_dtype(values):
            raise ValueError(
                f"n_windows cuts a column of numbers, but obs[{values.name!r}] holds labels. Leave it unset."
            )
        times = values.to_numpy(np.float64, na_value=np.nan)
        times = np.where(known := np.isfinite(times), times, np.nan)  # Scanpy gives cells off the lineage infinity.
        n_cells, codes = int(known.sum()), np.full(len(times), -1)
        usual = np.clip(n_cells // CELLS_PER_WINDOW, *WINDOWS)
        n_windows = selection.n_windows or max(min(usual, n_cells // selection.min_cells), 1)
        ranks = pd.Series(times[known]).rank().to_numpy() - 0.5
        codes[known] = without_gaps((ranks * n_windows / max(n_cells, 1)).astype(np.intp))
        return cls([f"window {at + 1}" for at in range(codes.max() + 1)], codes, times=times)

    @classmethod
    def of(cls, labels: pd.Series) -> Grouping:
        """Take each label that occurs as a group. Cells with a missing or blank one are not used."""
        categories = pd.Categorical(labels)
        # Pandas would sort the cells to find the unused categories.
        occurs = np.bincount(categories.codes.astype(np.intp) + 1, minlength=len(categories.categories) + 1)[1:] > 0
        names = [group_name(label) for label in categories.categories]
        occurring = list(compress(names, occurs))
        if len(set(occurring)) < len(occurring):
            raise ValueError(f"obs[{labels.name!r}] mixes labels that read alike, such as 1 and '1'. Use one type.")
        labelled = [name for name in occurring if name.strip()]
        return cls(labelled, _recode(categories.codes, names, labelled))

    @classmethod
    def crossed(cls, parts: Sequence[Grouping]) -> Grouping:
        """Take each combination of groups that occurs."""
        if len(parts) == 1:
            return parts[0]
        table = np.array([part.codes for part in parts])
        labelled, codes = (table >= 0).all(axis=0), np.full(table.shape[1], -1)
        codes[labelled], combinations = pd.MultiIndex.from_arrays(table[:, labelled]).factorize(sort=True)
        labels = [[part.names[code] for part, code in zip(parts, each, strict=True)] for each in combinations]
        names = ["_".join(each) for each in labels]
        return cls(names if len(set(names)) == len(names) else [repr(tuple(each)) for each in labels], codes)

    @cached_property
    def cells(self) -> np.ndarray:
        """The rows of the cells in use."""
        return np.flatnonzero(self.codes >= 0)

    @cached_property
    def sizes(self) -> list[int]:
        """The number of cells in each group."""
        return np.bincount(self.codes + 1, minlength=len(self.names) + 1)[1:].tolist()

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The rows of each group's cells."""
        return np.split(self.cells[order_by(self.codes[self.cells])], np.cumsum(self.sizes)[:-1])

    def among(self, cells: np.ndarray) -> Grouping:
        """Keep these cells, and the groups that have any of them."""
        codes = np.full(len(self.codes), -1)
        codes[cells] = self.codes[cells]
        kept = [name for name, size in zip(self.names, Grouping(self.names, codes).sizes, strict=True) if size]
        return replace(self, names=kept, codes=_recode(codes, self.names, kept))

    def without(self, marked: np.ndarray, min_cells: int, *, empty: bool = True) -> Grouping:
        """Leave out some cells, by default for having no counts, and then the groups that are too small."""
        codes = np.where(marked, -1, self.codes)
        sizes = dict(zip(self.names, Grouping(self.names, codes).sizes, strict=True))
        kept = [name for name, size in sizes.items() if size >= min_cells]
        n_empty = self.n_empty + empty * int((marked & (self.codes >= 0)).sum())
        if not kept:
            raise ValueError(
                f"No group has min_cells={min_cells} cells{' with counts' if n_empty else ''}; the largest of "
                f"{len(sizes):,} has {max(sizes.values(), default=0)}. Lower min_cells, or use coarser groups."
            )
        left_out = self.left_out | {name: size for name, size in sizes.items() if size < min_cells}
        return Grouping(kept, _recode(codes, self.names, kept), left_out, self.n_unlabelled, n_empty, self.times)

    def warn_of_losses(self, min_cells: int) -> None:
        """Name everything that was left out, in one warning."""
        losses = []
        if self.left_out:
            small = ", ".join(f"{name!r} ({size})" for name, size in self.left_out.items())
            losses.append(f"groups with under min_cells={min_cells} cells: {small}")
        if self.n_unlabelled:
            losses.append(f"{self.n_unlabelled:,} cells with a missing label")
        if self.n_empty:
            losses.append(f"{self.n_empty:,} cells with no counts")
        if losses:
            warn(f"Left out {'; '.join(losses)}.")


def pooled_labels(groups: object) -> dict[str, str]:
    """Give the name of the group that each label goes to, from a list of labels or a mapping that pools them."""
    if not isinstance(groups, Mapping):
        return {name: name for name in map(group_name, as_list(groups))}
    pools: dict[str, str] = {}
    for pool, labels in groups.items():
        if not (name := group_name(pool)).strip() or not as_list(labels):
            raise ValueError(f"Each entry of groups needs a name and at least one label, which {pool!r} lacks.")
        for label in map(group_name, as_list(labels)):
            if pools.setdefault(label, name) != name:
                raise ValueError(f"groups puts {label!r} in both {pools[label]!r} and {name!r}. Keep it in one.")
    return pools


def _recode(codes: np.ndarray, old_names: list[str], new_names: list[str]) -> np.ndarray:
    return np.append(pd.Index(new_names, dtype=object).get_indexer(old_names), -1)[codes]


def _has_many_numbers(labels: pd.Series, min_cells: int) -> bool:
    if not pd.api.types.is_numeric_dtype(labels):
        return False
    sizes = labels.value_counts()
    return len(sizes) > min(_MOST_NUMERIC_LEVELS, len(labels) / 2) and sizes.median() < min_cells


def _is_time(labels: pd.Series, min_cells: int) -> bool:
    """Whole numbers could be many small clusters, unless most of them occur just once or twice, as ranks do."""
    if not _has_many_numbers(labels, min_cells):
        return False
    values = labels.to_numpy(np.float64, na_value=np.nan)
    return bool((values[np.isfinite(values)] % 1).any() or labels.value_counts().median() <= 2)


def _refuse_continuous(labels: pd.Series, min_cells: int) -> None:
    if _has_many_numbers(labels, min_cells):
        raise ValueError(
            f"obs[{labels.name!r}] looks continuous, with {labels.nunique():,} different numbers such as "
            f"{listing(labels.value_counts().index[:3])}. If it is a time, name it alone in groupby and give "
            "n_windows. If it numbers clusters, convert it with astype('category')."
        )
