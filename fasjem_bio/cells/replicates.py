"""Find the replicates of a comparison in ``obs``, so that each donor counts once in each condition or group."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.annotations import column
from .._utils.arguments import as_list
from .._utils.messages import listing
from ..core.constants import CARRYING_CELLS, PAIRED_DONORS
from ..core.moments.residuals import without_gaps
from ..core.testing.replication import Replication
from ..core.values.covariates import n_levels
from .grouping import Grouping
from .obs import Obs
from .samples import nested
from .selection import Selection
from .vocabulary import GUIDE_COLUMN, Role, codes_of, labelled_columns, no_replicates, numbers_replicates, role_of


class Question(NamedTuple):
    """What is asked about one trait. The first fields are documented with :func:`fasjem_bio.compare`."""

    condition: str
    interaction: str | None
    sample: str
    paired: str | None
    covariates: list[str]
    #: By column, the level that was named as its reference.
    references: Mapping[str, object]
    find_batches: bool
    #: Whether the condition is a number that is tested as such.
    is_trend: bool
    #: Why the rows look like cells. It is empty if they are samples.
    sign_of_cells: str

    @property
    def factors(self) -> list[str]:
        """The condition and any interaction."""
        return [self.condition, *as_list(self.interaction)]


class Units(NamedTuple):
    """The cells that have all labels, by their replicate, their condition and, if the design is paired, their donor."""

    samples: Grouping
    conditions: Grouping
    interactions: Grouping | None
    blocks: Grouping | None
    #: The columns of the replicates, or None if they are the rows, and of the blocks.
    sample: str | None
    paired: str | None
    #: Each cell's library, where a replicate has several.
    libraries: np.ndarray | None
    #: What was decided, in words.
    decisions: list[str]
    #: By column, how many cells were left out for lacking its label.
    n_missing: dict[str, int]

    @property
    def are_guides(self) -> bool:
        """Whether the replicates are the guides of a screen."""
        return bool(GUIDE_COLUMN.search(self.sample or ""))


def read_units(adata: AnnData, obs: Obs, question: Question) -> Units:
    """Find the replicates and the blocks, where the question leaves them open."""
    condition, paired, trend, factors = question.condition, question.paired, question.is_trend, question.factors
    named_pairs, sample = None if paired == "auto" else paired, _replicates_column(adata, obs, question)
    labels, n_missing = _labels(adata, obs.grouping.cells, factors, [*as_list(sample), *as_list(named_pairs)])
    arms = Grouping.crossed([labels[name] for name in factors])
    given = _rows(adata).among(arms.cells) if sample is None else labels[sample]
    decisions = [f"The replicates are told apart by {sample!r} in obs"] * (question.sample == "auto" and bool(sample))
    decisions += ["Each row is a sample, and no single cell"] * (not question.sign_of_cells)
    if named_pairs is not None and (torn := _spanning(given, labels[named_pairs])):
        raise ValueError(
            f"The samples {listing(torn)} have cells of several values of {paired!r}. Name a sample column with one "
            "value for each donor in each condition."
        )

    if named_pairs is None:
        name, donors = _donors(adata, obs, sample, given, arms, factors)
    else:
        name, donors = named_pairs, labels[named_pairs]
    if paired == "auto":
        role = role_of(name or "")
        is_donor = role == Role.DONOR or (name != sample and (role is None or sample is None))
        is_paired = is_donor and _is_paired(donors, arms, _numbers(adata, condition) if trend else None)
        paired = name if is_paired else None
        decisions += [f"The samples are paired by {name!r} in obs"] * bool(paired)
    for factor in (
        factors if paired is None and question.sample != "auto" and role_of(sample or "") != Role.DONOR else ()
    ):
        if torn := _spanning(given, labels[factor]):
            raise ValueError(
                f"The samples {listing(torn)} of obs[{sample!r}] are in more than one condition of {factor!r}. If each "
                f"was measured in several conditions, pass paired={sample!r}. Otherwise name the column of the samples."
            )
    samples = _in_each(given, arms)
    # An unpaired trend gives each donor the mean of its values, since they hardly differ.
    apart = [labels[factor] for factor in factors[int(trend and not paired) :]]
    merged = _in_each(donors, Grouping.crossed(apart)) if apart else donors
    design = labels[condition], labels.get(question.interaction or ""), donors if paired else None
    if len(merged.names) == len(samples.names):
        return Units(samples, *design, sample, paired, None, decisions, n_missing)
    parts = "rows" if sample is None else f"samples of {sample!r}"
    decisions.append(
        f"The {len(samples.names):,} {parts} count as {len(merged.names):,} replicates, since they share "
        f"the levels of {name!r} in obs"
    )
    return Units(merged, *design, name, paired, samples.codes, decisions, n_missing)


def _labels(
    adata: AnnData, cells: np.ndarray, factors: list[str], replicates: list[str]
) -> tuple[dict[str, Grouping], dict[str, int]]:
    """Read these columns for the cells that have all of them, and count the cells that lack each."""
    labels = {name: Grouping.of(column(adata.obs, name, "obs")) for name in dict.fromkeys([*factors, *replicates])}
    labels |= {name: _only_replicates(each) for name, each in labels.items() if name not in factors}
    missing = {name: each.codes[cells] < 0 for name, each in labels.items()}
    if (lacking := np.any(list(missing.values()), axis=0)).all():
        raise ValueError(f"No cell has a label in all of {listing(labels)}. Fill them in.")
    labels = {name: each.among(cells[~lacking]) for name, each in labels.items()}
    for name in factors:
        if len(labels[name].names) < 2:
            raise ValueError(f"obs[{name!r}] has only the level {listing(labels[name].names)}. A comparison needs two.")
    return labels, {name: int(each.sum()) for name, each in missing.items() if each.any()}


def _rows(adata: AnnData) -> Grouping:
    names = pd.Index(adata.obs_names, dtype=object)
    names = names if names.is_unique else [f"{name} (row {row})" for row, name in enumerate(names)]
    return Grouping(list(names), np.arange(adata.n_obs))


def _replicates_column(adata: AnnData, obs: Obs, question: Question) -> str | None:
    """Give None where the rows are the replicates."""
    if question.sample != "auto":
        return question.sample
    if not question.sign_of_cells:
        return None
    if guides := _guides(adata, obs.grouping.cells, question.condition):
        return guides
    cells, columns = obs.grouping.cells, obs.samples.with_roles(Role.LIBRARY, Role.SAMPLE, Role.DONOR)
    columns = {name: each for name, each in columns.items() if name not in question.factors}
    if not columns:
        raise ValueError(f"No column of obs looks like donors or samples. {no_replicates_in(question.sign_of_cells)}")
    # A sample column has the names that users know, and is counted by its donors all the same.
    donors = [each for each in columns.values() if each.role == Role.DONOR]

    def merit(name: str) -> tuple:
        codes, role = columns[name].codes[cells], columns[name].role
        is_sample = role == Role.SAMPLE and all(nested(codes, each.codes[cells]) for each in donors)
        return columns[name].known[cells].mean() > 0.5, is_sample, role, n_levels(codes)

    return max(columns, key=merit)


def no_replicates_in(sign: str) -> str:
    """Say why rows are not taken for replicates, and what to do."""
    return (
        f"The rows look like single cells, since {sign}, and single cells are no replicates. Name the column of "
        "their samples with sample=. If each row does come from another individual, name those in a column 'donor'."
    )


def _guides(adata: AnnData, cells: np.ndarray, condition: str) -> str | None:
    """Find a column of guides, of which each has one target, and most targets have several."""
    for name, levels in labelled_columns(adata):
        if levels is not None and GUIDE_COLUMN.search(name):
            guides, targets = (codes_of(adata, each)[0][cells] for each in (name, condition))
            guides, targets = (each[(guides >= 0) & (targets >= 0)] for each in (guides, targets))
            if len(guides) and nested(guides, targets) and n_levels(guides) >= 1.5 * n_levels(targets):
                return name
    return None


def _only_replicates(labels: Grouping) -> Grouping:
    """Take the label from the cells that are only called doublets, unassigned or unknown."""
    none = np.append(no_replicates(pd.Index(labels.names, dtype=object)), True)
    return labels.among(np.flatnonzero(~none[labels.codes]))


def _donors(
    adata: AnnData, obs: Obs, sample: str | None, samples: Grouping, arms: Grouping, factors: list[str]
) -> tuple[str | None, Grouping]:
    """Find the column of which the samples are parts. A sample that it does not know stands for its own donor."""
    role, cells, best = Role.LIBRARY if sample is None else role_of(sample), samples.cells, (sample, samples)
    least = Role.SAMPLE if role and role < Role.SAMPLE else Role.DONOR
    named = [name for name, each in obs.samples.columns.items() if (each.role or 0) >= least and name != sample]
    # The names of bulk rows often start with a strain or a genotype, of which there are only a few.
    names = (
        [*named, *_in_the_names(adata, samples, arms, 2 if sample else CARRYING_CELLS)] if role != Role.DONOR else []
    )
    for name in (name for name in names if name not in factors and (sample or not numbers_replicates(name))):
        found = _only_replicates(Grouping.of(column(adata.obs, name, "obs")))
        codes = np.where(found.codes >= 0, found.codes, len(found.names) + samples.codes)
        # Donors that are numbered anew in each sample, or pooled in it, are no coarser than the samples.
        if len(found.names) > 1 and nested(samples.codes[cells], codes[cells]):
            taken = set(found.names)
            own = [f"{each} ({sample or 'row'})" if each in taken else each for each in samples.names]
            donors = Grouping([*found.names, *own], codes).among(cells)
            best = (name, donors) if len(donors.names) < len(best[1].names) else best
    return best


def _in_the_names(adata: AnnData, samples: Grouping, conditions: Grouping, least: int) -> list[str]:
    """List the columns of no known role whose labels start the samples' names, with so many in each condition."""
    firsts, found = np.array([each[0] for each in samples.members]), []
    for name, levels in labelled_columns(adata):
        if levels is not None and role_of(name, levels) is None:
            codes, labels = codes_of(adata, name)
            starts = [
                code >= 0 and each.startswith(labels[code])
                for each, code in zip(samples.names, codes[firsts], strict=True)
            ]
            if all(starts) and pd.Series(codes[firsts]).groupby(conditions.codes[firsts]).nunique().min() >= least:
                found.append(name)
    return found


def _numbers(adata: AnnData, name: str) -> np.ndarray:
    return column(adata.obs, name, "obs").to_numpy(np.float64, na_value=np.nan)


def _is_paired(donors: Grouping, conditions: Grouping, trend: np.ndarray | None) -> bool:
    """Whether nearly all donors have several conditions and, for a trend, most of it lies within the donors."""
    if len(_spanning(donors, conditions)) < max(PAIRED_DONORS * len(donors.names), 2):
        return False
    if trend is None:
        return True
    values = pd.Series(trend[donors.cells])
    return bool(values.groupby(donors.codes[donors.cells]).transform("mean").var() < values.var() / 2)


def _in_each(samples: Grouping, conditions: Grouping) -> Grouping:
    return Grouping.crossed([samples, conditions]) if _spanning(samples, conditions) else samples


def _spanning(samples: Grouping, other: Grouping) -> list[str]:
    cells = samples.cells
    n_values = pd.Series(other.codes[cells]).groupby(samples.codes[cells]).nunique()
    return [samples.names[code] for code in n_values.index[n_values > 1]]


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
