"""What the calls on an AnnData share: reading their options, running the method, and building a result."""

from __future__ import annotations

from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from .._utils.messages import UnknownNameError, logger, warn
from .._version import __version__
from ..adapters import Dataset, Selection
from ..adapters.by_group import replication_of, with_second_reading
from ..compute.machine import Resources
from ..core.checks import Check
from ..core.edges import Choice, with_plain_correlations
from ..core.fit import Fit, fit
from ..core.pairs import position_of
from ..core.settings import Model
from ..core.testing.counting import abundance
from ..networks.diagnostics import Diagnostics, leading_genes
from ..networks.result import Networks


def read_options(options: dict[str, Any]) -> tuple[Selection, Model, Resources]:
    """Sort the keywords of :func:`infer` into checked settings."""
    names = {kind: [field.name for field in fields(kind)] for kind in (Selection, Model, Resources)}
    known = [name for each in names.values() for name in each]
    for name in options:
        if name not in known:
            raise TypeError(str(UnknownNameError("option", name, known)))
    given = {kind: {name: options[name] for name in each if name in options} for kind, each in names.items()}
    return Selection(**given[Selection]), Model(**given[Model]), Resources(**given[Resources])


def fit_and_warn(dataset: Dataset, model: Model) -> tuple[Dataset, Fit]:
    """Run the method on all cells, and warn once of the checks that fail. A remedy may change the data set."""
    fitted = fit(dataset.cells, model, dataset.prior)
    if model.fdr is not None:
        ranked = dataset.ranked() if fitted.withholds else None
        if ranked and (again := fit(ranked.cells, model, ranked.prior)).is_sound:
            remark = (
                "The tests would not have held on the data as given. They do with transform='rank', which was used."
            )
            warn(remark)
            dataset, fitted = ranked, again
            fitted.checks.append(Check("remedy", "", True, 1.0, remark))
        if dataset.technical:
            dataset, fitted = _without_technical_edges(dataset, fitted, model)
    for line in dataset.record["decisions"]:
        logger.info("%s", line)
    fitted.warn()
    return dataset, fitted


def _without_technical_edges(dataset: Dataset, fitted: Fit, model: Model) -> tuple[Dataset, Fit]:
    """See what the rows that pass lean on, and fit again while a measure in ``obs`` accounts for some."""
    remedies = [check for check in fitted.checks if check.check == "remedy"]
    while True:
        rows, pairs, tested = fitted.rows(model), fitted.proof.shortlist.pairs, fitted.tested
        ends = np.array([pairs.first[rows.passing], pairs.second[rows.passing]])
        checks, caveats, guilty = dataset.technical.judge(dataset.cells, tested, ends, rows.qvalue <= model.fdr)
        if not (guilty and dataset.technical.automatic) or dataset.record["trimmed_by"]:
            break
        del fitted, tested  # Frees their matrices.
        dataset = dataset.cleaned(guilty)
        fitted = fit(dataset.cells, model, dataset.prior)
        fitted.checks.extend(remedies)
    fitted.checks.extend(checks)
    first, second = tested.screened.kept[ends] if tested.screened else ends
    return replace(dataset, leaning=(position_of(first, second, len(dataset.all_genes.ids)), caveats)), fitted


def as_networks(
    dataset: Dataset, fitted: Fit, model: Model, choice: Choice | None = None, *, differences: bool = True
) -> Networks:
    """Choose the edges, unless that has been done, and record how they came about.

    Without `differences`, the result is not made ready to compare its groups.
    """
    choice, problem, tested = choice or fitted.choose(model), fitted.problem, fitted.tested
    edges = fitted.estimate(choice, model)
    column, donors, replication = (differences and edges.tests and replication_of(dataset)) or (None, None, None)
    edges = with_second_reading(dataset, tested, edges, donors) if differences else edges
    edges = with_plain_correlations(edges, fitted.measured, tested, whole_counts=dataset.recipe.has_whole_counts)
    every, kept, _ = tested.screened or (problem.groups.each, np.arange(tested.n_genes), None)
    edges = replace(edges, first=kept[edges.first], second=kept[edges.second])
    signs = edges.weight if edges.tests is None else np.where(edges.weight == 0, edges.tests.partial, edges.weight)
    edges = replace(edges, caveats=dataset.caveats(edges.first, edges.second, signs))
    params = {
        **dataset.record,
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
    others = dataset.unchosen.symbols, dataset.unchosen.ids, dataset.levels, dataset.expressed, dataset.window_means
    diagnostics = Diagnostics(fitted.checks, loadings, levels, dataset.all_prior, *others, dataset.sketches)
    if replication:
        diagnostics = replace(diagnostics, sample_cells=replication.n_cells, sample_donors=replication.donors)
    return Networks(edges, dataset.all_genes, list(tested.names), params, diagnostics)
