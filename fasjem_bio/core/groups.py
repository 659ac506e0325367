"""What the core knows of all groups once their cells have been read."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .backends import Array, Backend, to_host
from .backward.factors import Factors, remove_factors
from .machine import Handle, Machine
from .moments import GroupSummary

#: Summarises the cells of some groups again, with these factors taken out of them.
Revisit = Callable[[Mapping[int, Factors]], Sequence[GroupSummary]]
_CELLS_TO_REVISIT = 15_000


def revisiting_step(n_cells: int) -> int:
    """Give the stride through a group's cells that leaves enough of them to show the shape of each gene."""
    return max(1, n_cells // _CELLS_TO_REVISIT)


@dataclass(frozen=True)
class Groups:
    """The condensed correlation matrix of each group, wherever the machine keeps it, and its summary."""

    correlations: Sequence[Handle]
    summaries: Sequence[GroupSummary]
    #: The genes in an order of their own, such as by name, so that seeded draws do not depend on the matrix's.
    gene_order: np.ndarray
    #: None where there are no cells to go back to.
    revisit: Revisit | None = None

    @classmethod
    def from_results(
        cls,
        results: Sequence[Sequence[Handle]],
        machine: Machine,
        gene_order: np.ndarray | None = None,
        revisit: Revisit | None = None,
    ) -> Groups:
        """Collect the kept results of :func:`.moments.correlate`."""
        summaries = [machine.runner.fetch(summary) for _, summary in results]
        order = np.arange(len(summaries[0].active)) if gene_order is None else gene_order
        return cls([matrix for matrix, _ in results], summaries, order, revisit)

    @property
    def n_genes(self) -> int:
        """The number of genes, silent ones included."""
        return len(self.summaries[0].deviation)

    @property
    def dof(self) -> np.ndarray:
        """The degrees of freedom of each group."""
        return np.array([summary.dof for summary in self.summaries])

    @property
    def testable_genes(self) -> np.ndarray:
        """The genes that can be tested in some group, in the order for seeded draws."""
        return self.gene_order[np.any([summary.testable for summary in self.summaries], axis=0)[self.gene_order]]

    def without(self, factors: Mapping[int, Factors], machine: Machine) -> Groups:
        """Take hidden factors out of some groups."""
        if not factors:
            return self
        jobs = [(self.correlations[k], each, machine.backend) for k, each in factors.items()]
        rests = machine.runner.keep(_remove_factors, jobs, parts=1)
        # What the factors leave has other tails than the genes had, and only the cells can tell which.
        shapes = self.revisit(factors) if self.revisit else [self.summaries[k] for k in factors]
        correlations, summaries = list(self.correlations), list(self.summaries)
        for (k, each), (rest,), shape in zip(factors.items(), rests, shapes, strict=True):
            before = summaries[k]
            correlations[k] = rest
            summaries[k] = replace(
                before,
                dof=before.dof - len(each),
                deviation=before.deviation * np.sqrt(each.noise) * ~each.explained,
                skewness=np.where(shape.active, shape.skewness, before.skewness),
                excess_kurtosis=np.where(shape.active, shape.excess_kurtosis, before.excess_kurtosis),
                n_factors=len(each),
                inflation=shape.inflation,
                resemblance=shape.resemblance,
            )
        return replace(self, correlations=correlations, summaries=summaries)

    def taking(self, other: Groups, chosen: Sequence[int]) -> Groups:
        """Take some groups from another version of the same groups."""
        sources = [other if k in chosen else self for k in range(len(self.summaries))]
        return replace(
            self,
            correlations=[each.correlations[k] for k, each in enumerate(sources)],
            summaries=[each.summaries[k] for k, each in enumerate(sources)],
        )

    def inflated(self, ratios: np.ndarray) -> Groups:
        """Let the tests count each group's cells as so many times fewer."""
        pairs = zip(self.summaries, ratios.tolist(), strict=True)
        return replace(self, summaries=[replace(each, inflation=each.inflation * ratio) for each, ratio in pairs])

    def inflated_by_gene(self, ratios: np.ndarray) -> Groups:
        """Do the same for the pairs of single genes, with (groups, genes) ratios."""
        pairs = zip(self.summaries, ratios, strict=True)
        return replace(self, summaries=[replace(each, gene_inflation=row) for each, row in pairs])

    def silenced(self, marked: np.ndarray) -> Groups:
        """Leave nothing to test in the marked groups."""
        pairs = zip(self.summaries, marked.tolist(), strict=True)
        return replace(self, summaries=[replace(each, deviation=each.deviation * (not off)) for each, off in pairs])


def gather(matrices: Sequence[Handle], positions: np.ndarray, machine: Machine) -> np.ndarray:
    """Give some entries of condensed matrices, as (positions, matrices)."""
    entries = np.empty((len(positions), len(matrices)))
    for k, values in enumerate(machine.runner.map(_entries, [(each, positions, machine.backend) for each in matrices])):
        entries[:, k] = values
    return entries


def _entries(matrix: Array, positions: np.ndarray, backend: Backend) -> np.ndarray:
    return to_host(matrix[backend.to_device(positions)])


def _remove_factors(*arguments: Handle) -> tuple[Handle]:
    return (remove_factors(*arguments),)
