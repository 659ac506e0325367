"""Paths over the sparsity, and the choice of λ, ε and v."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby as runs_of
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike, DTypeLike

from .._utils.arguments import as_list, check_choice, check_count
from .._utils.messages import listing, warn
from ..cells.dataset import Dataset
from ..cells.reader import open_cells
from ..cells.selection import Transform
from ..compute.backends import Device
from ..core.edges import Choice
from ..core.fit import Fit, fit
from ..core.pairs import n_pairs
from ..core.settings import Method, Model, Norm, Solver
from ..core.tuning import extended_bic, held_out_loss
from ..results import Networks
from ._common import as_networks, fit_and_warn, read_options

_FEWEST_HELD_OUT = 5


@dataclass(frozen=True)
class Tuning:
    """The result of :func:`fasjem_bio.tune`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row per setting: ``v``, ``epsilon``, ``lam``, ``n_edges``, ``loss`` (lower is better) and, from
        cross-validation, its ``stderr``.
    best : dict
        The best ``v``, ``epsilon`` and ``lam``, as keywords for :func:`fasjem_bio.infer`.
    criterion : str
        ``"cv"`` or ``"ebic"``.
    """

    table: pd.DataFrame
    best: dict[str, float]
    criterion: str


def path(
    adata: AnnData,
    groupby: str | Sequence[str] | None = None,
    *,
    lam: Sequence[float] | None = None,
    n_edges: Sequence[int] | None = None,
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
    fdr: float | None = None,
    n_factors: int | Literal["auto"] = "auto",
    prior: Any = None,
    device: Device = "auto",
    memory: int | str | None = None,
    n_jobs: int | None = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
) -> list[Networks]:
    """Estimate networks at several sparsities from one inversion. Nothing is stored in `adata`.

    Parameters
    ----------
    adata, groupby
        As in :func:`fasjem_bio.infer`.
    lam, n_edges
        The values of λ, or the numbers of gene pairs. By default, from a sixteenth of a pair to 16 pairs per gene.
    groups, min_cells, sample, covariates, technical, spatial, layer, use_raw, depth, transform, n_windows
        As in :func:`fasjem_bio.infer`.
    n_top_genes, mask_var, include, gene_symbols, exclude, method, norm, epsilon, v, solver, fdr, n_factors, prior
        As in :func:`fasjem_bio.infer`, but there are no tests unless `fdr` is given.
    device, memory, n_jobs, dtype, progress
        As in :func:`fasjem_bio.infer`.

    Returns
    -------
    list of Networks
        One for each value, in order; ``params["lam"]`` holds its λ.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[300, 300])
    >>> [len(net.consensus()) for net in fb.path(adata, "cell_type", n_edges=[10, 40])]
    [10, 40]
    """
    selection, model, resources = read_options(locals(), lam=None, n_edges=None)
    given = _sparsity_grid(model, lam, n_edges)
    with open_cells(adata, selection, model, resources, screen=False) as reader:
        dataset = Dataset.of_chosen_genes(reader, model)
        grid = given or _default_grid(model, len(dataset.genes.ids))
        dataset, fitted = fit_and_warn(dataset, grid[0])
        return [as_networks(dataset, fitted, each) for each in grid]


def tune(
    adata: AnnData,
    groupby: str | Sequence[str] | None = None,
    *,
    criterion: Literal["cv", "ebic"] = "cv",
    lam: Sequence[float] | None = None,
    n_edges: Sequence[int] | None = None,
    epsilon: Sequence[float] | float = 1.0,
    v: Sequence[float] | float | None = None,
    n_folds: int = 5,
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
    solver: Solver = "exact",
    n_factors: int | Literal["auto"] = "auto",
    prior: Any = None,
    device: Device = "auto",
    memory: int | str | None = None,
    n_jobs: int | None = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
) -> Tuning:
    """Choose λ, ε and v by how well each gene's neighbours predict it.

    This aims at prediction and gives no error rate. For edges to report, prefer the default of ``infer``.

    Parameters
    ----------
    adata, groupby
        As in :func:`fasjem_bio.infer`.
    criterion
        ``"cv"`` for cross-validation within groups, or ``"ebic"`` for the extended BIC, which is faster and sparser.
    lam, n_edges
        The grid of sparsities, as in :func:`fasjem_bio.path`.
    epsilon, v
        One value, or several to choose from. The paper tries ε from 0.1 to 1. Each v costs an inversion per fold.
    n_folds, seed
        The number of folds, and the seed that deals the cells into them.
    groups, min_cells, sample, covariates, technical, spatial, layer, use_raw, depth, transform, n_windows
        As in :func:`fasjem_bio.infer`.
    n_top_genes, mask_var, include, gene_symbols, exclude, method, norm, solver, n_factors, prior
        As in :func:`fasjem_bio.infer`.
    device, memory, n_jobs, dtype, progress
        As in :func:`fasjem_bio.infer`.

    Returns
    -------
    Tuning
        All settings and the best one. There is a warning if that lies at an end of a grid.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[300, 300])
    >>> tuning = fb.tune(adata, "cell_type")
    >>> net = fb.infer(adata, "cell_type", **tuning.best)
    """
    check_choice("criterion", criterion, ("cv", "ebic"))
    check_count("n_folds", n_folds, minimum=2)
    selection, model, resources = read_options(locals(), lam=None, n_edges=None, epsilon=1.0, v=None, fdr=None)
    given = _sparsity_grid(model, lam, n_edges)
    shapes = [replace(model, v=each_v, epsilon=each) for each_v in as_list(v) or [None] for each in as_list(epsilon)]
    if not shapes:
        raise ValueError("epsilon is empty. Give at least one value.")
    with open_cells(adata, selection, model, resources) as reader:
        dataset = Dataset.of_chosen_genes(reader, model)
        folds = _deal_folds(dataset, n_folds, seed) if criterion == "cv" else []
        sparsities = given or _default_grid(model, len(dataset.genes.ids))
        grid = [replace(shape, lam=each.lam, n_edges=each.n_edges) for shape in shapes for each in sparsities]
        rows: list[tuple] = []
        for each, (fitted, choice) in zip(grid, _choices(dataset.fit, grid), strict=True):
            if not rows:
                fitted.warn()
            loss = np.nan if folds else extended_bic(fitted.estimate(choice, each), fitted.measured)
            rows.append((fitted.problem.backward.v, each.epsilon, choice.solution.lam, len(choice.present), loss))
        table = pd.DataFrame(rows, columns=["v", "epsilon", "lam", "n_edges", "loss"])
        if folds:
            # A fold has fewer cells, which changes what λ means but not what a number of pairs does.
            sized = [replace(each, lam=None, n_edges=max(n, 1)) for each, n in zip(grid, table["n_edges"], strict=True)]
            losses = np.array([_fold_losses(dataset, held_out, sized) for held_out in folds])
            table["loss"], table["stderr"] = losses.mean(axis=0), losses.std(axis=0, ddof=1) / np.sqrt(n_folds)
    return Tuning(table, _best(table), criterion)


def _sparsity_grid(model: Model, lam: object, n_edges: object) -> list[Model]:
    if lam is not None and n_edges is not None:
        raise ValueError("lam and n_edges both set the grid. Give only one of them.")
    return [replace(model, lam=each) for each in as_list(lam)] + [
        replace(model, n_edges=each) for each in as_list(n_edges)
    ]


def _default_grid(model: Model, n_genes: int) -> list[Model]:
    counts = np.geomspace(max(1, n_genes / 16), min(16 * n_genes, n_pairs(n_genes)), 17)
    return [replace(model, n_edges=int(count)) for count in np.unique(counts.round())]


def _choices(fit_to: Callable[[Model], Fit], grid: Sequence[Model]) -> Iterator[tuple[Fit, Choice]]:
    for _, run in runs_of(grid, key=lambda model: model.v):
        models = list(run)
        fitted = fit_to(models[0])
        yield from ((fitted, fitted.choose(model)) for model in models)


def _deal_folds(dataset: Dataset, n_folds: int, seed: int) -> list[list[np.ndarray]]:
    """Mark, for each fold and group, the cells that are held out."""
    needed = n_folds * _FEWEST_HELD_OUT
    small = [
        name for name, cells in zip(dataset.cells.names, dataset.cells.members, strict=True) if len(cells) < needed
    ]
    if small:
        raise ValueError(
            f"{n_folds} folds need {needed} cells in each group, which {listing(small)} lack. "
            "Lower n_folds, raise min_cells, or use criterion='ebic'."
        )
    rng = np.random.default_rng(seed)
    dealt = [rng.permutation(len(cells)) % n_folds for cells in dataset.cells.members]
    return [[each == fold for each in dealt] for fold in range(n_folds)]


def _fold_losses(dataset: Dataset, held_out: Sequence[np.ndarray], grid: Sequence[Model]) -> list[float]:
    train, test = dataset.cells.among([~mask for mask in held_out]), dataset.cells.among(held_out).groups
    # Factors that a search found would stay in the ranking, so the folds are spared the search.
    grid = [replace(each, n_factors=0) if each.n_factors == "auto" else each for each in grid]
    found = zip(grid, _choices(partial(fit, train, prior=dataset.prior), grid), strict=True)
    return [held_out_loss(fitted.estimate(choice, each), train.groups, test) for each, (fitted, choice) in found]


def _best(table: pd.DataFrame) -> dict[str, float]:
    row = table.loc[table["loss"].idxmin()]
    best = {name: float(row[name]) for name in ("v", "epsilon", "lam")}
    same_shape = table[(table["v"] == best["v"]) & (table["epsilon"] == best["epsilon"])]
    for name, tried in (("v", table["v"]), ("epsilon", table["epsilon"]), ("lam", same_shape["lam"])):
        if tried.nunique() > 1 and best[name] in (tried.min(), tried.max()):
            end = "lower" if best[name] == tried.min() else "upper"
            warn(f"The best {name}, {best[name]:.3g}, is at the {end} end of its grid. Extend the grid that way.")
    return best
