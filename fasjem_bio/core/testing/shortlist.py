"""The pairs that FASJEM puts forward for testing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..constants import FALSE_NEIGHBORS_PER_GENE, FEW_ROWS, HOPELESS_PVALUE, PAIRS_PER_GENE
from ..fasjem.problem import Candidates, Problem
from ..moments.groups import Groups
from ..pairs import n_pairs
from ..screen.scores import evidence
from ..settings import Model
from .neighborhoods import neighbors_by_group
from .weights import blend, by_prior, by_quality, by_support


@dataclass(frozen=True)
class Shortlist:
    """So many of FASJEM's strongest pairs. `groups` holds the correlations to test, which may lack hidden factors."""

    problem: Problem
    groups: Groups
    model: Model
    length: int

    @classmethod
    def first(cls, problem: Problem, groups: Groups, model: Model) -> Shortlist:
        """Take as many as a sparse network has. Without tests, they may take no more memory than an inversion."""
        n_genes, length = groups.n_genes, PAIRS_PER_GENE * groups.n_genes
        if model.fdr is None:
            length = max(FEW_ROWS // len(groups), min(length, n_genes**2 // (8 * len(groups))), 1)
        return cls(problem, groups, model, length)

    @cached_property
    def pairs(self) -> Candidates:
        """The pairs, in the order of their positions."""
        return self.problem.select(replace(self.model, n_edges=self.length, lam=None))

    @cached_property
    def neighbors(self) -> list[np.ndarray]:
        """Each group's lists of neighbours, which only the pairs that clearly correlate make."""
        clear = self._plain[0] <= FALSE_NEIGHBORS_PER_GENE / self.groups.n_genes
        return neighbors_by_group(self.problem, self.pairs.take(clear))

    def weights(self, groups: Groups, pvalue: np.ndarray, prior: np.ndarray | None) -> np.ndarray:
        """Give each pair its part of the error budget, where one is the mean of all possible pairs."""
        first, second, n_genes = self.pairs.first, self.pairs.second, groups.n_genes
        dof = max(sum(each.moments.dof / each.inflation for each in groups), 1)
        sources = [
            by_quality(groups, first, second),
            by_support(first, second, self._plain[1], n_genes, dof, pvalue < HOPELESS_PVALUE, groups.machine.backend),
        ]
        if groups.screened:
            # The model's pairs get the support of all that were screened. That is no fair share for a gene which is
            # here for one pair's sake: its noise has been seen.
            clear = self._plain[0] <= FALSE_NEIGHBORS_PER_GENE / len(groups.screened.groups[0].testable)
            alone = groups.screened.recruited & (np.bincount(np.append(first[clear], second[clear]), None, n_genes) < 2)
            sources[1] *= ~(alone[first] | alone[second]) * groups.n_possible / n_pairs(n_genes)
        if prior is not None and len(prior):
            sources.append(by_prior(first, second, prior, n_genes))
        return blend(np.array(sources), pvalue, groups.n_possible)

    @cached_property
    def _plain(self) -> tuple[np.ndarray, np.ndarray]:
        found = evidence(self.groups, self.pairs.first, self.pairs.second)
        return found.pvalue, found.pooled_z
