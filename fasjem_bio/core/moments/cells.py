"""The input of the method, whatever it came from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from ...compute.backends import Array
from ...compute.machine import Machine
from ..constants import CELLS_FOR_SHAPE
from .group import Factors, Group
from .groups import Groups, Screened


class Cells(ABC):
    """Groups of cells that can be correlated."""

    names: Sequence[str]
    sizes: Sequence[int]
    machine: Machine
    gene_order: np.ndarray
    #: Takes a :meth:`job`, and gives the condensed correlations and the :class:`Group`.
    correlate: Callable[..., tuple[Array, Group]]
    #: Whether :meth:`job` can take factors out.
    has_cells = True
    screened: Screened | None = None

    @abstractmethod
    def job(self, group: int, step: int = 1, factors: Factors | None = None) -> tuple:
        """Give the arguments for every so many cells of a group."""

    @cached_property
    def groups(self) -> Groups:
        """The correlations and moments of all cells."""
        runner, jobs = self.machine.runner, [self.job(k) for k in range(len(self.names))]
        kept = runner.keep(self.correlate, jobs, parts=2, label="Correlating", costs=self.sizes)
        correlations, groups = [matrix for matrix, _ in kept], [runner.fetch(group) for _, group in kept]
        # A copy, since a circle of references would keep the matrices until the next garbage collection.
        revisit = copy(self)._revisit if self.has_cells else None
        return Groups(self.names, groups, correlations, self.machine, self.gene_order, revisit, self.screened)

    def drift(self) -> np.ndarray | None:
        """Give, if the groups are windows of time, shifts whose products are their share of each correlation."""
        return None

    def sampling_step(self, group: int) -> int:
        """Give the step at which a group's cells are read again, where a sample of them will do."""
        return max(1, self.sizes[group] // CELLS_FOR_SHAPE)

    def _revisit(self, factors: Mapping[int, Factors]) -> Iterator[Group]:
        jobs = [self.job(k, self.sampling_step(k), each) for k, each in factors.items()]
        return self.machine.runner.map(_summarise_group, [(self.correlate, *job) for job in jobs])


def _summarise_group(correlate: Callable[..., tuple[Array, Group]], *job: Any) -> Group:
    return correlate(*job)[1]
