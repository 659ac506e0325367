"""Choose the samples and the technical measures to allow for, by whether they shift the genes.

A column that only looks like a sample shifts nothing, and so costs nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from .._utils.messages import listing
from .._utils.slices import spans
from ..core.checks import Check
from ..core.constants import CHEAP_LEVELS, LEAST_SHIFT, STRIKING_Z, VARIABLE_GENES
from ..core.testing.shifts import shifts_between
from ..core.values.covariates import Covariates, crossed, n_levels
from ..core.values.stored import StoredCells
from .bulk import sign_of_cells
from .obs import Obs
from .reader import Reader
from .samples import conditions_in, nested
from .vocabulary import Role

#: Real samples show in the most variable genes, which spares a pass over the others.
_FIRST_GENES, _GENES_AT_ONCE = 128, 1024


@dataclass(frozen=True)
class Adjustment:
    """The covariates of the cells, with the names of those that were added to the user's."""

    covariates: Covariates
    samples: list[str] = field(default_factory=list)
    measures: list[str] = field(default_factory=list)
    #: By column, the groups that have too few cells for its levels.
    crowded: Mapping[str, list[str]] = field(default_factory=dict)
    check: Check = Check("samples", "", True, 0.0)  # noqa: RUF009

    def with_samples(self, name: str, obs: Obs) -> Adjustment:
        """Give each level its mean, in the groups that have room for that. Columns that it includes give way."""
        codes, crowded, grouping = obs.samples.columns[name].codes + 1, [], obs.grouping
        for group, cells in zip(grouping.names, grouping.members, strict=True):
            if not self.covariates.have_room_for(codes, cells):
                codes[cells] = 0
                crowded.append(group)
        cells = grouping.cells
        if len(crowded) == len(grouping.names):
            return self
        fine = crossed(grouping.codes[cells], codes[cells])
        included = [other for other in self.samples if nested(fine, self.covariates.factors[other][cells])]
        factors = {other: each for other, each in self.covariates.factors.items() if other not in included}
        return replace(
            self,
            covariates=replace(self.covariates, factors=factors | {name: codes}),
            samples=[*(other for other in self.samples if other not in included), name],
            crowded={**self.crowded, name: crowded},
        )

    def with_measure(self, name: str, obs: Obs) -> Adjustment:
        """Add a slope on a technical measure, in the groups that have room for one."""
        values = obs.quality.measures[name].values.copy()
        for cells in obs.grouping.members:
            values[cells] *= self.covariates.have_room_for(np.zeros(len(values), np.intp), cells)
        numeric = self.covariates.numeric | {name: values}
        return replace(self, covariates=replace(self.covariates, numeric=numeric), measures=[*self.measures, name])

    def describe(self, obs: Obs) -> Iterator[str]:
        """Say what was added."""
        for name in self.samples:
            count = n_levels(obs.samples.columns[name].codes[obs.grouping.cells])
            but = f", except in {listing(self.crowded[name], 4)} (too few cells)" * bool(self.crowded[name])
            yield f"Allowed for the {count:,} levels of {name!r} in obs{but}"
        if self.measures:
            yield f"Regressed out {listing(self.measures)} in obs, which would have linked genes"


def adjust(reader: Reader, cells: StoredCells, spread: np.ndarray) -> Adjustment:
    """Add what was named, then what shifts the genes of `cells` with the most `spread`, and check what is left."""
    selection, obs = reader.selection, reader.obs
    found, given = Adjustment(obs.covariates), {*obs.covariates.factors, *obs.covariates.numeric}
    for name in (name for name in [*selection.named_samples, *(obs.settled or ())] if name not in given):
        if name in obs.samples.columns:
            found = found.with_samples(name, obs)
        elif name in obs.quality.measures:
            found = found.with_measure(name, obs)
    if obs.settled is not None:
        return found
    samples, barred = _candidates(reader, given | {*found.samples})
    if not selection.finds_samples:
        barred = dict.fromkeys(samples, "Leave sample unset to allow for them.") | barred
    measures = {
        name: each.codes
        for name, each in obs.quality.measures.items()
        if selection.technical and not each.of_doublets and name not in given
    }
    ranked = np.argsort(-spread[cells.gene_order].astype(np.float32), kind="stable")[:VARIABLE_GENES]
    first, rest = np.split(cells.gene_order[ranked], [_FIRST_GENES])
    pending, seen = samples | measures, dict[str, np.ndarray]()
    for genes in [first, *(rest[part] for part in spans(len(rest), _GENES_AT_ONCE))]:
        while pending := {name: codes for name, codes in pending.items() if _n_new_levels(found, codes, obs)}:
            shifts = shifts_between(cells.given(found.covariates), np.sort(genes), pending)
            best = {name: _two_largest(each, seen.get(name)) for name, each in shifts.items()}
            least = {name: STRIKING_Z if name in measures else LEAST_SHIFT for name in pending if name not in barred}
            if not (confounders := [name for name in least if best[name].min(axis=1).max() > least[name]]):
                seen |= best
                break
            found, taken = _with_confounders(found, confounders, obs)
            pending = {name: codes for name, codes in pending.items() if name not in taken}
    harm = {name: float(seen[name].min(axis=1).max()) for name in pending if name in samples}
    return replace(found, check=_check(harm, barred))


def _candidates(reader: Reader, taken: set[str]) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Give the codes of each column, coarsest first, and the advice for those that must not be removed."""
    obs, cells, barred = reader.obs, reader.obs.grouping.cells, {}
    columns = {name: each for name, each in obs.samples.columns.items() if name not in taken}
    columns = {name: each for name, each in columns.items() if obs.covariates.have_room_for(each.codes, cells)}
    if columns and not sign_of_cells(
        reader.adata, obs.samples, obs.grouping.codes, lambda: reader.chunks.sample(cells)
    ):
        # What differs between the conditions or the donors of bulk samples is their data.
        columns = {name: each for name, each in columns.items() if each.role in (Role.BATCH, Role.LIBRARY)}
        for name, each in columns.items():
            if lost := conditions_in(reader.adata, name, each.codes, obs.grouping.codes):
                barred[name] = (
                    f"Removing that would also remove {listing(lost)}, and the data cannot tell the two apart. "
                    f"To remove both, pass sample={name!r}."
                )
    order = sorted(columns, key=lambda name: (n_levels(columns[name].codes[cells]), -(columns[name].role or 0), name))
    return {name: columns[name].codes for name in order}, barred


def _with_confounders(found: Adjustment, confounders: list[str], obs: Obs) -> tuple[Adjustment, list[str]]:
    """Take the coarsest column and any that cost little. The others may only repeat those, and are tested again."""
    samples, taken = [name for name in confounders if name in obs.samples.columns], list[str]()
    for name in samples:
        n_new = _n_new_levels(found, obs.samples.columns[name].codes, obs)
        if not taken or n_new <= CHEAP_LEVELS * len(obs.grouping.cells):
            # One that adds no level may still replace several.
            other = found.with_samples(name, obs)
            found = other if n_new or len(other.samples) < len(found.samples) else found
            taken.append(name)
    for name in [] if samples else confounders:
        found, taken = found.with_measure(name, obs), [*taken, name]
    return found, taken


def _n_new_levels(found: Adjustment, codes: np.ndarray, obs: Obs) -> int:
    cells = obs.grouping.cells
    strata = crossed(obs.grouping.codes[cells], found.covariates.strata(cells))
    return int(crossed(strata, codes[cells]).max() - strata.max())


def _two_largest(shifts: np.ndarray, earlier: np.ndarray | None) -> np.ndarray:
    """Keep the two most shifted genes of each row, since it takes two to make an edge."""
    return np.sort(np.hstack([shifts, np.zeros((len(shifts), 2)) if earlier is None else earlier]), axis=1)[:, -2:]


def _check(harm: Mapping[str, float], barred: Mapping[str, str]) -> Check:
    worst = max(harm, key=harm.__getitem__, default="")
    if harm.get(worst, 0) <= STRIKING_Z:
        return Check("samples", "", True, harm.get(worst, 0.0))
    advice = (
        f"Within groups, genes shift with {worst!r} in obs, so genes that merely differ between samples can pass as "
        f"edges. {barred[worst]}"
    )
    return Check("samples", "", False, harm[worst], advice)
