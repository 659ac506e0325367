"""The pipeline: cells → correlations → backward map → solver → tests → networks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike, DTypeLike

from .._annotations import check_anndata
from .._version import __version__
from ..adapters import Dataset, Selection, Transform, open_dataset
from ..core.backends import Device
from ..core.edges import estimate, with_plain_correlations
from ..core.machine import Resources
from ..core.messages import UnknownNameError
from ..core.ranking import Ranking
from ..core.settings import Method, Model, Norm, Solver
from ..core.stats.calibration import Calibration, calibrate
from ..core.stats.checks import warn_of_failures
from ..core.stats.counting import abundance
from ..networks import Networks, storage
from ..networks.diagnostics import Diagnostics, leading_genes
from ..networks.genes import Genes


def infer(
    adata: AnnData,
    groupby: str | Sequence[str],
    *,
    groups: Sequence[object] | Mapping[str, object] | str | None = None,
    min_cells: int = 20,
    covariates: Sequence[str] | str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    depth: str | None = None,
    transform: Transform = "auto",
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
    key_added: str = "fasjem",
    inplace: bool = True,
) -> Networks:
    """Estimate a sparse gene network for each group of cells, jointly.

    Parameters
    ----------
    adata
        Cells by genes: dense or sparse; in memory, on disk, on a GPU or in Dask. The matrix is never changed.
    groupby
        The column of ``obs`` that holds the groups, such as cell types; or a list of columns, whose combinations
        are the groups and are named like ``"B_stim"``.
    groups
        Use only these groups. A mapping such as ``{"T": ["CD4 T", "CD8 T"], "B": "B"}`` pools labels under new names.
    min_cells
        Smaller groups, and any with under four cells, are left out with a warning.
    covariates
        Columns of ``obs``, such as donor or batch, to regress out within each group.
    layer, use_raw
        Read just this layer, ``adata.raw`` (True) or ``adata.X`` (False). By default ``adata.X`` is read if it holds
        counts or they can be restored from it. Otherwise the best layer or ``raw`` is, with a line that says why.
    depth
        The column of ``obs`` with each cell's total count, for a matrix that lacks some genes.
    transform
        ``"auto"`` recognises the values and treats them accordingly. ``"pearson"`` takes residuals of counts, ``"log"``
        logarithms and ``"rank"`` normal scores; ``"none"`` uses the values of ``adata.X`` as they are.
    n_top_genes
        How many of the genes that vary most within groups to use; None for all.
    mask_var
        A boolean column of ``var``, such as ``"highly_variable"``, or a boolean array, to choose the genes.
    include
        Genes, by name or symbol, that join the chosen ones, even if `exclude` or the mask would leave them out.
    gene_symbols
        The column of ``var`` with the names to report.
    exclude
        Genes to leave out: a regular expression, or a list of names that may include ``"ribosomal"`` and
        ``"mitochondrial"``. ``"auto"`` means those two families unless there is a mask; None keeps all genes.
    method
        ``"joint"``, or ``"paper"`` for the estimator exactly as published.
    norm
        ``"group2"`` for FASJEM-G or ``"groupinf"`` for FASJEM-I.
    epsilon
        The weight of the group norm. Above 1, an edge that is strong in a single group enters more easily.
    v
        The threshold before inversion: a multiple of the default for ``"joint"``, and a covariance for ``"paper"``.
    solver
        ``"exact"``, or the paper's slower ``"proximal"`` algorithm.
    fdr
        The false discovery rate, which decides the edges unless `n_edges` or `lam` is given. None skips the tests.
    n_edges, lam
        Set the sparsity by the number of distinct gene pairs, or by λ. The tests then only annotate.
    n_factors
        The hidden factors to remove in each group. ``"auto"`` removes none unless they would spoil the tests, and
        leaves them in the ranking for `n_edges` and `lam`. See :meth:`Networks.factors`.
    prior
        A :class:`fasjem_bio.db.Reference`, or anything that :func:`fasjem_bio.db.read` takes, such as a table of pairs.
        Its pairs need less evidence, as far as the data bear the prior out. The error rate holds for a wrong one too.
    device
        ``"auto"`` uses a GPU if one works.
    memory
        A bound on working memory, such as ``"4GB"``; by default half of what is available. The rest spills to disk.
    n_jobs
        The number of threads; by default as many as BLAS has, which heeds ``OMP_NUM_THREADS``.
    dtype
        ``"float32"`` (the default for ``"joint"``) or ``"float64"``.
    progress
        Whether to show progress bars; by default only for steps that take seconds.
    key_added
        The name under which the result is stored.
    inplace
        Whether to store the result in `adata`.

    Returns
    -------
    Networks
        With `inplace` it is also stored, for :func:`fasjem_bio.get.networks`: the weights of group number k in
        ``varp[f"{key_added}_{k}"]``, each gene's place in the model in ``varm[key_added]``, and the rest in
        ``uns[key_added]``.

    Warns
    -----
    CalibrationWarning
        Once, if any of :meth:`Networks.checks` fails, with the likely cause and the call that mends it.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[300, 300])
    >>> net = fb.infer(adata, groupby="cell_type")
    >>> list(net.edges("A").columns)
    ['source', 'target', 'group', 'weight', 'score', 'pvalue', 'qvalue']
    """
    options = {name: value for name, value in locals().items() if name not in ("adata", "key_added", "inplace")}
    selection, model, resources = read_options(options)
    check_anndata(adata)
    if inplace:
        storage.check_writable(adata, key_added)
    with open_dataset(adata, selection, model, resources) as dataset:
        net = solve_networks(dataset, calibrated(dataset, model), model)
    if inplace:
        storage.store(adata, net, key_added)
    return net


def read_options(options: dict[str, Any]) -> tuple[Selection, Model, Resources]:
    """Sort the keywords of :func:`infer` into checked settings."""
    names = {kind: [field.name for field in fields(kind)] for kind in (Selection, Model, Resources)}
    known = [name for each in names.values() for name in each]
    for name in options:
        if name not in known:
            raise TypeError(str(UnknownNameError("option", name, known)))
    given = {kind: {name: options[name] for name in each if name in options} for kind, each in names.items()}
    return Selection(**given[Selection]), Model(**given[Model]), Resources(**given[Resources])


def calibrated(dataset: Dataset, model: Model) -> Calibration:
    """Correlate all cells, invert, run every check, and warn once of those that fail."""
    groups = dataset.correlate()
    calibration = calibrate(groups, model, dataset.groups, dataset.machine)
    if wider := dataset.witnesses():
        calibration = calibration.heeding(calibrate(wider.correlate(), Model(), dataset.groups, dataset.machine))
    checks = [*dataset.checks(groups), *calibration.checks]
    warn_of_failures(checks)
    return replace(calibration, checks=checks, measured=groups if dataset.has_count_model else None)


def solve_networks(
    dataset: Dataset, calibration: Calibration, model: Model, ranking: Ranking | None = None
) -> Networks:
    """Choose the edges and record how they came about. Calls that share a `ranking` save work."""
    result, lam = estimate(calibration, model, ranking or Ranking(calibration.problem, dataset.prior))
    result = with_plain_correlations(result, calibration, whole_counts=dataset.has_whole_counts)
    problem, tested = calibration.problem, calibration.groups.summaries
    summaries = problem.groups.summaries
    params = {
        **dataset.record,
        **asdict(model),
        **problem.backward.chosen,
        "sparsity": "fdr" if model.tests_decide else "n_edges" if model.n_edges else "lam",
        "lam": lam,
        "v": problem.backward.v,
        "factor_choice": "auto" if model.n_factors == "auto" else "given",
        "n_factors": [len(each) for each in calibration.factors],
        "factors_in_edges": any(calibration.factors) and not any(summary.n_factors for summary in summaries),
        "n_cells": [summary.n_cells for summary in summaries],
        "dof": [summary.dof for summary in tested],
        "variance_inflation": [round(summary.inflation, 3) for summary in tested],
        "n_silent_genes": [int((~summary.active).sum()) for summary in summaries],
        "device": dataset.machine.backend.name,
        "dtype": dataset.machine.dtype.name,
        "version": __version__,
    }
    params = {name: value.item() if isinstance(value, np.generic) else value for name, value in params.items()}
    genes = Genes.all_shown(dataset.genes, dataset.gene_ids, dataset.symbols)
    levels = np.array([abundance(summary) for summary in summaries], np.float32)
    diagnostics = Diagnostics(
        calibration.checks, leading_genes(calibration.factors), levels, dataset.prior, dataset.unchosen
    )
    return Networks(result, genes, dataset.groups, params, diagnostics)
