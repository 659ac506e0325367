"""Count donors and not cells, as far as the groups that are compared come from different samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..constants import LENT_PER_OWN, SEPARATE
from ..moments.residuals import one_hot
from .moderation import lent_variance

#: A group whose second donor gave a fifth of its cells is worth so many.
_REPLICATED = 1.5


@dataclass(frozen=True)
class Replication:
    """The (groups, samples) numbers of cells, and each sample's donor."""

    n_cells: np.ndarray
    donors: np.ndarray

    @cached_property
    def n_donors(self) -> np.ndarray:
        """How many donors of equal size each group is worth."""
        counts = self.n_cells @ one_hot(self.donors)
        return counts.sum(axis=1) ** 2 / np.square(counts).sum(axis=1)

    @property
    def lacks_replicates(self) -> bool:
        """Whether every group comes from one donor, or nearly so."""
        return bool((self.n_donors < _REPLICATED).all())

    @cached_property
    def _alike(self) -> np.ndarray:
        """For each two groups, how many pairs of their cells, other than a cell and itself, share a sample."""
        counts = self.n_cells.astype(np.float64)
        return counts @ counts.T - np.diag(counts.sum(axis=1))

    @cached_property
    def apart_by_pair(self) -> np.ndarray:
        """:meth:`apart` for each two groups."""
        within = self._sharing.diagonal()[:, None] + self._sharing.diagonal()
        return np.where(within > 0, 1 - 2 * self._sharing / np.maximum(within, 1e-300), 0).clip(0, 1)

    @property
    def has_separate_groups(self) -> bool:
        """Whether any two groups are mostly made of different samples."""
        # Where a cell has no other of its sample beside it, the cells are as good as independent.
        clustered = self._sharing.diagonal() * (self.n_cells.sum(axis=1) - 1) > 1
        return bool(((self.apart_by_pair >= SEPARATE) & clustered & clustered[:, None]).any())

    @cached_property
    def _sharing(self) -> np.ndarray:
        sizes = self.n_cells.sum(axis=1)
        return self._alike / (np.outer(sizes, sizes) - np.diag(sizes))

    def apart(self, left: Sequence[int], right: Sequence[int]) -> float:
        """Give 0 if two sets of groups have the same samples in the same shares, and 1 if they have none in common."""
        sizes = [self.n_cells[list(side)].sum() for side in (left, right)]
        within = sum(
            self._alike[np.ix_(side, side)].sum() / (size * (size - 1))
            for side, size in zip((left, right), sizes, strict=True)
        )
        between = self._alike[np.ix_(left, right)].sum() / (sizes[0] * sizes[1])
        return float(np.clip(1 - 2 * between / within, 0, 1)) if within else 0.0

    def between_donors(self, stderr: np.ndarray, sample_stderr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the (pairs, groups) variance that donors add to that of the cells, and each group's freedom in it.

        Pairs lend each other their variance between donors, but none is taken as steadier than its own donors show. A
        group of one donor takes that of the other groups, and has NaN if they have none.
        """
        own = self.n_donors - 1
        replicated, dof = self.n_donors >= _REPLICATED, np.maximum(own, 1)
        ratios = np.square(sample_stderr / stderr, dtype=np.float64)
        for k in np.flatnonzero(replicated):
            seen = ratios[np.isfinite(ratios[:, k]), k]
            lent, prior = lent_variance(seen, np.full(len(seen), dof[k]))
            ratios[:, k] = np.maximum(ratios[:, k], (dof[k] * ratios[:, k] + lent * prior) / (dof[k] + lent))
            dof[k] += min(lent, LENT_PER_OWN * dof[k])
        added = np.maximum(ratios - 1, 0) * np.square(stderr)
        if not replicated.all():
            weights = np.isfinite(added) * own * replicated
            total = np.where(weights.any(axis=1), weights.sum(axis=1), np.nan)
            added[:, ~replicated] = (np.nansum(added * self.n_donors * weights, axis=1) / total)[:, None]
            dof[~replicated] = dof[replicated].max(initial=1)
        return added, dof


def as_normal(t: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Give the normal score that is as rare as Student's t."""
    tail = special.stdtr(np.minimum(dof, 1e9), -np.abs(t))
    return np.sign(t) * np.minimum(-special.ndtri(tail), np.abs(t))
