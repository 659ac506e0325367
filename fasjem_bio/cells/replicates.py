"""Find the replicates of a comparison in ``obs``, so that each donor counts once in each condition or group."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.annotations import column
from .._utils.arguments import as_list
from .._utils.messages import listing, warn
from ..core.constants import PAIRED_DONORS
from ..core.moments.residuals import without_gaps
from ..core.testing.replication import Replication
from ..core.values.covariates import n_levels
from .covariates import is_number
from .grouping import Grouping
from .obs import Obs
from .samples import nested
from .selection import Selection
from .vocabulary import Role, codes_of, labelled_columns, no_replicates, role_of


class Units(NamedTuple):
    """The cells that have all labels, by their replicate, their condition and, if the design is paired, their donor."""

    samples: Grouping
    conditions: Grouping
    blocks: Grouping | None
    #: The columns of the replicates and of the blocks.
    sample: str
    paired: str | None
    #: Each cell's library, where a replicate has several.
    libraries: np.ndarray | None
    #: What was decided, in words.
    decisions: list[str]


def read_units(adata: AnnData, obs: Obs, condition: str, sample: str, paired: str | None, *, trend: bool) -> Units:
    """`sample` and `paired` may be ``"auto"``. With `trend`, the condition is a number that is tested as such."""
    cells, decisions, named_pairs = obs.grouping.cells, [], None if paired == "auto" else paired
    if sample == "auto":
        sample = _plain_replicates(obs, condition)
        decisions.append(f"The replicates are told apart by {sample!r} in obs")
    names = list(dict.fromkeys([condition, sample, *([] if named_pairs is None else [named_pairs])]))
    labels = {name: Grouping.of(column(adata.obs, name, "obs")) for name in names}
    labels |= {name: _only_replicates(labels[name]) for name in names[1:]}
    missing = {name: each.codes[cells] < 0 for name, each in labels.items()}
    lacking = np.any(list(missing.values()), axis=0)
    if lacking.all():
        raise ValueError(f"No cell has a label in all of {listing(names)}. Fill them in.")
    if lacking.any():
        warn(
            f"Left out {lacking.sum():,} cells with a missing label in {listing(n for n in names if missing[n].any())}."
        )
    cells = cells[~lacking]
    labels = {name: each.among(cells) for name, each in labels.items()}
    given, conditions = labels[sample], labels[condition]
    if named_pairs is not None and (torn := _spanning(given, labels[named_pairs])):
        raise ValueError(
            f"The samples {listing(torn)} have cells of several values of {paired!r}. Name a sample column with one "
            "value for each donor in each condition."
        )

    if named_pairs is None:
        name, donors = _donors(adata, obs, sample, given, conditions)
    else:
        name, donors = named_pairs, labels[named_pairs]
    if paired == "auto":
        is_donor = role_of(name) == Role.DONOR or (name != sample and role_of(name) is None)
        paired = name if is_donor and _is_paired(adata, condition, donors, conditions, trend=trend) else None
        decisions += [f"The samples are paired by {name!r} in obs"] * bool(paired)
    if paired is None and role_of(sample) != Role.DONOR and not decisions and (torn := _spanning(given, conditions)):
        raise ValueError(
            f"The samples {listing(torn)} of obs[{sample!r}] are in more than one condition of {condition!r}. If each "
            f"was measured in several conditions, pass paired={sample!r}. Otherwise name the column of the samples."
        )
    samples = _in_each(given, conditions)
    # An unpaired trend gives each donor the mean of its values, since they hardly differ.
    merged = donors if trend and not paired else _in_each(donors, conditions)
    blocks = donors if paired else None
    if len(merged.names) == len(samples.names):
        return Units(samples, conditions, blocks, sample, paired, None, decisions)
    decisions.append(
        f"The {len(samples.names):,} samples of {sample!r} count as {len(merged.names):,} replicates, since they share "
        f"the levels of {name!r} in obs"
    )
    return Units(merged, conditions, blocks, name, paired, samples.codes, decisions)


def _plain_replicates(obs: Obs, condition: str) -> str:
    cells, columns = obs.grouping.cells, obs.samples.with_roles(Role.LIBRARY, Role.SAMPLE, Role.DONOR)
    columns = {name: each for name, each in columns.items() if name != condition}
    if not columns:
        raise ValueError(
            "No column of obs looks like donors or samples, and single cells are no replicates. Name one with sample=."
        )
    # A sample column has the names that users know, and is counted by its donors all the same.
    donors = [each for each in columns.values() if each.role == Role.DONOR]

    def merit(name: str) -> tuple:
        codes, role = columns[name].codes[cells], columns[name].role
        is_sample = role == Role.SAMPLE and all(nested(codes, each.codes[cells]) for each in donors)
        return columns[name].known[cells].mean() > 0.5, is_sample, role, n_levels(codes)

    return max(columns, key=merit)


def _only_replicates(labels: Grouping) -> Grouping:
    """Take the label from the cells that are only called doublets, unassigned or unknown."""
    none = np.append(no_replicates(pd.Index(labels.names, dtype=object)), True)
    return labels.among(np.flatnonzero(~none[labels.codes]))


def _donors(adata: AnnData, obs: Obs, sample: str, samples: Grouping, conditions: Grouping) -> tuple[str, Grouping]:
    """Find the column of which the samples are parts. A sample that it does not know stands for its own donor."""
    role, cells, best = role_of(sample), samples.cells, (sample, samples)
    least = Role.SAMPLE if role and role < Role.SAMPLE else Role.DONOR
    named = [name for name, each in obs.samples.columns.items() if (each.role or 0) >= least and name != sample]
    for name in [] if role == Role.DONOR else [*named, *_in_the_names(adata, samples, conditions)]:
        found = _only_replicates(Grouping.of(column(adata.obs, name, "obs")))
        codes = np.where(found.codes >= 0, found.codes, len(found.names) + samples.codes)
        # Donors that are numbered anew in each sample, or pooled in it, are no coarser than the samples.
        if len(found.names) > 1 and nested(samples.codes[cells], codes[cells]):
            taken = set(found.names)
            own = [f"{each} ({sample})" if each in taken else each for each in samples.names]
            donors = Grouping([*found.names, *own], codes).among(cells)
            best = (name, donors) if len(donors.names) < len(best[1].names) else best
    return best


def _in_the_names(adata: AnnData, samples: Grouping, conditions: Grouping) -> list[str]:
    """List the columns of no known role whose labels start the samples' names, and number two in each condition."""
    firsts, found = np.array([each[0] for each in samples.members()]), []
    for name, levels in labelled_columns(adata):
        if levels is not None and role_of(name, levels) is None:
            codes, labels = codes_of(adata, name)
            starts = [
                code >= 0 and each.startswith(labels[code])
                for each, code in zip(samples.names, codes[firsts], strict=True)
            ]
            if all(starts) and pd.Series(codes[firsts]).groupby(conditions.codes[firsts]).nunique().min() >= 2:
                found.append(name)
    return found


def _is_paired(adata: AnnData, condition: str, donors: Grouping, conditions: Grouping, *, trend: bool) -> bool:
    """Whether nearly all donors have several conditions and, for a trend, most of it lies within the donors."""
    if len(_spanning(donors, conditions)) < max(PAIRED_DONORS * len(donors.names), 2):
        return False
    if not trend:
        return True
    values = pd.Series(column(adata.obs, condition, "obs").to_numpy(np.float64, na_value=np.nan)[donors.cells])
    return bool(values.groupby(donors.codes[donors.cells]).transform("mean").var() < values.var() / 2)


def _in_each(samples: Grouping, conditions: Grouping) -> Grouping:
    return Grouping.crossed([samples, conditions]) if _spanning(samples, conditions) else samples


def _spanning(samples: Grouping, other: Grouping) -> list[str]:
    cells = samples.cells
    n_values = pd.Series(other.codes[cells]).groupby(samples.codes[cells]).nunique()
    return [samples.names[code] for code in n_values.index[n_values > 1]]


def is_trend(adata: AnnData, condition: str, cells: np.ndarray, reference: object) -> bool:
    """Whether a condition is a number with more than two values, and has no reference."""
    values = column(adata.obs, condition, "obs")
    return reference is None and is_number(values) and len(pd.unique(values.iloc[cells].dropna())) > 2


def replication_of(
    obs: Obs, selection: Selection, members: list[np.ndarray]
) -> tuple[str, np.ndarray, Replication] | None:
    """Give the column of replicates, each cell's replicate and the groups' make-up, if groups are separate samples."""
    samples = obs.samples
    if not selection.finds_samples:
        samples = replace(
            samples,
            columns={name: samples.columns[name] for name in selection.named_samples if name in samples.columns},
        )
    if len(members) < 2 or (found := samples.replicates(np.concatenate(members))) is None:
        return None
    counts = np.array([np.bincount(found.samples[cells], minlength=found.samples.max() + 1) for cells in members])
    donors = np.zeros(counts.shape[1], np.int64)
    donors[found.samples] = found.donors
    replication = Replication(counts[:, counts.any(axis=0)], without_gaps(donors[counts.any(axis=0)]))
    # Where the groups are the samples, the question is about those very samples, unless it is about their conditions.
    roles = (labels.role for name, labels in obs.samples.columns.items() if name in as_list(selection.groupby))
    if (replication.lacks_replicates and Role.CONDITION not in roles) or not replication.has_separate_groups:
        return None
    return found.column, found.donors, replication
