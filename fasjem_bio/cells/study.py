"""Read the samples of a study, their conditions and their covariates, and refuse a design that cannot be tested."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.annotations import column, group_name
from .._utils.arguments import as_list
from .._utils.messages import UnknownNameError, listing, logger
from ..core.conditions.replicates import Design
from ..core.constants import SAMPLES_PER_BATCH
from ..core.moments.residuals import one_hot
from ..core.values.covariates import Covariates, standardised
from .covariates import complete_column, covariate_column, is_factor, is_number, read_covariates
from .grouping import Grouping
from .obs import Obs
from .replicates import Units, is_trend, read_units
from .samples import nested
from .vocabulary import Role


@dataclass(frozen=True)
class Study:
    """`table` and `design` have a row for each sample."""

    #: Each cell's sample, or -1.
    codes: np.ndarray
    #: ``sample``, ``condition`` and, empty unless the design is paired, ``paired``.
    table: pd.DataFrame
    design: Design
    #: The name of each effect: the levels other than the reference or, for a trend, the column.
    levels: list[str]
    #: None for a trend.
    reference: str | None
    cell_covariates: list[str]
    sample_covariates: list[str]
    n_unlabelled: int
    units: Units
    #: The batches that joined the covariates of samples unasked.
    batches: list[str]

    @classmethod
    def read(
        cls,
        adata: AnnData,
        obs: Obs,
        *,
        condition: str,
        sample: str,
        reference: object,
        paired: str | None,
        covariates: Sequence[str] | str | None,
        find_batches: bool,
    ) -> Study:
        """Read the design of the cells in use."""
        trend = is_trend(adata, condition, obs.grouping.cells, reference)
        units = read_units(adata, obs, condition, sample, paired, trend=trend)
        samples, arms, cells, paired = units.samples, units.conditions, units.samples.cells, units.paired
        firsts = np.array([members[0] for members in samples.members()])
        table = pd.DataFrame({"sample": samples.names, "condition": np.array(arms.names, object)[arms.codes[firsts]]})
        blocks = np.zeros(len(firsts), np.intp) if units.blocks is None else units.blocks.codes[firsts]
        table["paired"] = "" if units.blocks is None else np.array(units.blocks.names, object)[blocks]
        if len(arms.names) < 2:
            raise ValueError(f"obs[{condition!r}] has only the level {listing(arms.names)}. A comparison needs two.")
        if trend:
            values = complete_column(adata, condition, cells).iloc[cells].astype(np.float64)
            table["condition"] = values.groupby(samples.codes[cells]).mean().to_numpy()
            baseline, levels, effects = None, [condition], standardised(table["condition"].to_numpy())[:, None]
        else:
            baseline = arms.names[0] if reference is None else group_name(reference)
            if baseline not in arms.names:
                raise UnknownNameError(f"level of {condition!r} named", reference, arms.names)
            _check_replicates(
                table["condition"], condition, units, numeric=is_number(column(adata.obs, condition, "obs"))
            )
            levels = [name for name in arms.names if name != baseline]
            effects = (table["condition"].to_numpy()[:, None] == np.array(levels, object)).astype(np.float64)

        skip = sample, units.sample, paired
        of_cells, of_samples = _sort_covariates(adata, as_list(covariates), samples, firsts, skip)
        design = _checked(Design(effects, np.empty((len(firsts), 0)), blocks), of_samples, levels, condition, paired)
        batches: list[str] = []
        for name, each in obs.samples.with_roles(Role.BATCH).items() if find_batches else ():
            if nested(samples.codes[cells], each.codes[cells]) and (wider := _with_batch(design, each.codes[firsts])):
                design, batches = wider, [*batches, name]
        n_unlabelled = len(obs.grouping.cells) - len(cells)
        return cls(
            samples.codes,
            table,
            design,
            levels,
            baseline,
            of_cells,
            [*of_samples, *batches],
            n_unlabelled,
            units,
            batches,
        )

    @property
    def decisions(self) -> list[str]:
        """Say what was decided about the design."""
        return [
            *self.units.decisions,
            *(f"The test allows for the batches of {name!r} in obs" for name in self.batches),
        ]

    def covariates(self, adata: AnnData, cells: np.ndarray) -> Covariates:
        """Give the covariates of cells, with the sample among them."""
        found, units = read_covariates(adata, self.cell_covariates, cells), self.units
        codes = self.codes if units.libraries is None else units.libraries
        return replace(found, factors={units.sample: codes, **found.factors})

    def shortfalls(self, present: np.ndarray, least_cells: int) -> list[str]:
        """Say for each level why it cannot be tested on these samples, or give an empty string."""
        testable = self.design.take(present).check().testable[0] if present.any() else [False] * len(self.levels)
        conditions = self.table["condition"][present]

        def reason(level: str) -> str:
            counts = f"{present.sum()} have"
            if self.reference is not None:
                counts = " and ".join(f"{(conditions == each).sum()} of {each!r}" for each in (self.reference, level))
                counts += " have"
            return f"too few samples for the design: {counts} {least_cells} cells or more"

        return ["" if able else reason(level) for level, able in zip(self.levels, testable, strict=True)]

    def arms(self) -> list[np.ndarray]:
        """Mark the samples of the reference and of each level; for a trend, its lower and its upper half."""
        effects = self.design.effects > 0
        return [effects.sum(axis=1) == 0, *effects.T]


def _with_batch(design: Design, codes: np.ndarray) -> Design | None:
    """Add a batch that tells the design something new, and leaves every effect testable."""
    columns = one_hot(codes).toarray()[:, 1:]
    wider = replace(design, covariates=np.hstack([design.covariates, columns]))
    before, after = design.check(), wider.check()
    affordable = SAMPLES_PER_BATCH * (columns.shape[1] + 1) <= len(codes)
    return wider if affordable and after.testable.all() and after.dof[0, 0] < before.dof[0, 0] else None


def _check_replicates(conditions: pd.Series, name: str, units: Units, *, numeric: bool) -> None:
    sizes = conditions.value_counts(sort=False)
    if (sizes < 2).any():
        unit = "sample" if units.libraries is None else f"level of {units.sample!r}"
        raise ValueError(
            f"There is only one {unit} in {listing(sizes.index[sizes < 2])} of {name!r}, so a difference cannot be "
            "told from the variation between samples. Each level needs at least two samples, and better three: "
            f"{'leave reference unset to test a trend, or ' * numeric}remove or merge such levels."
        )


def _sort_covariates(
    adata: AnnData, names: list[str], samples: Grouping, firsts: np.ndarray, skip: tuple[str | None, ...]
) -> tuple[list[str], dict[str, np.ndarray]]:
    """Give the covariates that vary within samples, and the columns of the design for the others."""
    of_cells, of_samples, cells = [], {}, samples.cells
    for name in (name for name in dict.fromkeys(names) if name not in skip):
        values = covariate_column(adata, name, cells)
        codes = pd.factorize(values)[0]
        if (codes[cells] != codes[firsts][samples.codes[cells]]).any():
            of_cells.append(name)
        elif not is_factor(values.iloc[firsts]):
            of_samples[name] = standardised(values.iloc[firsts].to_numpy(np.float64))[:, None]
            logger.info("Covariate %r measures the samples, and is read as a slope", name)
        else:
            of_samples[name] = one_hot(codes[firsts]).toarray()[:, 1:]
            logger.info("Covariate %r labels the samples, with %d levels", name, of_samples[name].shape[1] + 1)
    return of_cells, of_samples


def _checked(
    design: Design, covariates: dict[str, np.ndarray], levels: list[str], condition: str, paired: str | None
) -> Design:
    """Add the covariates one by one, to name the first that the design cannot bear."""

    def failing(able: np.ndarray) -> str:
        return listing(np.array(levels, object)[~able[0]])

    if not (found := design.check()).testable.all():
        raise ValueError(
            f"There are too few samples to test {failing(found.testable)}. A trend needs at least three."
            if paired is None
            else f"Fewer than two values of {paired!r} link {failing(found.testable)} with another level of "
            f"{condition!r}. If each {paired!r} has only one condition, the design is unpaired: leave out paired, and "
            f"pass sample={paired!r}."
        )
    for name, columns in covariates.items():
        design = replace(design, covariates=np.hstack([design.covariates, columns]))
        if not (found := design.check()).separable.all():
            raise ValueError(
                f"The covariate {name!r} is confounded with the condition {condition!r}: it tells which samples are "
                f"{failing(found.separable)}, so the two effects cannot be separated. Remove it from covariates, and "
                "read any difference as due to either."
            )
        if not found.testable.all():
            raise ValueError(
                f"With the covariate {name!r}, too few samples are left to test {failing(found.testable)}: it is "
                "nearly confounded with the condition, or has too many levels. Remove it from covariates."
            )
    return design
