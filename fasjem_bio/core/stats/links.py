"""A network in which each edge counts as far as it is likely, and what it implies for other pairs and for variances."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .neighborhoods import strongest_links
from .pvalues import as_correlation

#: Paths pass through a gene by only so many of its links, and through none with a smaller expected z score.
_WIDTH, _FAINT_Z = 8, 0.25


@dataclass(frozen=True)
class Links:
    """Matrices are (pairs, groups)."""

    first: np.ndarray
    second: np.ndarray
    #: The expected correlation, and zero where that is faint.
    correlation: np.ndarray
    #: Its expected square. For a doubtful edge that is far more than the square of the above.
    square: np.ndarray
    n_genes: int

    @classmethod
    def of(
        cls, first: np.ndarray, second: np.ndarray, z: np.ndarray, expected: np.ndarray, dof: np.ndarray, n_genes: int
    ) -> Links:
        """Take measured z scores, and the true ones to expect of them."""
        correlation = as_correlation(expected, dof)
        square = np.abs(correlation * as_correlation(z, dof))
        return cls(first, second, correlation * (np.abs(expected) > _FAINT_Z), square, n_genes)

    def added_variance(self) -> np.ndarray:
        """Give the (genes, groups) variance that its links add to a gene, relative to its own."""
        ends = np.append(self.first, self.second)
        return np.transpose([np.bincount(ends, np.tile(each, 2), self.n_genes) for each in self.square.T])

    def along_paths(self, group: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Give the correlation that paths through one other gene would give these pairs."""
        rows = np.flatnonzero(self.correlation[:, group])
        if not len(rows):
            return np.zeros(len(first))
        ends, values = (self.first[rows], self.second[rows]), self.correlation[rows, group]
        middles, partners, links, _ = strongest_links(*ends, np.abs(values), self.n_genes, _WIDTH)
        steps = sparse.csr_array((values[links], (middles, partners)), (self.n_genes,) * 2)
        return (steps.T.tocsr() @ steps)[first, second]
