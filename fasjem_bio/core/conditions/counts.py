"""One group's counts, as the measures of samples read them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.slices import spans
from ...compute.backends import Array, Backend, take, to_host
from ..moments.residuals import one_hot


@dataclass(frozen=True)
class SampledCells:
    """Arrays have a row for each cell. `samples` and `strata` number the cells without gaps."""

    read: Callable[[], Iterator[tuple[slice, Array]]]
    backend: Backend
    samples: np.ndarray
    #: The samples, split by the covariates that are labels.
    strata: np.ndarray
    #: None unless the values are counts.
    depth: np.ndarray | None

    @cached_property
    def totals(self) -> np.ndarray:
        """The sum of each gene in each stratum."""
        xp, totals = self.backend.xp, None
        for rows, block in self.read():
            totals = xp.zeros((self.strata.max() + 1, block.shape[1])) if totals is None else totals
            self.backend.tally(block, self.strata[rows], totals, xp.zeros(block.shape[1]))
        return to_host(totals)

    @cached_property
    def sample_totals(self) -> np.ndarray:
        """The same for each sample."""
        return (one_hot(self.samples).T @ one_hot(self.strata) > 0) @ self.totals

    def over(self, genes: np.ndarray) -> Iterator[tuple[np.ndarray, Array]]:
        """Yield the rows and some genes of a few cells at a time: few enough for a cache, and of few samples."""
        backend = self.backend
        for rows, block in self.read():
            order = np.argsort(self.samples[rows], kind="stable")
            for part in spans(len(order), max(1, 8 * backend.span // max(len(genes), 1))):
                yield rows.start + order[part], take(block, order[part], genes)
