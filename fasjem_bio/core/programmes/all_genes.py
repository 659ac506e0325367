"""Set every gene of one group against a few scores, at a cost that grows with the stored values alone.

The residual of a zero count is a smooth function of depth within each stratum. So it is taken from all residuals,
which leaves the matrix sparse, and the design gains a slope in depth for each stratum to make up for it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._utils.slices import spans
from ...compute.backends import Array, Backend, CountModel, is_sparse, take, to_host
from ...compute.entries import Entries, as_entries, dense
from ...compute.machine import Handle, load
from ..constants import CLIP, DETECTING_CELLS, THETA
from ..moments.group import Factors, Moments
from ..moments.residuals import one_hot, orthonormal_basis
from ..pairs import members_of
from ..places.local_means import LocalMeans
from ..places.rings import dependence, shows_patterns
from ..values.covariates import standardised
from ..values.residuals import GroupPlan, local_means_of, normal_scores, shrunk_rates
from ..values.stored import StoredCells
from .regression import ScoreSums

#: A residual variance below this share of a gene's mean square is rounding error.
_NO_VARIANCE = 1e-9


@dataclass
class GeneRegression:
    """The cells over all genes, and for each group what a fit has learnt of it."""

    cells: StoredCells
    #: By group: how many cells count as one, and the (genes, factors) weights that give the hidden factors.
    inflation: dict[str, float]
    factors: dict[str, sparse.csr_matrix] = field(default_factory=dict)

    def hold_constant(self, columns: np.ndarray, factors: Mapping[int, Factors]) -> None:
        """Take over hidden factors that were fitted, by group, to these genes."""
        places = members_of(list(columns[:, None]), len(self.cells.columns)).T
        for k, each in factors.items():
            self.factors[self.cells.names[k]] = places @ sparse.csr_matrix(each.score_weights())

    def against(
        self, modules: sparse.csr_matrix, summarise: Callable[[ScoreSums, int], Any], *, tests: bool = True
    ) -> Iterator[list[Any]]:
        """Yield summaries of each group's sums with the scores of (modules, genes).

        There is one or, for `tests` on a section with patterns, a second for the scores less their local means.
        """
        cells, jobs = self.cells, []
        what = f"{modules.shape[1]:,} genes against {modules.shape[0]:,} scores"
        cells.machine.budget.check_rows(modules.shape[0] * modules.shape[1], what, "or give fewer of them at a time")
        by_place, weights = [], modules.T.tocsr()
        if tests and cells.places is not None and shows_patterns(wide := cells.patterns(weights)):
            both = wide, cells.patterns(weights, local=True)
            by_place = [np.split(dependence(each), [modules.shape[1]]) for each in both]
        for k, name in enumerate(cells.names):
            mixing = sparse.hstack([modules.T, *([self.factors[name]] if name in self.factors else [])], format="csr")
            jobs.append((*cells.job(k), mixing, self.inflation[name], summarise, modules.shape[0], by_place))
        return cells.machine.runner.map(_summarise_group, jobs, label="Testing every gene")


class AllGenes:
    """One group's cells over all genes. They are read to fit the design, and again by :meth:`against`."""

    def __init__(self, blocks: Sequence[Handle], plan: GroupPlan, backend: Backend, dtype: np.dtype) -> None:
        self._blocks, self._plan, self._backend, self._dtype = blocks, plan, backend, dtype
        xp, preprocessing, strata, design = backend.xp, plan.preprocessing, plan.strata, plan.design
        n_cells, n_genes = len(strata), next(self._stored())[1].matrix.shape[1]
        self._rates = self._ranks = self._origin = self._mean_count = None
        raw_powers = xp.zeros((n_genes, 4))
        if preprocessing.transform == "pearson":
            assert preprocessing.depth is not None
            totals, members = xp.zeros((strata.max() + 1, n_genes)), one_hot(strata)
            for rows, entries in self._stored():
                entries.add_by_term(members[rows], totals)
            self._rates = backend.to_device(shrunk_rates(to_host(totals), preprocessing.depth, strata).astype(dtype))
            self._mean_count = to_host(totals).sum(axis=0) / n_cells
            slopes = members.multiply(standardised(np.sqrt(preprocessing.depth))[:, None])
            design = sparse.hstack([design, slopes], format="csr")
        else:
            for _, entries in self._stored():
                entries.add_powers(raw_powers)
        if preprocessing.transform == "rank":
            values = (dense(entries.matrix) for _, entries in self._transformed())
            self._ranks = normal_scores(values, n_cells, n_genes, dtype)

        sums, powers = xp.zeros((design.shape[1], n_genes)), xp.zeros((n_genes, 4))
        for rows, entries in self._transformed():
            entries.add_by_term(design[rows], sums)
            entries.add_powers(powers)
        detected = to_host((raw_powers if self._rates is None else powers)[:, 0])
        detected = detected if plan.spilt is None else detected * ~plan.spilt
        #: The genes that the group expresses.
        self.genes = np.flatnonzero(detected >= max(min(DETECTING_CELLS, n_cells / 2), 1))
        sums, powers = to_host(sums)[:, self.genes], to_host(powers)[self.genes, 1:].T
        self._design, self._basis, self._n_genes = design, orthonormal_basis(design), n_genes
        coefficients = self._basis.T @ sums
        squares = powers[0] - np.square(coefficients).sum(axis=0)
        varies = squares > _NO_VARIANCE * powers[0]
        self.genes, self._coefficients, squares = self.genes[varies], coefficients[:, varies], squares[varies]
        self._closure = np.zeros(len(squares)) if plan.depth_shares is None else plan.depth_shares[self.genes]
        self._norm = np.sqrt(squares / (1 - self._closure))
        shape = _shape(np.vstack([sums[0], powers])[:, varies] / n_cells)  # The first term is the intercept.
        self._moments = Moments(n_cells, n_cells - self._basis.shape[1], self._norm, *shape)

    def against(self, mixing: sparse.csr_matrix, inflation: float, local: LocalMeans | None = None) -> ScoreSums:
        """Sum the products with scores, whose (genes, scores) weights apply to standardised residuals.

        Taking `local` means from the scores alone is enough. The genes keep their variance, which is careful.
        """
        backend, genes, n_cells = self._backend, self.genes, self._moments.n_cells
        mixing = mixing[genes]
        weights = sparse.diags(1 / self._norm) @ mixing
        fitted = self._basis @ (weights.T @ self._coefficients.T).T
        placed = sparse.csr_matrix((np.ones(len(genes)), (genes, np.arange(len(genes)))), (self._n_genes, len(genes)))
        placed = (placed @ weights).astype(self._dtype)
        products = backend.xp.zeros(placed.shape, self._dtype)
        powers = backend.xp.zeros((placed.shape[1], 4))

        def scored() -> Iterator[tuple[slice, Entries, Array]]:
            for rows, entries in self._transformed():
                scores = entries.mixed(placed)
                scores -= backend.to_device((self._design[rows] @ fitted).astype(self._dtype))
                yield rows, entries, scores

        planes = local.fit((scores for *_, scores in scored()), self._dtype) if local else None
        along_design = np.zeros(fitted.shape)
        for rows, entries, whole in scored():
            scores = local.less(whole, rows, planes) if local else whole
            if local:  # These are no longer orthogonal to the design, which the genes still hold.
                along_design += self._design[rows].T @ to_host(scores)
            entries.add_times_scores(scores, products)
            Entries(scores).add_powers(powers)
        n_lost, products = local.n_fitted if local else 0, to_host(products)[genes]
        if local:
            products = (products - self._coefficients.T @ (self._basis.T @ along_design)) / (1 - n_lost / n_cells)
        # Taking depth out made all genes a little opposed, as in `correlate`.
        lost = np.sqrt(self._closure)
        covariance = products / self._norm[:, None] + np.outer(lost, mixing.T @ lost)
        shape = _shape(to_host(powers).T * [[0], [1], [1], [1]] / n_cells)
        mean_count = None if self._mean_count is None else self._mean_count[genes]
        moments = replace(self._moments, dof=self._moments.dof - n_lost, inflation=inflation)
        return ScoreSums(genes, moments, mean_count, mixing, covariance, *shape)

    def _stored(self) -> Iterator[tuple[slice, Entries]]:
        n_read, rows = 0, slice(0, 0)
        for block in map(load, self._blocks):
            block = self._backend.to_device(block)
            kept = np.flatnonzero(self._plan.used[n_read : n_read + block.shape[0]])
            n_read += block.shape[0]
            block = block if len(kept) == block.shape[0] else block[kept] if is_sparse(block) else take(block, kept)
            if len(kept):
                rows = slice(rows.stop, rows.stop + len(kept))
                yield rows, as_entries(block)

    def _transformed(self) -> Iterator[tuple[slice, Entries]]:
        plan, backend = self._plan, self._backend
        if self._ranks is not None:
            for rows in spans(len(self._ranks), plan.rows_per_block):
                yield rows, Entries(backend.to_device(self._ranks[rows]))
            return
        for rows, entries in self._stored():
            if self._rates is not None and plan.preprocessing.depth is not None:
                cells = plan.preprocessing.depth[rows], self._rates, plan.strata[rows]
                yield rows, entries.above_zero_residuals(*cells, CountModel(THETA, CLIP))
                continue
            entries = entries.with_values(entries.values.astype(np.promote_types(entries.values.dtype, self._dtype)))
            entries = plan.preprocessing.subset(np.arange(rows.start, rows.stop)).log_normalise(entries)
            values: Array = entries.values
            if not is_sparse(entries.matrix):
                # Subtracting one real cell is exact where the mean dwarfs the spread.
                self._origin = values[0].copy() if self._origin is None else self._origin
                values = values - self._origin
            yield rows, entries.with_values(values.astype(self._dtype, copy=False))


def _shape(raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the skewness and the excess kurtosis, from rows with the means of the first four powers."""
    mean, second, third, fourth = raw
    variance = np.maximum(second - mean**2, 1e-100)
    central_third = third - 3 * mean * second + 2 * mean**3
    central_fourth = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
    return central_third / variance**1.5, central_fourth / variance**2 - 3


def _summarise_group(
    blocks: Sequence[Handle],
    plan: GroupPlan,
    backend: Backend,
    dtype: np.dtype,
    mixing: sparse.csr_matrix,
    inflation: float,
    summarise: Callable[[ScoreSums, int], Any],
    n_modules: int,
    by_place: Sequence[Sequence[np.ndarray]],
) -> list[Any]:
    cells, (wide, near) = AllGenes(blocks, plan, backend, dtype), by_place or (None, None)
    found = [summarise(cells.against(mixing, inflation)._replace(dependence=wide), n_modules)]
    if near and (local := local_means_of(plan, backend)):
        found.append(summarise(cells.against(mixing, inflation, local)._replace(dependence=near), n_modules))
    return found
