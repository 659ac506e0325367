"""How often each edge comes back in subsamples of the cells."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..adapters import Dataset, open_dataset
from ..adapters.covariates import complete_column
from ..core.condensed import position_of
from ..core.messages import check_count, check_number, listing
from ..core.problem import Problem
from ..core.ranking import Ranking
from ..core.stats.deflation import fixed_factors
from ._infer import calibrated, read_options, solve_networks

_FEWEST_CELLS = 10


def stability(
    adata: AnnData,
    groupby: str | Sequence[str],
    *,
    n_subsamples: int = 20,
    fraction: float = 0.5,
    donor: str | None = None,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """Give each edge the share of subsamples in which it is found again, with the same sign.

    Each subsample keeps the genes of the full fit and is solved for the same number of gene pairs.

    Parameters
    ----------
    adata, groupby
        As in :func:`fasjem_bio.infer`.
    n_subsamples
        The number of refits.
    fraction
        The share of each group's cells, or of its donors, that is drawn without replacement.
    donor
        A column of ``obs``. Whole donors are then drawn, so that an edge which rests on one donor scores low.
    seed
        Seeds the draws.
    **options
        Other keywords of :func:`fasjem_bio.infer`. Nothing is stored in `adata`.

    Returns
    -------
    pandas.DataFrame
        The table of :meth:`Networks.edges` with a column ``stability`` from 0 to 1.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[300, 300])
    >>> float(fb.stability(adata, "cell_type", n_subsamples=5)["stability"].iloc[0])
    1.0
    """
    check_count("n_subsamples", n_subsamples)
    check_number("fraction", fraction, below=1)
    selection, model, resources = read_options({"groupby": groupby, **options})
    with open_dataset(adata, selection, model, resources) as dataset:
        units = _sampling_units(adata, dataset, donor)
        calibration = calibrated(dataset, model)
        edges = solve_networks(dataset, calibration, model).edges()
        # Subsamples lose as many hidden factors as the edges of the full fit did.
        n_factors = [summary.n_factors for summary in calibration.problem.groups.summaries]
        del calibration
        genes = pd.Index(dataset.genes)
        positions = position_of(genes.get_indexer(edges["source"]), genes.get_indexer(edges["target"]), len(genes))
        group = pd.Index(dataset.groups).get_indexer(edges["group"])
        found = np.zeros(len(edges))
        rng = np.random.default_rng(seed)
        for _ in range(n_subsamples if len(edges) else 0):
            # One order of the donors serves all groups, so that they lose the same ones.
            order = rng.permutation(max(each.max() for each in units) + 1)
            groups = dataset.correlate([_draw(order[each], fraction) for each in units])
            refit = replace(model, n_edges=len(np.unique(positions)), lam=None)
            groups = groups.without(fixed_factors(groups, n_factors, dataset.machine), dataset.machine)
            solution = Ranking(Problem(groups, refit, dataset.machine), dataset.prior).solve(refit)
            rows = pd.Index(solution.positions).get_indexer(positions)
            again = rows >= 0
            found[again] += solution.theta[rows[again], group[again]] * edges["weight"].to_numpy()[again] > 0
    return edges.assign(stability=found / n_subsamples)


def _sampling_units(adata: AnnData, dataset: Dataset, donor: str | None) -> list[np.ndarray]:
    """Give, for each group's cells, the number of the unit that is drawn: the cell itself or its donor."""
    if donor is None:
        return dataset.members
    codes = pd.factorize(complete_column(adata, donor, np.concatenate(dataset.members)), sort=True)[0]
    units = [codes[cells] for cells in dataset.members]
    single = [name for name, each in zip(dataset.groups, units, strict=True) if each.min() == each.max()]
    if single:
        raise ValueError(f"The cells of {listing(single)} come from one {donor!r}. Leave them out with groups=.")
    return units


def _draw(ranks: np.ndarray, fraction: float) -> np.ndarray:
    """Mark the cells of the first units, taking more units where those have too few cells."""
    units, sizes = np.unique(ranks, return_counts=True)
    enough_cells = int(np.searchsorted(sizes.cumsum(), min(_FEWEST_CELLS, len(ranks))))
    return ranks <= units[max(math.floor(fraction * len(units)) - 1, enough_cells)]
