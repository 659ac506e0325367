"""What the calls on an AnnData share: reading their options, running the method, and building a result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.annotations import check_anndata
from .._utils.messages import warn
from .._version import __version__
from ..cells.dataset import Dataset
from ..cells.obs import TRIMMED
from ..cells.record import describe_input
from ..cells.replicates import replication_of
from ..cells.selection import Selection
from ..cells.technical import Technical
from ..compute.machine import Resources
from ..core.caveats import Caveat
from ..core.checks import Check
from ..core.conditions.by_group import with_errors_of_differences
from ..core.edges import Choice, with_direct_links, with_plain_correlations
from ..core.fit import Fit
from ..core.moments.groups import gather
from ..core.pairs import pairs_at, position_of
from ..core.programmes.correlates import Correlates
from ..core.settings import Model
from ..core.testing.counting import abundance, share_reads
from ..db.orthology import reference_for
from ..db.readers import read as read_reference
from ..db.reference import Reference
from ..genes.names import named_genes
from ..get import networks_in
from ..results.diagnostics import Diagnostics, Loading, leading_genes
from ..results.result import Networks
from ._pairing import sketch


def read_options(arguments: Mapping[str, Any], **overrides: Any) -> tuple[Selection, Model, Resources]:
    """Sort those of a call's arguments that are keywords of :func:`infer` into checked settings."""
    given = {**arguments, **overrides}
    if not isinstance(given.get("prior"), Reference | None):
        given["prior"] = read_reference(given["prior"])
    if given.get("prior") is not None and isinstance(given.get("adata"), AnnData):
        given["prior"] = reference_for(named_genes(given["adata"], given.get("gene_symbols")), given["prior"])

    def settings(kind: Any) -> Any:
        return kind(**{field.name: given[field.name] for field in fields(kind) if field.name in given})

    return settings(Selection), settings(Model), settings(Resources)


def result_and_cells(net: Networks | AnnData, adata: AnnData | Networks | None, key: str) -> tuple[Networks, AnnData]:
    """Take the networks and the cells in either order, or one AnnData that is both."""
    if isinstance(net, AnnData) and (isinstance(adata, Networks) or (adata is not None and key not in net.uns)):
        net, adata = adata, net
    check_anndata(cells := net if adata is None else adata)
    return networks_in(net, key), cells


def fit_and_warn(dataset: Dataset, model: Model, *, by_sample: bool = True) -> tuple[Dataset, Fit]:
    """Run the method on all cells, and warn once of the checks that fail. A remedy may change the data set.

    With `by_sample`, edges that rest on one sample get a caveat.
    """
    fitted = dataset.fit(model)
    if model.fdr is not None:
        ranked = dataset.ranked() if fitted.withholds else None
        if ranked and (again := ranked.fit(model)).is_sound:
            remark = (
                "The tests would not have held on the data as given. They do with transform='rank', which was used."
            )
            warn(remark)
            dataset, fitted = ranked, again
            fitted.checks.append(Check("remedy", "", True, 1.0, remark))
        if technical := Technical.of(
            dataset.obs, automatic=bool(dataset.reader.selection.technical), by_sample=by_sample
        ):
            dataset, fitted = _without_technical_edges(dataset, fitted, model, technical)
    dataset.log_decisions()
    fitted.warn()
    return dataset, fitted


def _without_technical_edges(dataset: Dataset, fitted: Fit, model: Model, technical: Technical) -> tuple[Dataset, Fit]:
    """See what the rows that pass depend on, and fit again while a measure in ``obs`` accounts for some."""
    remedies = [check for check in fitted.checks if check.check == "remedy"]
    while True:
        rows, pairs, tested = fitted.rows(model), fitted.proof.shortlist.pairs, fitted.tested
        # The links of modules get their caveats from the same reading of the cells.
        links = fitted.correlates
        of_edges, of_links = pairs.positions[rows.passing], position_of(links.first, links.second, tested.n_genes)
        positions = np.union1d(of_edges, of_links)
        ends, marks = np.array(pairs_at(positions, tested.n_genes)), np.zeros((2, len(positions), len(tested)), bool)
        marks[0, np.searchsorted(positions, of_edges)] = rows.qvalue <= model.fdr
        marks[1, np.searchsorted(positions, of_links)] = links.shown
        checks, caveats, confounders = technical.judge(dataset.cells, tested, ends, marks[0], marks[1])
        if not (confounders and technical.automatic) or TRIMMED in dataset.obs.left_out:
            break
        del fitted, tested  # Frees their matrices.
        dataset = dataset.cleaned(confounders)
        fitted = dataset.fit(model)
        fitted.checks.extend(remedies)
    fitted.checks.extend(checks)
    first, second = tested.screened.kept[ends] if tested.screened else ends
    return replace(dataset, influenced=(position_of(first, second, len(dataset.columns)), caveats)), fitted


def as_networks(
    dataset: Dataset, fitted: Fit, model: Model, choice: Choice | None = None, *, differences: bool = True
) -> Networks:
    """Choose the edges, unless that has been done, and record how they came about.

    Without `differences`, the result is not made ready to compare its groups.
    """
    problem, tested, cells = fitted.problem, fitted.tested, dataset.cells
    every, kept, _ = tested.screened or (problem.groups.each, np.arange(tested.n_genes), None)
    links = _links(dataset, fitted, kept)  # Comes first, while the tables of the edges take no room.
    choice = choice or fitted.choose(model)
    edges = fitted.estimate(choice, model)
    found = (
        replication_of(dataset.obs, dataset.reader.selection, cells.members) if differences and edges.tests else None
    )
    column, donors, replication = found or (None, None, None)
    edges = with_errors_of_differences(cells, tested, edges, donors) if differences else edges
    edges = with_plain_correlations(edges, fitted.measured, tested, whole_counts=cells.preprocessing.has_whole_counts)
    edges = with_direct_links(edges, fitted.direct(model), tested.n_genes) if edges.tests else edges
    edges = replace(edges, first=kept[edges.first], second=kept[edges.second])
    signs = edges.weight if edges.tests is None else np.where(edges.weight == 0, edges.tests.partial, edges.weight)
    edges = replace(edges, caveats=dataset.caveats(edges.first, edges.second, signs))
    params = {
        **describe_input(dataset),
        "sample_column": column,
        **asdict(model),
        **problem.backward.chosen,
        "sparsity": "fdr" if model.tests_decide else "n_edges" if model.n_edges else "lam",
        "lam": choice.solution.lam,
        "v": problem.backward.v,
        "factor_choice": "auto" if model.n_factors == "auto" else "given",
        "n_factors": [group.n_factors for group in tested],
        "factors_in_edges": any(group.factors for group in tested) and not model.solves_without_factors,
        "n_cells": [group.moments.n_cells for group in tested],
        "dof": tested.dof.tolist(),
        "variance_inflation": [round(group.inflation, 3) for group in tested],
        "tests_withheld": [group.verdict.withheld for group in tested],
        "n_silent_genes": [int((~group.moments.active).sum()) for group in every],
        "modules_from": "correlations",
        "n_solved_genes": len(kept),
        "device": problem.machine.backend.name,
        "dtype": problem.machine.dtype.name,
        "version": __version__,
    }
    if column:
        params["decisions"].append(f"Groups that are separate samples are compared by the levels of {column!r} in obs")
    params = {name: value.item() if isinstance(value, np.generic) else value for name, value in params.items()}
    levels = np.array([abundance(group) for group in every], np.float32)
    loadings = [each._replace(gene=int(kept[each.gene])) for each in leading_genes([group.factors for group in tested])]
    diagnostics = _diagnostics(dataset, fitted.checks, loadings, levels)
    if replication:
        diagnostics = replace(diagnostics, sample_cells=replication.n_cells, sample_donors=replication.donors)
    return Networks(edges, links, dataset.all_genes, list(tested.names), params, diagnostics)


def _links(dataset: Dataset, fitted: Fit, kept: np.ndarray) -> Correlates:
    """Give the links of modules among all genes that were asked for, with their caveats."""
    links, measured = fitted.correlates, fitted.measured
    first, second = kept[links.first], kept[links.second]
    caveats = dataset.caveats(first, second, links.z)
    if dataset.cells.preprocessing.has_whole_counts:
        plain = gather(measured.correlations, position_of(links.first, links.second, len(kept)), measured.machine)
        caveats[share_reads(plain, links.first, links.second, measured)] |= int(Caveat.SHARED_READS)
    lags = dataset.cells.lags(np.array([links.first, links.second]), links.shown) if dataset.obs.tissue else None
    return replace(links, first=first, second=second, caveats=caveats, lags=lags)


def _diagnostics(dataset: Dataset, checks: list[Check], loadings: list[Loading], abundance: np.ndarray) -> Diagnostics:
    reader, columns, labelled = dataset.reader, dataset.columns, dataset.obs.labelled
    others = np.delete(np.arange(len(reader.pool.ids)), columns)
    survey, order = reader.survey, np.append(columns, others)
    return Diagnostics(
        checks,
        loadings,
        abundance,
        unchosen=reader.pool.symbols[others].to_numpy(object),
        unchosen_ids=reader.pool.ids[others].to_numpy(object),
        levels=survey.level[order].astype(np.float32),
        expressed=survey.expressed[order],
        sketches=sketch(reader.chunks.matrix.obs_names, labelled)[
            pd.Index(labelled.names).get_indexer(dataset.cells.names)
        ],
        prior=dataset.all_prior,
        window_means=None if dataset.cells.times is None else survey.means[:, columns].astype(np.float32),
        spilt_from=reader.spillover.sources[:, columns] if reader.spillover else None,
        spilling_groups=np.array(reader.spillover.names, object) if reader.spillover else None,
    )
