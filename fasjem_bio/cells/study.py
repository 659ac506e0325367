"""Read the samples of a study for one trait, with their covariates, and refuse a design that cannot be tested."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.annotations import column, group_name
from .._utils.messages import UnknownNameError, listing, logger
from ..core.conditions.design import Design, Term
from ..core.conditions.linear import check
from ..core.constants import MANY_LEVELS, SAMPLES_PER_BATCH, SAMPLES_TO_CORRELATE
from ..core.moments.residuals import without_gaps
from ..core.values.covariates import n_levels, standardised
from .covariates import complete_column, covariate_column, is_factor, is_number
from .grouping import Grouping
from .obs import Obs
from .replicates import Question, Units, read_units
from .samples import nested
from .vocabulary import CONTROL_LABEL, Role, matching


@dataclass(frozen=True)
class Study:
    """`table` and `design` have a row for each sample."""

    question: Question
    units: Units
    #: ``sample``, its ``condition`` or for a trend its ``number``, its ``interaction``, and ``paired``.
    table: pd.DataFrame
    design: Design
    #: The levels of the condition and of the interaction, with the reference first. A trend has none.
    levels: list[str]
    interaction_levels: list[str]
    cell_covariates: list[str]
    sample_covariates: list[str]
    #: What was decided about the design, in words.
    decisions: list[str]

    @classmethod
    def read(cls, adata: AnnData, obs: Obs, question: Question) -> Study:
        """Read the design of the cells in use."""
        name, units = question.condition, read_units(adata, obs, question)
        samples, decisions = units.samples, list(units.decisions)
        firsts = np.array([members[0] for members in samples.members])

        def labels(of: Grouping | None) -> np.ndarray | str:
            return "" if of is None else np.array(of.names, object)[of.codes[firsts]]

        columns = {"condition": labels(None if question.is_trend else units.conditions), "number": np.nan}
        columns |= {"interaction": labels(units.interactions), "paired": labels(units.blocks)}
        table = pd.DataFrame({"sample": samples.names, **columns})
        levels, others, modifier = list[str](), list[str](), None
        if question.is_trend:
            values = complete_column(adata, name, samples.cells).iloc[samples.cells].astype(np.float64)
            table["number"] = values.groupby(samples.codes[samples.cells]).mean().to_numpy()
            condition = Term.of_trend(standardised(table["number"].to_numpy()))
        else:
            reference = question.references.get(name)
            if reference is None and (units.are_guides or len(units.conditions.names) > MANY_LEVELS):
                reference = _control(table["condition"], name, required=units.are_guides)
                decisions += [f"The reference is {reference!r}, which looks like the control"] * (reference is not None)
            levels, condition = _levels(table["condition"], units.conditions.names, name, reference)
            _check_replicates(condition, levels, name, units, numeric=is_number(column(adata.obs, name, "obs")))
        if question.interaction is not None and units.interactions is not None:
            reference = question.references.get(question.interaction)
            others, modifier = _levels(table["interaction"], units.interactions.names, question.interaction, reference)

        blocks = np.zeros(len(firsts), np.intp) if units.blocks is None else units.blocks.codes[firsts]
        names = [each for each in question.covariates if each not in (question.sample, units.sample, units.paired)]
        of_cells, of_samples = _sort_covariates(adata, names, samples, firsts)
        design = Design(condition, np.empty((len(firsts), 0)), blocks, modifier)
        study = cls(question, units, table, design, levels, others, of_cells, list(of_samples), decisions)
        study = replace(study, design=study._checked(of_samples))
        for batch, each in obs.samples.with_roles(Role.BATCH).items() if question.find_batches else ():
            if nested(samples.codes[samples.cells], each.codes[samples.cells]):
                study = study._with_batch(batch, each.codes[firsts])
        return study

    @property
    def is_screen(self) -> bool:
        """Whether many levels, or the targets of guides, are set against one control."""
        return self.units.are_guides or len(self.levels) > MANY_LEVELS

    @property
    def effects(self) -> pd.DataFrame:
        """Give a row to each effect, with the levels that it compares. Those of a trend are empty."""
        levels, others = self.levels or ["", ""], self.interaction_levels or ["", ""]
        table = pd.MultiIndex.from_product([levels[1:], others[1:]], names=["value", "within"]).to_frame(index=False)
        return table.assign(
            trait=self.question.condition,
            reference=levels[0],
            within_reference=others[0],
            paired=self.units.paired or "",
        )

    def shortfalls(self, present: np.ndarray, least_cells: int) -> list[str]:
        """Say for each effect why it cannot be tested on these samples, or give an empty string."""
        testable = check(self.design.take(present)).testable[0] if present.any() else self.design.corners[:, 0] < 0
        counts = np.bincount(self.design.arms[present], minlength=self.design.n_arms)
        enough = f" have {least_cells} cells or more" * (least_cells > 1)
        return [
            "" if able else f"too few samples for the design: {self._counted(arms, counts)}{enough}"
            for arms, able in zip(self.design.corners, testable, strict=True)
        ]

    def too_few_to_correlate(self, present: np.ndarray) -> list[str]:
        """Say likewise why correlations across these samples cannot be tested."""
        counts = np.bincount(self.design.arms[present], minlength=self.design.n_arms)
        needed = (
            f"{SAMPLES_TO_CORRELATE} samples on each side" if self.levels else f"{2 * SAMPLES_TO_CORRELATE} samples"
        )
        return [
            f"correlations need {needed}, and there are {self._counted(arms, counts)}"
            * int(counts[arms].min() < SAMPLES_TO_CORRELATE)
            for arms in self.design.corners
        ]

    def _counted(self, arms: np.ndarray, counts: np.ndarray) -> str:
        parts: dict[str, int] = {}
        for arm in arms[::-1]:
            within, level = divmod(int(arm), self.design.condition.n_levels)
            name = f" of {self.levels[level]!r}" if self.levels else ""
            name += f" in {self.interaction_levels[within]!r}" if self.interaction_levels else ""
            parts[name] = parts.get(name, 0) + counts[arm]
        *most, last = (f"{count}{name}" for name, count in parts.items())
        return f"{', '.join(most)} and {last}" if most else last

    def _checked(self, covariates: Mapping[str, np.ndarray]) -> Design:
        """Add the covariates one by one, to name the first that the design cannot bear."""
        design, condition = self.design, self.question.condition
        names = self.effects["value"].replace("", condition).to_numpy(object)
        able = check(design).testable[0]
        # A screen, or a rare level among many, is no reason to refuse the other levels.
        if 2 * able.sum() <= (0 if self.is_screen else len(able)):
            raise ValueError(self._why_untestable(~able, listing(pd.unique(names[~able]))))
        for name, columns in covariates.items():
            found = check(design := design.given(columns))
            if self.is_screen and 2 * found.testable.sum() > able.sum():
                continue
            if (lost := able & ~found.separable[0]).any():
                raise ValueError(
                    f"The covariate {name!r} is confounded with the condition {condition!r}: it tells which samples "
                    f"are {listing(pd.unique(names[lost]))}, so the two effects cannot be separated. Remove it from "
                    "covariates, and read any difference as due to either."
                )
            if (lost := able & ~found.testable[0]).any():
                raise ValueError(
                    f"With the covariate {name!r}, too few samples are left to test {listing(pd.unique(names[lost]))}: "
                    "it is nearly confounded with the condition, or has too many levels. Remove it from covariates."
                )
        return design

    def _why_untestable(self, failing: np.ndarray, names: str) -> str:
        design, condition, paired = self.design, self.question.condition, self.units.paired
        if (interaction := self.question.interaction) is not None:
            if 2 * len(self.interaction_levels) > len(self.table):
                return (
                    f"obs[{interaction!r}] has {len(self.interaction_levels):,} values among {len(self.table):,} "
                    "samples, but an interaction needs levels that several donors share. Cut a number into levels with "
                    "pandas.qcut."
                )
            counts = self._counted(design.corners[failing.argmax()], np.bincount(design.arms, minlength=design.n_arms))
            needed = "two samples in each condition" if self.levels else "three samples with different values"
            needed += f", from two levels of {paired!r} that have several" * bool(paired)
            return (
                f"The design cannot tell whether the effect of {condition!r} differs with {interaction!r}. Each level "
                f"of {interaction!r} needs at least {needed}; there are {counts}. "
                f"Merge or remove the levels that lack them{', or pass paired=None' * bool(paired)}."
            )
        if paired is None:
            return f"There are too few samples to test {names}. A trend needs at least three."
        remedy = f"If each {paired!r} has only one condition, the design is unpaired: pass paired=None."
        if np.bincount(design.blocks).max() > 1 and len(self.levels) > 2:
            remedy = (
                "If the levels combine two factors, such as visit and response, name the one that changes within "
                f"each {paired!r} as the condition, and the other as interaction."
            )
        return f"Fewer than two values of {paired!r} link {names} with another level of {condition!r}. {remedy}"

    def _with_batch(self, name: str, codes: np.ndarray) -> Study:
        """Add a batch that tells the design something new, and leaves every effect testable."""
        if SAMPLES_PER_BATCH * n_levels(codes) > len(codes):
            return self
        before, after = check(self.design), check(wider := self.design.given(without_gaps(codes)))
        if (before.testable & ~after.testable).any() or after.dof[0, 0] >= before.dof[0, 0]:
            return self
        decisions = [*self.decisions, f"The test allows for the batches of {name!r} in obs"]
        return replace(self, design=wider, sample_covariates=[*self.sample_covariates, name], decisions=decisions)


def _levels(labels: pd.Series, levels: list[str], name: str, reference: object) -> tuple[list[str], Term]:
    """Put the reference first."""
    first = levels[0] if reference is None else group_name(reference)
    if first not in levels:
        raise UnknownNameError(f"level of {name!r} named", reference, levels)
    levels = [first, *(level for level in levels if level != first)]
    return levels, Term(pd.Index(levels, dtype=object).get_indexer(labels), len(levels))


def _control(labels: pd.Series, name: str, *, required: bool) -> str | None:
    """Find the control among many levels, of which the first is only the first in the alphabet."""
    sizes = labels.value_counts()
    if len(found := sizes.index[matching(sizes.index, CONTROL_LABEL)]):
        return str(found[0])
    if required:
        raise ValueError(
            f"No level of {name!r} looks like the control of a screen. Name it with reference=; those with the most "
            f"guides are {listing(sizes.index[:3])}."
        )
    return None


def _check_replicates(condition: Term, levels: list[str], name: str, units: Units, *, numeric: bool) -> None:
    alone = np.bincount(condition.codes) < 2
    if alone[0] or (alone[1:].all() if units.are_guides else alone[1:].mean() >= 0.5):
        unit = "sample" if units.libraries is None else f"level of {units.sample!r}"
        remedy = "leave reference unset to test a trend, or " * numeric
        if not numeric and pd.to_numeric(pd.Series(levels), errors="coerce").notna().mean() > 0.5:
            remedy = "convert it with pandas.to_numeric to test a trend, or "
        raise ValueError(
            f"There is only one {unit} in {listing(np.array(levels, object)[alone])} of {name!r}, so a difference "
            "cannot be told from the variation between samples. Each level needs at least two samples, and better "
            f"three: {remedy}remove or merge such levels."
        )


def _sort_covariates(
    adata: AnnData, names: list[str], samples: Grouping, firsts: np.ndarray
) -> tuple[list[str], dict[str, np.ndarray]]:
    """Give the covariates that vary within samples, and what the design takes for the others."""
    of_cells, of_samples, cells = [], {}, samples.cells
    for name in dict.fromkeys(names):
        values = covariate_column(adata, name, cells)
        codes = pd.factorize(values)[0]
        if (codes[cells] != codes[firsts][samples.codes[cells]]).any():
            of_cells.append(name)
        elif not is_factor(values.iloc[firsts]):
            of_samples[name] = standardised(values.iloc[firsts].to_numpy(np.float64))[:, None]
            logger.info("Covariate %r measures the samples, and is read as a slope", name)
        else:
            of_samples[name] = without_gaps(codes[firsts])
            logger.info("Covariate %r labels the samples, with %d levels", name, n_levels(of_samples[name]))
    return of_cells, of_samples
