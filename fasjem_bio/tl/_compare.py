"""Compare conditions: a network that is blind to them, each pair's weight in each sample, and tests by sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike, DTypeLike

from .._utils.annotations import check_anndata, check_gene_names
from .._utils.arguments import as_list
from .._utils.messages import logger, warn
from ..cells.dataset import Dataset
from ..cells.grouping import Grouping
from ..cells.obs import Obs
from ..cells.reader import open_cells
from ..cells.selection import Transform
from ..cells.study import Study
from ..compute.backends import Device
from ..core.conditions.by_sample import GroupStudy, compare_group
from ..core.conditions.changes import Collected
from ..core.conditions.differing import differing_between_arms
from ..core.conditions.errors import Budget, blind_candidates, combine_by_gene
from ..core.conditions.samples import Targets
from ..core.constants import CARRYING_CELLS
from ..core.fit import Fit
from ..core.pairs import pairs_at, position_of
from ..core.settings import Method
from ..core.testing.neighborhoods import neighbors_in_network
from ..core.values.covariates import Covariates
from ..genes.names import named_genes
from ..results import Networks
from ..results.comparison import Comparison, gene_numbers
from ..results.comparison_storage import check_writable, store
from ._common import as_networks, fit_and_warn, read_options
from ._hypotheses import Hypotheses


def compare(
    adata: AnnData,
    groupby: str | Sequence[str] | None = None,
    *,
    condition: str,
    sample: str = "auto",
    reference: object = None,
    paired: str | None = "auto",
    covariates: Sequence[str] | str | None = None,
    modules: Any = None,
    pairs: Any = None,
    key_added: str = "fasjem_comparison",
    inplace: bool = True,
    groups: Sequence[object] | Mapping[str, object] | str | None = None,
    min_cells: int = 20,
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
    v: float | None = None,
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
) -> Comparison:
    """Test, in each group of cells, which programmes a condition turns up or down, and which links it changes.

    The donors are the replicates, so a difference must stand out from the variation between them. With counts or
    log-normalised cells, a link is the covariance of two genes' relative expression, which neither depth nor a change
    of their means can move. For other values it is their partial correlation.

    Parameters
    ----------
    adata
        As in :func:`fasjem_bio.infer`.
    groupby
        The column of ``obs`` with the cell types, or a list of columns. None takes all cells as one group, ``"all"``.
    condition
        The column with each sample's condition. Numbers with more than two values, such as age, are tested as a trend,
        unless `reference` is given.
    sample
        The column with the samples; by default the one that ``obs`` makes plain. Where another column shows that
        several are from one donor in one condition, they count as one.
    reference
        The level that each other level is compared with; by default the first category.
    paired
        The column, such as donor, that links samples across conditions. ``"auto"`` takes the donors if nearly all of
        them have several conditions, and None never pairs.
    covariates
        Columns of ``obs``. Those that vary within samples are regressed out of the cells; the others enter the test.
        Batches that the design can bear join them unasked, unless ``technical=None``.
    modules
        Your own sets of genes, as in :func:`fasjem_bio.membership`, in place of the network's modules.
    pairs
        Your own pairs, in place of the network's: a table or a file with two columns of genes, or a list of pairs.
        Only what you give is tested and corrected for. Its genes need not be variable, nor joined by an edge.
    key_added, inplace
        Whether, and where in ``adata.uns``, to store the result for :func:`fasjem_bio.get.comparison`.
    groups, min_cells, technical, spatial, layer, use_raw, depth, transform, n_windows
        As in :func:`fasjem_bio.infer`.
    n_top_genes, mask_var, include, gene_symbols, exclude, method, v, fdr, n_edges, lam, n_factors, prior
        As in :func:`fasjem_bio.infer`, to choose the pairs to test. `fdr` is also that of the tests.
    device, memory, n_jobs, dtype, progress
        As in :func:`fasjem_bio.infer`.

    Returns
    -------
    Comparison

    Raises
    ------
    ValueError
        Before the matrix is read, if a level has one sample, a sample is in two conditions, or a covariate is
        confounded with the condition.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.donors(n_genes=60, n_donors=[8, 8], n_changed=3)
    >>> change = fb.compare(adata, "cell_type", condition="condition", sample="sample", reference="control")
    >>> bool(change.edges()["significant"].iloc[0])
    True
    """
    selection, model, resources = read_options(locals(), sample="auto", covariates=None)
    if model.fdr is None:
        raise ValueError("compare is a test, so it needs a false discovery rate. Leave fdr unset, or give a number.")
    check_anndata(adata)
    check_gene_names(adata)
    if inplace:
        check_writable(adata, key_added)
    if not isinstance(sample, str):
        raise TypeError(
            f"compare needs one column of samples, or 'auto', not {sample!r}. Single cells are no replicates."
        )
    obs = Obs.read(adata, selection, condition)
    design: dict[str, Any] = {"condition": condition, "sample": sample, "paired": paired, "reference": reference}
    study = Study.read(adata, obs, covariates=covariates, find_batches=bool(selection.technical), **design)
    grouping = obs.grouping
    testable, reasons = _testable_cells(grouping, study, selection.min_cells)
    asked = Hypotheses.read(named_genes(adata, selection.gene_symbols), modules, pairs)
    selection = replace(selection, include=[*as_list(selection.include), *asked.gene_ids])
    of_cells = study.covariates(adata, study.units.samples.cells)
    grouping = _cells_of_network(grouping, study, of_cells, testable, selection.min_cells)
    with open_cells(adata, selection, model, resources, replace(obs, grouping=grouping, covariates=of_cells)) as reader:
        # What depends on one sample is the very thing that the comparison tests.
        dataset, fitted = fit_and_warn(Dataset.of_chosen_genes(reader, model), model, by_sample=False)
        net = as_networks(dataset, fitted, model, differences=False)
        result = _test(dataset, fitted, net, study, testable, reasons, asked)
    for line in study.decisions:
        logger.info("%s", line)
    result.params |= {"condition": condition, "sample": study.units.sample, "paired": study.units.paired}
    if table := [f"{group!r} ({reason})" for group, reason in result.untested()[["group", "reason"]].to_numpy()]:
        warn(f"Not tested: {'; '.join(dict.fromkeys(table))}.")
    if inplace:
        store(adata, result, key_added)
    return result


def _testable_cells(grouping: Grouping, study: Study, min_cells: int) -> tuple[np.ndarray, dict[str, list[str]]]:
    """Mark the samples with enough cells in the groups with enough samples. Gives each group's reasons, by level."""
    reasons, kept = {}, np.zeros(len(grouping.codes), bool)
    for name, cells in zip(grouping.names, grouping.members(), strict=True):
        cells = cells[study.codes[cells] >= 0]
        present = np.bincount(study.codes[cells], minlength=len(study.table)) >= CARRYING_CELLS
        cells, reasons[name] = cells[present[study.codes[cells]]], study.shortfalls(present, CARRYING_CELLS)
        if len(cells) < min_cells:
            reasons[name] = [each or f"under min_cells={min_cells} cells" for each in reasons[name]]
        kept[cells] = not all(reasons[name])
    if not kept.any():
        name = next(iter(reasons))
        remedy = "Use coarser groups."
        if np.bincount(study.codes[study.codes >= 0]).max() < CARRYING_CELLS:
            remedy = "If the rows are bulk samples, pass the condition as the groupby of infer, and call differential."
        raise ValueError(f"No group can be tested; in {name!r}, {reasons[name][0]}. {remedy}")
    reasons |= {name: [f"under min_cells={min_cells} cells"] * len(study.levels) for name in grouping.left_out}
    return kept, reasons


def _cells_of_network(
    grouping: Grouping, study: Study, covariates: Covariates, testable: np.ndarray, min_cells: int
) -> Grouping:
    """Keep the untested cells too, as `infer` does. A few cells less would give other modules the same numbers."""
    members = (cells[study.codes[cells] >= 0] for cells in grouping.members())
    kept = [
        each for each in members if testable[each].any() or (len(each) >= min_cells and covariates.leave_room(each))
    ]
    return replace(grouping.among(np.concatenate(kept)), left_out={})


def _test(
    dataset: Dataset,
    fitted: Fit,
    net: Networks,
    study: Study,
    testable: np.ndarray,
    reasons: dict[str, list[str]],
    asked: Hypotheses,
) -> Comparison:
    marks = []
    for cells in dataset.cells.members:  # Some cells may have been left out since the samples were counted.
        sizes = np.bincount(study.codes[cells], minlength=len(study.table))
        marks.append(testable[cells] & (sizes[study.codes[cells]] >= CARRYING_CELLS))
    stored, skipped = dataset.cells.among(marks), [study.units.sample, *dataset.adjustment.samples]
    tested, groups, compared = fitted.tested, list(reasons), np.flatnonzero(stored.sizes).tolist()
    edges, labels, n_genes = net._estimate, dataset.all_genes.labels, tested.n_genes
    genes = pd.Index(dataset.genes.labels)  # After a screen, these are fewer than the network lists.
    edges = replace(edges, first=genes.get_indexer(labels[edges.first]), second=genes.get_indexer(labels[edges.second]))
    of_network = position_of(edges.first, edges.second, n_genes)
    if asked.pairs is None:
        assert edges.tests is not None
        blind, preference = blind_candidates(of_network, edges.tests, fitted.proof, n_genes)
        differing = differing_between_arms(dataset.cells, compared, study.codes, study.arms())
        ends = np.array(pairs_at(np.append(blind, np.setdiff1d(differing, blind)), n_genes))
        names = pd.DataFrame({"source": genes[ends[0]], "target": genes[ends[1]], "reason": ""})
    else:
        names, ends = asked.pairs_among(dataset.genes)
    known = np.minimum(*ends) >= 0
    names["shared_reads"] = known & np.isin(position_of(ends[0], ends[1], n_genes), of_network[net._shared_reads])
    about, module_genes, members = asked.modules_among(dataset.genes, net)

    jobs, present = [], []
    for k in compared:
        cells, group = stored.members[k], tested.each[k]
        samples, codes = np.unique(study.codes[cells], return_inverse=True)
        neighbors = neighbors_in_network(edges.first, edges.second, edges.pooled_score, group)
        targets = Targets(ends[0, known], ends[1, known], members, neighbors)
        part = GroupStudy(codes, study.design.take(samples), targets, *stored.covariates.terms(cells, skipped))
        jobs.append((*stored.job(k, factors=group.factors), tested.correlations[k], group, part))
        present.append(samples)
        if reason := group.verdict.withheld:
            reasons[stored.names[k]] = [f"its tests were withheld, since {reason}; see checks()"] * len(study.levels)
        elif not group.testable.any():
            reasons[stored.names[k]] = ["none of the genes is detected in enough cells"] * len(study.levels)

    shape = len(groups), len(study.levels), len(study.table)
    tables = [Collected(rows, *shape) for rows in (known, np.ones(len(about), bool), np.ones(len(about), bool))]
    n_cells, places = np.zeros(shape[::2], np.int64), [groups.index(stored.names[k]) for k in compared]
    runner, costs = stored.machine.runner, [stored.sizes[k] for k in compared]
    results = runner.keep(compare_group, jobs, parts=len(tables), label="Comparing samples", costs=costs)
    for k, at, samples, found in zip(compared, places, present, results, strict=True):
        n_cells[at] = np.bincount(study.codes[stored.members[k]], minlength=len(study.table))
        for table, each in zip(tables, found, strict=True):
            table.fill(at, samples, runner.fetch(each))

    budgets = [Budget.even(table.pvalue) for table in tables]
    if asked.pairs is None:
        weights = np.zeros(tables[0].pvalue.shape)
        weights[: len(blind), places] = preference[:, compared, None]
        weights *= np.isfinite(tables[0].pvalue)
        budgets[0] = Budget.over_all_pairs(weights, n_genes, len(places) * len(study.levels))
    pairs, wholes, activities = (
        each.finish(budget, net.params["fdr"]) for each, budget in zip(tables, budgets, strict=True)
    )
    of_genes = combine_by_gene(gene_numbers(names)[0], pairs.pvalue, budgets[0], n_genes)
    params = net.params | {
        "reference": study.reference,
        "covariates": [*study.cell_covariates, *study.sample_covariates],
        "sample_covariates": study.sample_covariates,
        "n_cells_without_design": study.n_unlabelled,
        "decisions": [*net.params["decisions"], *study.decisions],
        "inferred_groups": net.groups,
        "tested_quantity": "covariance" if stored.preprocessing.has_expression else "correlation",
        "activity_in_log2": stored.preprocessing.has_counts or stored.preprocessing.doublings_per_unit is not None,
        "given": [name for name in ("modules", "pairs") if getattr(asked, name) is not None],
    }
    reason_table = np.array([reasons[name] for name in groups], object)
    context = study.table, n_cells, groups, study.levels, reason_table, net.checks(), params
    return Comparison(names, pairs, module_genes, wholes, *context, about, activities, of_genes)
