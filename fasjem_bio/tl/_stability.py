"""How often each edge comes back in subsamples of the cells."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.annotations import check_anndata, column, released_first
from .._utils.arguments import check_count, check_number
from .._utils.messages import listing, logger
from ..adapters import Dataset, open_dataset
from ..adapters.covariates import complete_column
from ..adapters.samples import n_levels
from ..core.fit import fit
from ..core.pairs import position_of
from ._common import as_networks, fit_and_warn, read_options

_FEWEST_CELLS, _FEWEST_DONORS = 10, 4


def stability(
    adata: AnnData,
    groupby: str | Sequence[str] | None,
    *,
    n_subsamples: int = 20,
    fraction: float = 0.5,
    donor: str | None = "auto",
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """Give each edge the share of subsamples in which it is found again, with the same sign.

    Each subsample goes through the same method as the full fit, with its genes and its numbers of hidden factors.
    Fewer cells prove less, so a subsample keeps its best edges, as many as the full fit has.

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
        ``"auto"`` takes the donors or samples in ``obs``, if every group has at least four. None draws cells.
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
    check_anndata(adata)
    check_count("n_subsamples", n_subsamples)
    check_number("fraction", fraction, below=1)
    selection, model, resources = read_options({"groupby": groupby, **options})
    if donor not in (None, "auto"):
        column(adata.obs, donor, "obs")  # Refuses a wrong name before the matrix is read.
    with open_dataset(adata, selection, model, resources) as dataset:
        dataset, fitted = fit_and_warn(dataset, model)
        units = _sampling_units(adata, dataset, donor)
        choice, n_factors = fitted.choose(model), [group.n_factors for group in fitted.tested]
        edges = as_networks(dataset, fitted, model, choice, differences=False).edges()
        del fitted
        genes = pd.Index(dataset.genes.labels)
        positions = position_of(genes.get_indexer(edges["source"]), genes.get_indexer(edges["target"]), len(genes))
        group = pd.Index(dataset.cells.names).get_indexer(edges["group"])
        found, rng = np.zeros(len(edges)), np.random.default_rng(seed)
        rule = model if model.tests_decide else replace(model, fdr=None)  # Tests that only annotate are not needed.
        for _ in range(n_subsamples if len(edges) else 0):
            # One order of the donors serves all groups, so that they lose the same ones.
            order = rng.permutation(max(each.max() for each in units) + 1)
            refit = fit(
                dataset.cells.among([_draw(order[each], fraction) for each in units]), rule, dataset.prior, n_factors
            )
            again = refit.estimate(refit.choose(rule, like=choice), rule)
            rows = pd.Index(position_of(again.first, again.second, len(genes))).get_indexer(positions)
            found[rows >= 0] += again.weight[rows[rows >= 0], group[rows >= 0]] * edges["weight"][rows >= 0] > 0
    return released_first(edges.assign(stability=found / n_subsamples))


def _sampling_units(adata: AnnData, dataset: Dataset, donor: str | None) -> list[np.ndarray]:
    """Give, for each group's cells, the number of the unit that is drawn: the cell itself or its donor."""
    cells = dataset.cells
    if (
        donor == "auto"
        and dataset.selection.sample
        and (found := dataset.obs.samples.replicates(dataset.obs.grouping.cells))
    ):
        units = [found.donors[each] for each in cells.members]
        if min(map(n_levels, units)) >= _FEWEST_DONORS:
            logger.info("Subsamples are drawn by the levels of %r in obs", found.column)
            return units
    if donor is None or donor == "auto":
        return cells.members
    codes = pd.factorize(complete_column(adata, donor, np.concatenate(cells.members)), sort=True)[0]
    units = [codes[each] for each in cells.members]
    single = [name for name, each in zip(cells.names, units, strict=True) if each.min() == each.max()]
    if single:
        raise ValueError(f"The cells of {listing(single)} come from one {donor!r}. Leave them out with groups=.")
    return units


def _draw(ranks: np.ndarray, fraction: float) -> np.ndarray:
    """Mark the cells of the first units, taking more units where those have too few cells."""
    units, sizes = np.unique(ranks, return_counts=True)
    enough_cells = int(np.searchsorted(sizes.cumsum(), min(_FEWEST_CELLS, len(ranks))))
    return ranks <= units[max(math.floor(fraction * len(units)) - 1, enough_cells)]
