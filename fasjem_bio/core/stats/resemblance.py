"""Measure whether cells have near copies, as they do after smoothing, imputation or resampling.

A cell's nearest neighbour is found on half of the genes and judged on the other half. Cells of one state are about as
like their twentieth neighbour as their first there; a cell that shares its noise with another is not.
"""

from __future__ import annotations

import numpy as np

from ..backends import Array, Backend, to_host

_PROBES = 128
_DISTANT_RANK = 20


class Resemblance:
    """Compares some cells of the first block with all cells."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._rows = np.empty(0, np.intp)
        self._probes: list[Array] = []
        self._cosines: list[np.ndarray] = []

    def add(self, residuals: Array) -> None:
        """Take the next block of cells."""
        backend, xp = self._backend, self._backend.xp
        halves = [residuals[:, start::2].copy() for start in (0, 1)]
        for half in halves:
            half /= xp.sqrt(xp.square(half).sum(axis=1))[:, None] + 1e-30
        if not self._probes:
            self._rows = np.linspace(0, len(residuals) - 1, min(_PROBES, len(residuals))).astype(np.intp)
            self._probes = [half[backend.to_device(self._rows)] for half in halves]
        pairs = zip(self._probes, halves, strict=True)
        self._cosines.append(np.array([to_host(backend.matmul(probes, half.T)) for probes, half in pairs], np.float32))

    def value(self) -> float:
        """Give how much of the way from distant neighbours to an exact copy the nearest one has come, on average."""
        finding, judging = np.concatenate(self._cosines, axis=2)
        finding[np.arange(len(self._rows)), self._rows] = -np.inf
        rank = max(1, min(_DISTANT_RANK, finding.shape[1] // 4))
        ranked = np.take_along_axis(judging, np.argsort(-finding, axis=1)[:, : 2 * rank], axis=1)
        distant = ranked[:, rank:].mean(axis=1)
        return float(np.mean((ranked[:, 0] - distant) / np.maximum(1 - distant, 0.01)))
