"""All groups, once their cells have been read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...compute.backends import Array, Backend, take, to_host
from ...compute.machine import Handle, Machine
from ..constants import LEFT_OF_PLACE, NOISE_MARGIN
from ..pairs import n_pairs, pairs_at
from .factors import fit_factors, remove_factors
from .group import Factors, Group, Moments, Verdict

#: Reads the cells of some groups again, with these factors taken out of them.
Revisit = Callable[[Mapping[int, Factors]], Iterable[Group]]


class Screened(NamedTuple):
    """What the tests must know if their genes were picked from many by a screen."""

    #: The groups over all genes, and the places there of those that went on.
    groups: Sequence[Group]
    kept: np.ndarray
    #: Marks, among those, the genes that went on only because they had a partner.
    recruited: np.ndarray


@dataclass(frozen=True)
class Groups:
    """The groups, and the condensed correlation matrix of each, wherever the machine keeps it."""

    names: Sequence[str]
    each: Sequence[Group]
    correlations: Sequence[Handle]
    machine: Machine
    #: The genes in an order of their own, such as by name, so that seeded draws do not depend on the matrix's.
    gene_order: np.ndarray
    #: None where there are no cells to go back to.
    revisit: Revisit | None
    screened: Screened | None = None
    #: Where local means were taken out: the groups as they were read, without their patterns and with them.
    on_section: tuple[Groups, Groups] | None = None

    def __len__(self) -> int:
        return len(self.each)

    def __iter__(self) -> Iterator[Group]:
        return iter(self.each)

    @property
    def n_genes(self) -> int:
        """The number of genes, silent ones included."""
        return len(self.gene_order)

    @property
    def n_possible(self) -> int:
        """The number of pairs that were looked at, here or by a screen."""
        return n_pairs(len(self.screened.groups[0].testable) if self.screened else self.n_genes)

    @cached_property
    def dof(self) -> np.ndarray:
        """The degrees of freedom of each group."""
        return np.array([group.moments.dof for group in self])

    @cached_property
    def active(self) -> np.ndarray:
        """Marks, as (groups, genes), the genes that can have edges."""
        return np.array([group.moments.active for group in self])

    @property
    def counted(self) -> bool:
        """Whether the values are residuals of counts."""
        return all(group.counting for group in self)

    @property
    def testable_genes(self) -> np.ndarray:
        """The genes that can be tested in some group, in the order for seeded draws."""
        return self.gene_order[np.any([group.testable for group in self], axis=0)[self.gene_order]]

    def jobs(self, *shared: Any) -> list[tuple]:
        """Give each group's correlations, the group, these arguments and the backend, for the machine's runner."""
        return [(*own, *shared, self.machine.backend) for own in zip(self.correlations, self, strict=True)]

    def hidden_factors(self, counts: Mapping[int, int | None], margin: float = NOISE_MARGIN) -> dict[int, Factors]:
        """Call :func:`.factors.fit_factors` for some groups."""
        shared = margin, self.gene_order, self.machine.backend
        jobs = [(self.correlations[k], self.each[k].moments, count, *shared) for k, count in counts.items()]
        fitted = self.machine.runner.map(fit_factors, jobs, label="Finding hidden factors" * bool(jobs))
        return dict(zip(counts, fitted, strict=True))

    def without(self, factors: Mapping[int, Factors]) -> Groups:
        """Take hidden factors out of some groups."""
        jobs = [(self.correlations[k], each, self.machine.backend) for k, each in factors.items()]
        rests = self.machine.runner.keep(_remove_factors, jobs, parts=1)
        # What the factors leave has other tails than the genes had, and only the cells can tell which.
        revisited = self.revisit(factors) if self.revisit else [self.each[k] for k in factors]
        correlations, groups = list(self.correlations), list(self)
        for (k, found), (rest,), again in zip(factors.items(), rests, revisited, strict=True):
            before, after = self.each[k].moments, again.moments
            moments = Moments(
                before.n_cells,
                before.dof - len(found),
                before.deviation * np.sqrt(found.noise) * ~found.explained,
                np.where(after.active, after.skewness, before.skewness),
                np.where(after.active, after.excess_kurtosis, before.excess_kurtosis),
                after.inflation,
            )
            symptoms = self.each[k].symptoms._replace(resemblance=again.symptoms.resemblance)
            groups[k] = replace(self.each[k], moments=moments, symptoms=symptoms, factors=found, verdict=Verdict())
            correlations[k] = rest
        return replace(self, correlations=correlations, each=groups)

    def along(self, drift: np.ndarray | None) -> Groups:
        """Add to each window's correlations what the (windows, genes) shifts between them contribute."""
        if drift is None:
            return self
        kept = self.machine.runner.keep(_with_drift, self.jobs(drift), parts=1)
        return replace(self, correlations=[each for (each,) in kept])

    def beyond_place(self, positions: np.ndarray) -> np.ndarray:
        """Give the share of each pair's correlation that is more than could be left of patterns and spill-over."""
        if not self.on_section and all(group.dilution is None for group in self):
            return np.ones(len(positions))
        near, *wide = (gather(each.correlations, positions, self.machine) for each in self.on_section or [self])
        removed = self.diluted(*pairs_at(positions, self.n_genes)) + (wide[0] - near if wide else 0)
        of_place, total = ((near * each * self.dof).sum(axis=1) for each in (removed, near))
        return (1 - LEFT_OF_PLACE * of_place / np.maximum(total, 1e-12)).clip(0, 1)

    def diluted(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Give the (pairs, groups) correlations that were taken out with the cells' shares of spill-over."""
        removed = np.zeros((len(first), len(self)), np.float32)
        for k, group in enumerate(self):
            if group.dilution is not None:
                removed[:, k] = group.dilution[first] * group.dilution[second]
        return removed

    def depending(self, dependence: np.ndarray | None) -> Groups:
        """Set `dependence` in every group."""
        return replace(self, each=[replace(group, dependence=dependence) for group in self])

    def judged(self, **verdicts: Iterable[Any]) -> Groups:
        """Set fields of the groups' verdicts, from a value for each group."""
        rows = (dict(zip(verdicts, row, strict=True)) for row in zip(*verdicts.values(), strict=True))
        pairs = zip(self, rows, strict=True)
        return replace(self, each=[replace(group, verdict=group.verdict._replace(**row)) for group, row in pairs])


def gather(matrices: Sequence[Handle], positions: np.ndarray, machine: Machine) -> np.ndarray:
    """Give some entries of condensed matrices, as (positions, matrices)."""
    entries = np.empty((len(positions), len(matrices)))
    for k, values in enumerate(machine.runner.map(_entries, [(each, positions) for each in matrices])):
        entries[:, k] = values
    return entries


def _entries(matrix: Array, positions: np.ndarray) -> np.ndarray:
    return to_host(take(matrix, positions))


def _remove_factors(*arguments: Handle) -> tuple[Handle]:
    return (remove_factors(*arguments),)


def _with_drift(correlation: Array, group: Group, drift: np.ndarray, backend: Backend) -> tuple[Array]:
    within = np.sqrt(np.maximum(1 - np.square(drift).sum(axis=0), 0))
    square = backend.unpack(correlation, within, within)
    square = backend.add_gram(square, backend.to_device(drift.astype(square.dtype)))
    return (backend.pack(square, group.moments.active.astype(np.float64)),)
