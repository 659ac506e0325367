"""The settings of the model and of its sparsity, checked once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from .._utils.arguments import check_choice, check_count, check_number
from ..compute.machine import Workload
from .constants import PAIRS_PER_GENE, SCREEN_FROM
from .pairs import n_pairs

Method = Literal["joint", "paper"]
Norm = Literal["group2", "groupinf"]
Solver = Literal["exact", "proximal"]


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

    @property
    def rescores(self) -> bool:
        """Whether the strongest pairs are scored anew before they are solved."""
        return self.method == "joint" and not self.sparsity_is_open

    @property
    def solves_without_factors(self) -> bool:
        """Whether FASJEM loses the hidden factors too. Edges asked for by number are ranked better with them in."""
        return self.n_factors != "auto" or (self.method == "joint" and self.sparsity_is_open)

    def screens(self, n_genes: int) -> bool:
        """Whether only some of so many genes are solved. Where FASJEM chooses the edges, it gets them all."""
        return self.tests_decide and self.method == "joint" and n_genes > SCREEN_FROM

    def workload(self, n_genes: int, group_sizes: Sequence[int], **storage: Any) -> Workload:
        """Give the size of the job."""
        n_solved = max(self.n_edges or 0, 0 if self.fdr is None else PAIRS_PER_GENE * n_genes)
        return Workload(n_genes, group_sizes, min(n_solved, n_pairs(n_genes)), self.method == "paper", **storage)
