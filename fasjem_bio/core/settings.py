"""The settings of the model and of its sparsity, checked once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from .messages import check_choice, check_count, check_number

Method = Literal["joint", "paper"]
Norm = Literal["group2", "groupinf"]
Solver = Literal["exact", "proximal"]
CANDIDATES_PER_GENE = 10
#: So many (pair, group) rows cost next to nothing.
_FEW_ROWS = 40_000


@dataclass(frozen=True, kw_only=True)
class Model:
    """What to estimate. The fields are documented with :func:`fasjem_bio.infer`."""

    method: Method = "joint"
    norm: Norm = "group2"
    epsilon: float = 1.0
    v: float | None = None
    solver: Solver = "exact"
    fdr: float | None = 0.05
    n_edges: int | None = None
    lam: float | None = None
    n_factors: int | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("joint", "paper"))
        check_choice("norm", self.norm, ("group2", "groupinf"))
        check_choice("solver", self.solver, ("exact", "proximal"))
        check_number("epsilon", self.epsilon)
        if self.v is not None:
            check_number("v", self.v, allow_zero=True)
        if self.fdr is not None:
            check_number("fdr", self.fdr, below=1)
        if self.n_edges is not None:
            check_count("n_edges", self.n_edges)
        if self.lam is not None:
            check_number("lam", self.lam, allow_zero=True)
        if not (isinstance(self.n_factors, str) and self.n_factors == "auto"):
            check_count("n_factors, unless it is 'auto',", self.n_factors, minimum=0)
        if self.lam is not None and self.n_edges is not None:
            raise ValueError("lam and n_edges both set the sparsity. Give only one of them.")

    @property
    def sparsity_is_open(self) -> bool:
        """Whether the data decide how many edges there are, so that the edges claim to be more than noise."""
        return self.n_edges is None and self.lam is None

    @property
    def tests_decide(self) -> bool:
        """Whether the tests choose the edges, rather than annotate them."""
        return self.fdr is not None and self.sparsity_is_open

    def n_rescored(self, n_genes: int, n_groups: int) -> int:
        """Give the number of pairs to score anew for `n_edges` or `lam`. They take no more memory than an inversion."""
        if self.method == "paper" or self.sparsity_is_open:
            return 0
        return max(_FEW_ROWS // n_groups, min(CANDIDATES_PER_GENE * n_genes, n_genes**2 // (8 * n_groups)), 1)
