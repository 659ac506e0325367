"""What is known of one group besides its correlations. Arrays have an entry for each gene."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...compute.backends import Array
from ..constants import CARRYING_CELLS, LEAST_NOISE, SPIKY_KURTOSIS


@dataclass(frozen=True)
class Moments:
    """The shape of each gene's residuals."""

    n_cells: int
    #: Cells less the fitted means, covariates and factors. A null correlation has variance ``1 / dof``.
    dof: int
    #: Zero marks a gene that is silent in this group.
    deviation: np.ndarray
    skewness: np.ndarray
    excess_kurtosis: np.ndarray
    #: How much more a null correlation varies because some cells are noisier than others in all genes.
    inflation: float = 1.0

    @cached_property
    def active(self) -> np.ndarray:
        """Which genes can have edges in this group."""
        return self.deviation > 0

    @cached_property
    def spiky(self) -> np.ndarray:
        """Which genes owe their variance to a handful of cells. Seen in m of n cells, a gene has kurtosis n / m."""
        return self.active & (self.excess_kurtosis + 3 > max(self.n_cells / CARRYING_CELLS, SPIKY_KURTOSIS))

    def heavy_tails(self, correlation: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Give how much more than Fisher's formula says a correlation varies, because it rests on extreme cells."""
        root = np.sqrt(self.excess_kurtosis.clip(min=0))
        return 1 + np.abs(correlation) * root[first] * root[second]


@dataclass(frozen=True)
class Factors:
    """The correlation matrix is ``loadings @ loadings.T`` plus a rest, whose diagonal is `noise`."""

    #: Genes by factors, the strongest factor first.
    loadings: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, loadings: np.ndarray) -> Factors:
        """Put the strongest factor first, and make each one's largest loading positive."""
        loadings = loadings[:, np.argsort(-np.square(loadings).sum(axis=0), kind="stable")]
        signs = np.sign(np.take_along_axis(loadings, np.abs(loadings).argmax(axis=0)[None], axis=0))
        return cls(loadings * signs, np.maximum(1 - np.square(loadings).sum(axis=1), LEAST_NOISE))

    def __len__(self) -> int:
        return self.loadings.shape[1]

    @property
    def explained(self) -> np.ndarray:
        """Which genes have next to no variance of their own."""
        return self.noise <= LEAST_NOISE

    def score_weights(self) -> np.ndarray:
        """Give the weights that turn a cell's standardised genes into its scores, by weighted least squares."""
        weighted = self.loadings / self.noise[:, None]
        return weighted @ np.linalg.pinv(self.loadings.T @ weighted, hermitian=True)


class Counting(NamedTuple):
    """For residuals of counts: each gene's mean count, and the share of its variance that is the noise of counting."""

    mean: np.ndarray
    noise: np.ndarray


class Symptoms(NamedTuple):
    """What the checks look at."""

    #: Marks genes that are at their least value in half of the cells or more.
    floored: np.ndarray | np.bool_ = np.False_
    #: From 0, for independent cells, to 1 if each has a copy. Measured only once hidden factors are out.
    resemblance: float = 0.0
    #: The skewness of the median gene, before any hidden factors were taken out.
    skewness: float = 0.0
    #: The share of the cells that detect each gene.
    detected: np.ndarray | float = 1.0


class Verdict(NamedTuple):
    """What the checks decided about the tests."""

    #: The tests count the cells as so many times fewer, and for single genes fewer again.
    inflation: float = 1.0
    gene_inflation: np.ndarray | None = None
    #: Why nothing is tested in this group; empty if it is tested.
    withheld: str = ""
    #: Whether the values or the cells are at fault, so that all this holds for plain correlations too.
    distorted: bool = False


@dataclass(frozen=True)
class Group:
    """One group, small enough to go to a worker with every job."""

    moments: Moments
    symptoms: Symptoms = field(default_factory=Symptoms)
    counting: Counting | None = None
    #: The hidden factors that were taken out.
    factors: Factors | None = None
    verdict: Verdict = field(default_factory=Verdict)
    #: On a section with patterns: (genes, terms) numbers, for :func:`widening`.
    dependence: np.ndarray | None = None
    #: With spill-over: how far the share of it in a cell moved each gene, before that was taken out.
    dilution: np.ndarray | None = None

    @cached_property
    def testable(self) -> np.ndarray:
        """Which genes can have tested edges in this group."""
        return self.moments.active & ~self.moments.spiky & (not self.verdict.withheld)

    @property
    def inflation(self) -> float:
        """How many cells the tests count as one."""
        return self.moments.inflation * self.verdict.inflation

    @property
    def n_factors(self) -> int:
        """The number of hidden factors that were taken out."""
        return len(self.factors or ())

    def over(self, genes: np.ndarray) -> Group:
        """Keep what the tests need to know of some genes."""
        shape = {name: getattr(self.moments, name)[genes] for name in ("deviation", "skewness", "excess_kurtosis")}
        by_gene = self.verdict.gene_inflation
        verdict = self.verdict._replace(gene_inflation=None if by_gene is None else by_gene[genes])
        dependence = None if self.dependence is None else self.dependence[genes]
        return Group(replace(self.moments, **shape), verdict=verdict, dependence=dependence)

    def without_units(self) -> Group:
        """Give every active gene a variance of one."""
        return replace(self, moments=replace(self.moments, deviation=self.moments.active.astype(np.float64)))


def widening(products: Array) -> Array:
    """Give how much more a null correlation varies on a section, from the product of two rows of `dependence`."""
    return 1 + products * (products > 0)
