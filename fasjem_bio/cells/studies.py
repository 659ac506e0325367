"""Read all the traits of a comparison, so that those with the same replicates share one reading of the cells."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.annotations import column, group_name
from .._utils.arguments import as_list
from .._utils.messages import UnknownNameError, listing, warn
from ..core.constants import CELLS_OF_A_SAMPLE
from ..core.values.covariates import Covariates, crossed
from .bulk import sign_of_cells
from .covariates import is_number, read_covariates
from .grouping import Grouping
from .obs import Obs
from .replicates import Question
from .samples import Samples
from .search import matrices_to_try
from .selection import Selection
from .study import Study


class Sampling(NamedTuple):
    """One way to gather cells into replicates."""

    #: Each cell's replicate, or -1.
    codes: np.ndarray
    #: By the number of each study that uses it, the replicates that are its samples.
    places: dict[int, np.ndarray]


@dataclass(frozen=True)
class Studies:
    """A study for each trait."""

    each: list[Study]
    obs: Obs
    #: With the `min_cells` that applies to these rows.
    selection: Selection
    #: Why the rows look like cells. It is empty if they are samples.
    sign_of_cells: str

    @classmethod
    def read(cls, adata: AnnData, selection: Selection, design: Mapping[str, Any]) -> Studies:
        """`design` has the keywords of :func:`fasjem_bio.compare` that describe one."""
        traits, interaction, sample = (
            list(dict.fromkeys(as_list(design["condition"]))),
            design["interaction"],
            design["sample"],
        )
        _check_names(traits, interaction, sample)
        factors = [*traits, *as_list(interaction)]
        sign = sign_of_cells_in(adata, selection, sample, factors)
        if not sign and selection.min_cells == Selection.min_cells:
            selection = replace(selection, min_cells=1)  # The default counts cells.
        obs = Obs.read(adata, selection, factors)
        references, studies = _references(adata, design["reference"], traits, factors), []
        for trait in traits:
            values = column(adata.obs, trait, "obs")
            is_trend = trait not in references and is_number(values) and values.iloc[obs.grouping.cells].nunique() > 2
            # Among several traits, one may serve as a covariate of the others.
            covariates = [
                name
                for name in as_list(design["covariates"])
                if name != interaction and (len(traits) == 1 or name != trait)
            ]
            settings = covariates, references, bool(selection.technical), is_trend, sign
            studies.append(Study.read(adata, obs, Question(trait, interaction, sample, design["paired"], *settings)))
        if (found := cls(studies, obs, selection, sign)).n_unlabelled:
            lacking = dict.fromkeys(name for study in studies for name in study.units.n_missing)
            rows = "cells" if sign else "rows"
            warn(f"Left out {found.n_unlabelled:,} {rows} with a missing label in {listing(lacking)}.")
        return found

    @property
    def least_cells(self) -> int:
        """The rows that a replicate needs in a group."""
        return CELLS_OF_A_SAMPLE if self.sign_of_cells else 1

    @cached_property
    def cells(self) -> np.ndarray:
        """The cells that any study uses."""
        return np.flatnonzero(np.any([each.codes >= 0 for each in self.samplings], axis=0))

    @property
    def n_unlabelled(self) -> int:
        """The number of the other cells of the groups."""
        return len(self.obs.grouping.cells) - len(self.cells)

    @cached_property
    def samplings(self) -> list[Sampling]:
        """As few as serve all studies. One that lacks some samples needs none of its own."""
        found: list[Sampling] = []
        for number, study in enumerate(self.each):
            samples = study.units.samples
            for at, earlier in enumerate(found):
                if joined := _joined(earlier, samples, number):
                    found[at] = joined
                    break
            else:
                found.append(Sampling(samples.codes, {number: np.arange(len(samples.names))}))
        return found

    @cached_property
    def starts(self) -> np.ndarray:
        """Where the replicates of each sampling start among those of all, and then their number."""
        return np.cumsum([0, *(each.codes.max() + 1 for each in self.samplings)])

    @cached_property
    def effects(self) -> pd.DataFrame:
        """The effects of all studies, each with the number of its ``study`` and the name of its ``level``."""
        table = pd.concat([each.effects.assign(study=at) for at, each in enumerate(self.each)], ignore_index=True)
        names = table["value"] if len(self.each) == 1 else table["trait"] + ": " + table["value"]
        names = names.where(table["value"] != "", table["trait"])
        return table.assign(level=names + " in " + table["within"] if names.duplicated().any() else names)

    def samples(self) -> pd.DataFrame:
        """List the samples of each ``trait``, with their ``place`` among the replicates of all samplings."""
        starts = zip(self.samplings, self.starts, strict=False)
        places = {number: start + each for sampling, start in starts for number, each in sampling.places.items()}
        tables = (
            each.table.assign(trait=each.question.condition, place=places[at]) for at, each in enumerate(self.each)
        )
        return pd.concat(tables, ignore_index=True)

    def covariates(self, adata: AnnData, *, with_samples: bool) -> Covariates:
        """Give the covariates of cells, and perhaps a level for each library among them."""
        found = read_covariates(adata, _distinct(each.cell_covariates for each in self.each), self.cells)
        if not with_samples:
            return found
        codes = (
            each.units.samples.codes if each.units.libraries is None else each.units.libraries for each in self.each
        )
        return replace(
            found,
            factors={self.each[0].units.sample or "": reduce(crossed, (each + 1 for each in codes)), **found.factors},
        )

    @property
    def decisions(self) -> list[str]:
        """Say what was decided about the designs, and for which traits if not for all."""
        traits: dict[str, list[str]] = {}
        for study in self.each:
            for line in study.decisions:
                traits.setdefault(line, []).append(study.question.condition)
        lines = [line + f", for {listing(names)}" * (len(names) < len(self.each)) for line, names in traits.items()]
        if lacking := [
            each.question.condition for each in self.each if len(each.units.samples.cells) < len(self.cells)
        ]:
            lines.append(f"Samples that lack a value of {listing(lacking)} are left out for that trait alone")
        return lines

    @property
    def params(self) -> dict[str, Any]:
        """Describe the design. What differs between the traits is None."""

        def common(values: Iterable[str | None]) -> str | None:
            return distinct.pop() if len(distinct := set(values)) == 1 else None

        traits, of_samples = (
            [each.question.condition for each in self.each],
            _distinct(each.sample_covariates for each in self.each),
        )
        return {
            "condition": traits if len(traits) > 1 else traits[0],
            "reference": common(each.levels[0] if each.levels else None for each in self.each),
            "interaction": self.each[0].question.interaction,
            "sample": common(each.units.sample for each in self.each),
            "paired": common(each.units.paired for each in self.each),
            "covariates": _distinct([*(each.cell_covariates for each in self.each), of_samples]),
            "sample_covariates": of_samples,
            "n_cells_without_design": self.n_unlabelled,
            "rows_are_samples": not self.sign_of_cells,
        }


def _distinct(lists: Iterable[Sequence[str]]) -> list[str]:
    return list(dict.fromkeys(name for names in lists for name in names))


def _check_names(traits: list[str], interaction: object, sample: object) -> None:
    if not isinstance(sample, str):
        raise TypeError(
            f"compare needs one column of samples, or 'auto', not {sample!r}. Single cells are no replicates."
        )
    if not traits or not all(isinstance(name, str) for name in traits):
        raise TypeError("condition is the name of a column of obs, or a list of at least one such name.")
    if not isinstance(interaction, str | None):
        raise TypeError(f"interaction is the name of one column of obs, not {interaction!r}.")
    if interaction in traits:
        raise ValueError(
            f"{interaction!r} is both a condition and the interaction. An interaction needs a second column."
        )


def sign_of_cells_in(adata: AnnData, selection: Selection, sample: str, factors: list[str]) -> str:
    """Say why the selected rows look like cells, or give an empty string if each is a sample."""
    grouping, named = Grouping.labelled(adata, selection), [] if sample == "auto" else [sample]
    if not len(cells := grouping.cells):
        return "none has a group"
    samples = Samples.read(adata, named, cells)
    return sign_of_cells(
        adata, samples, grouping.codes, lambda: matrices_to_try(adata, selection, cells)[0].sample(cells)[0], factors
    )


def _references(adata: AnnData, reference: object, traits: list[str], factors: list[str]) -> dict[str, object]:
    """Give a plain reference to the one trait or, of several, to those that have it as a label."""
    if isinstance(reference, Mapping):
        if unknown := [name for name in reference if name not in factors]:
            raise UnknownNameError("condition or interaction named", unknown[0], factors)
        return dict(reference)
    if reference is None or len(traits) == 1:
        return {} if reference is None else {traits[0]: reference}
    columns = {name: column(adata.obs, name, "obs") for name in traits}
    levels = {
        name: Grouping.of(each).names for name, each in columns.items() if not is_number(each) or each.nunique() == 2
    }
    if not (having := [name for name in levels if group_name(reference) in levels[name]]):
        raise UnknownNameError("level of any trait named", reference, _distinct(levels.values()))
    return dict.fromkeys(having, reference)


def _joined(sampling: Sampling, samples: Grouping, number: int) -> Sampling | None:
    """Add a study if each of its samples is either one of the replicates or shares no cell with any."""
    cells, codes, n_earlier = samples.cells, sampling.codes.copy(), sampling.codes.max() + 1
    places = np.full(len(samples.names), -1)
    places[samples.codes[cells]] = codes[cells]
    if (places[samples.codes[cells]] != codes[cells]).any():
        return None
    new = places < 0
    places[new] = n_earlier + np.arange(new.sum())
    codes[cells] = places[samples.codes[cells]]
    if (np.bincount(codes[codes >= 0])[places] != samples.sizes).any():
        return None
    return Sampling(codes, sampling.places | {number: places})
