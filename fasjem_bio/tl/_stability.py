"""How often each edge comes back in subsamples of the cells."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike, DTypeLike

from .._utils.annotations import check_anndata, column
from .._utils.arguments import check_count, check_number
from .._utils.messages import listing, logger
from ..cells.dataset import Dataset
from ..cells.reader import open_cells
from ..cells.selection import Transform
from ..compute.backends import Device
from ..core.fit import fit
from ..core.pairs import position_of
from ..core.settings import Method, Norm, Solver
from ..core.values.covariates import n_levels
from ._common import as_networks, fit_and_warn, read_options

_FEWEST_CELLS, _FEWEST_DONORS = 10, 4


def stability(
    adata: AnnData,
    groupby: str | Sequence[str] | None = None,
    *,
    n_subsamples: int = 20,
    fraction: float = 0.5,
    seed: int = 0,
    groups: Sequence[object] | Mapping[str, object] | str | None = None,
    min_cells: int = 20,
    sample: str | Sequence[str] | None = "auto",
    covariates: Sequence[str] | str | None = None,
    technical: Literal["auto"] | None = "auto",
    spatial: str | None = "auto",
    layer: str | None = None,
    use_raw: bool | None = None,
    depth: str | None = "auto",
    transform: Transform = "auto",
    n_windows: int | None = None,
    n_top_genes: int | None = 2000,
    mask_var: str | ArrayLike | None = None,
    include: str | Sequence[str] | None = None,
    gene_symbols: str | None = None,
    exclude: str | Sequence[str] | None = "auto",
    method: Method = "joint",
    norm: Norm = "group2",
    epsilon: float = 1.0,
    v: float | None = None,
    solver: Solver = "exact",
    fdr: float | None = 0.05,
    n_edges: int | None = None,
    lam: float | None = None,
    n_factors: int | Literal["auto"] = "auto",
    prior: Any = None,
    device: Device = "auto",
    memory: int | str | None = None,
    n_jobs: int | None = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Give each edge the share of subsamples in which it is found again, with the same sign. Nothing is stored.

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
    sample
        As in :func:`fasjem_bio.infer`. Whole samples are drawn, so that an edge which rests on one of them scores low:
        by the first column that is named or, for ``"auto"``, by the donors if every group has four. None draws cells.
    seed
        Seeds the draws.
    groups, min_cells, covariates, technical, spatial, layer, use_raw, depth, transform, n_windows
        As in :func:`fasjem_bio.infer`.
    n_top_genes, mask_var, include, gene_symbols, exclude
        As in :func:`fasjem_bio.infer`.
    method, norm, epsilon, v, solver, fdr, n_edges, lam, n_factors, prior, device, memory, n_jobs, dtype, progress
        As in :func:`fasjem_bio.infer`.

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
    selection, model, resources = read_options(locals())
    with open_cells(adata, selection, model, resources) as reader:
        dataset, fitted = fit_and_warn(Dataset.of_chosen_genes(reader, model), model)
        units = _sampling_units(dataset)
        choice, removed = fitted.choose(model), [group.n_factors for group in fitted.tested]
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
                dataset.cells.among([_draw(order[each], fraction) for each in units]), rule, dataset.prior, removed
            )
            again = refit.estimate(refit.choose(rule, like=choice), rule)
            rows = pd.Index(position_of(again.first, again.second, len(genes))).get_indexer(positions)
            found[rows >= 0] += again.weight[rows[rows >= 0], group[rows >= 0]] * edges["weight"][rows >= 0] > 0
    return edges.assign(stability=found / n_subsamples)


def _sampling_units(dataset: Dataset) -> list[np.ndarray]:
    """Give, for each group's cells, the number of the unit that is drawn: the cell itself or its donor."""
    cells, selection = dataset.cells, dataset.reader.selection
    for name in selection.named_samples[:1]:
        codes = pd.factorize(column(dataset.reader.adata.obs, name, "obs"), sort=True, use_na_sentinel=False)[0]
        units = [codes[each] for each in cells.members]
        if single := [group for group, each in zip(cells.names, units, strict=True) if n_levels(each) == 1]:
            raise ValueError(
                f"The cells of {listing(single)} come from one {name!r}, so its levels cannot be drawn. Leave them "
                "out with groups=, or give that column in covariates."
            )
        return units
    if selection.sample and (found := dataset.obs.samples.replicates(dataset.obs.grouping.cells)):
        units = [found.donors[each] for each in cells.members]
        if min(map(n_levels, units)) >= _FEWEST_DONORS:
            logger.info("Subsamples are drawn by the levels of %r in obs", found.column)
            return units
    return cells.members


def _draw(ranks: np.ndarray, fraction: float) -> np.ndarray:
    """Mark the cells of the first units, taking more units where those have too few cells."""
    units, sizes = np.unique(ranks, return_counts=True)
    enough_cells = int(np.searchsorted(sizes.cumsum(), min(_FEWEST_CELLS, len(ranks))))
    return ranks <= units[max(math.floor(fraction * len(units)) - 1, enough_cells)]
