"""Read an AnnData once into groups of cells over all of its genes, to set each gene against a few scores."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._utils.messages import listing, logger, warn
from ..compute.backends import Backend
from ..compute.machine import Handle, Resources
from ..core.constants import SCREEN_FROM
from ..core.moments.group import Factors
from ..core.programmes.regression import ScoreSums
from ..core.settings import Model
from ..networks import Networks
from .adjustment import Adjustment, adjust
from .cells import StoredCells
from .genes import GenePool
from .grouping import Grouping
from .input_checks import InputChecks
from .obs import Obs
from .opened import open_cells
from .pairing import pair
from .record import describe_cells
from .selection import Selection
from .source import Source
from .survey import Survey
from .values.residuals import GroupPlan
from .values.scores import AllGenes


@dataclass
class EveryGene:
    """The cells, and for each group what the fit has learnt of it."""

    source: Source
    grouping: Grouping
    adjustment: Adjustment
    survey: Survey
    cells: StoredCells
    #: By group: how many cells count as one, and the (genes, factors) weights that give the hidden factors.
    inflation: dict[str, float] = field(default_factory=dict)
    factors: dict[str, sparse.csr_matrix] = field(default_factory=dict)

    @property
    def pool(self) -> GenePool:
        """All genes."""
        return self.source.pool

    def over(self, columns: np.ndarray, checks: InputChecks | None = None) -> StoredCells:
        """Read the cells again, over some genes, as the method takes them."""
        return StoredCells(self.source, self.grouping, self.adjustment.covariates, self.survey, columns, checks)

    def hold_constant(self, cells: StoredCells, factors: Mapping[int, Factors]) -> None:
        """Take over hidden factors that were fitted, by group, to the genes of these cells."""
        shape = len(self.pool.ids), len(cells.columns)
        places = sparse.csr_matrix((np.ones(shape[1]), (cells.columns, np.arange(shape[1]))), shape)
        for k, each in factors.items():
            self.factors[cells.names[k]] = places @ sparse.csr_matrix(each.score_weights())

    def against(self, modules: sparse.csr_matrix, summarise: Callable[[ScoreSums, int], Any]) -> Iterator[Any]:
        """Yield a summary of each group's sums with the scores of (modules, genes)."""
        cells, jobs = self.cells, []
        what = f"{modules.shape[1]:,} genes against {modules.shape[0]:,} scores"
        cells.machine.budget.check_rows(modules.shape[0] * modules.shape[1], what, "or give fewer of them at a time")
        for k, name in enumerate(cells.names):
            mixing = sparse.hstack([modules.T, *([self.factors[name]] if name in self.factors else [])], format="csr")
            jobs.append((*cells.job(k), mixing, self.inflation.get(name, 1.0), summarise, modules.shape[0]))
        return cells.machine.runner.map(_summarise_group, jobs, label="Testing every gene")


@contextmanager
def open_every_gene(
    adata: AnnData, selection: Selection, resources: Resources, n_dense: int, obs: Obs | None = None
) -> Iterator[EveryGene]:
    """Choose the cells and the values as ``infer`` does. The machine has room to correlate `n_dense` genes."""
    obs = obs or Obs.read(adata, selection)
    selection = replace(selection, n_top_genes=max(n_dense, 2), mask_var=None)
    with open_cells(adata, selection, obs, Model(fdr=None), resources, keeps_all=True) as (source, obs, survey):
        cells = StoredCells(source, obs.grouping, obs.covariates, survey, None)
        # Excluded genes make no edges, and the mitochondrial ones would always follow their own share.
        spread = survey.spread * (np.isin(cells.columns, source.pool.candidates) & ~source.pool.in_families())
        spread[source.pool.included] = np.inf
        adjustment = adjust(adata, selection, source, obs, cells, spread)
        for line in describe_cells(obs, adjustment)["decisions"] if obs.settled is None else ():
            logger.info("%s", line)
        yield EveryGene(source, obs.grouping, adjustment, survey, cells.given(adjustment.covariates))


@contextmanager
def open_as_fitted(
    adata: AnnData, net: Networks, resources: Resources, sample: Any
) -> Iterator[tuple[EveryGene, pd.DataFrame]]:
    """Read the cells with the settings of a fit, and take over its hidden factors and its verdicts on the tests.

    Also gives the fit's genes, as :func:`.pairing.genes_in` does.
    """
    params = net.params

    def by_group(name: str, usual: Any) -> dict[str, Any]:
        return dict(zip(net.groups, params.get(name, [usual] * len(net.groups)), strict=True))

    n_factors, withheld = (
        by_group("n_factors", 0),
        [name for name, why in by_group("tests_withheld", "").items() if why],
    )
    if len(withheld) == len(net.groups):
        raise ValueError("The fit withheld its tests, and these would be wrong too. See net.checks() for the remedy.")
    if withheld:
        warn(f"Left out {listing(withheld)}, whose tests the fit withheld.")
    selection, obs, genes = pair(adata, net, [name for name in net.groups if name not in withheld], sample)
    ids = genes["id"][genes["in_model"]]
    if params["mask_var"] or params.get("included_genes"):  # Which may have let in antibodies or the like.
        selection = replace(selection, include=ids.tolist())
    n_dense = min(len(ids), SCREEN_FROM) * any(n_factors.values())
    with open_every_gene(adata, selection, resources, n_dense, obs) as data:
        data.inflation = by_group("variance_inflation", 1.0)
        if n_dense:
            among = np.flatnonzero(data.pool.ids.isin(ids))
            pool = replace(data.pool, candidates=among, included=among[:0], n_wanted=n_dense)
            cells = data.over(pool.choose(data.survey.spread))
            asked = {k: (None, n_factors[name]) for k, name in enumerate(cells.names) if n_factors[name]}
            data.hold_constant(cells, cells.groups.more_factors(asked))
        yield data, genes


def _summarise_group(
    pieces: Sequence[Handle],
    plan: GroupPlan,
    backend: Backend,
    dtype: np.dtype,
    mixing: sparse.csr_matrix,
    inflation: float,
    summarise: Callable[[ScoreSums, int], Any],
    n_modules: int,
) -> Any:
    return summarise(AllGenes(pieces, plan, backend, dtype).against(mixing, inflation), n_modules)
