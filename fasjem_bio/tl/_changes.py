"""Test the pairs and the modules of a fit between the samples of some studies."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..cells.dataset import Dataset
from ..cells.grouping import Grouping
from ..cells.replicates import no_replicates_in
from ..cells.samples import nested
from ..cells.studies import Sampling, Studies
from ..core.conditions.by_sample import GroupStudy, compare_group, compare_rows
from ..core.conditions.changes import Collected
from ..core.conditions.differing import differing_between_arms
from ..core.conditions.errors import Budget, blind_candidates, combine_by_gene
from ..core.conditions.samples import Targets
from ..core.fit import Fit
from ..core.pairs import pairs_at, position_of
from ..core.testing.neighborhoods import neighbors_in_network
from ..core.values.covariates import Covariates
from ..core.values.stored import StoredCells
from ..results import Networks
from ..results.comparison import Comparison, gene_numbers
from ._hypotheses import Hypotheses


class _Part(NamedTuple):
    """One group in one sampling: which members count, their replicates, and the studies that those can answer."""

    marks: np.ndarray
    samples: np.ndarray
    studies: list[int]


@dataclass(frozen=True)
class Testable:
    """What the samples of each group allow."""

    #: By group and then by sampling.
    parts: dict[str, list[_Part]]
    #: By group and then by effect: why nothing can be tested, and why no link can. Both are empty where all is well.
    reasons: dict[str, np.ndarray]

    @classmethod
    def of(cls, studies: Studies, names: list[str], members: list[np.ndarray]) -> Testable:
        """Raise if no group has the samples for any effect."""
        parts, reasons, min_cells = {}, {}, studies.selection.min_cells
        for name, cells in zip(names, members, strict=True):
            reasons[name] = np.full((2, len(studies.effects)), "", object)
            parts[name] = [_part(studies, sampling, cells, reasons[name]) for sampling in studies.samplings]
        if not any(part.studies for each in parts.values() for part in each):
            remedy = "Use coarser groups."
            if studies.sign_of_cells and max(studies.each[0].units.samples.sizes) < studies.least_cells:
                remedy = no_replicates_in(studies.sign_of_cells)
            raise ValueError(f"No group can be tested; in {names[0]!r}, {reasons[names[0]][0, 0]}. {remedy}")
        for name in studies.obs.grouping.left_out:
            reasons[name] = np.full((2, len(studies.effects)), f"under min_cells={min_cells} cells", object)
        return cls(parts, reasons)

    def cells_of_network(self, studies: Studies, covariates: Covariates) -> Grouping:
        """Keep the untested cells too, as `infer` does. A few cells less would give other modules the same numbers."""
        grouping, min_cells = studies.obs.grouping.among(studies.cells), studies.selection.min_cells
        kept = [
            cells
            for name, cells in zip(grouping.names, grouping.members(), strict=True)
            if any(part.studies for part in self.parts[name])
            or (len(cells) >= min_cells and covariates.leave_room(cells))
        ]
        return replace(grouping.among(np.concatenate(kept)), left_out={})


def _part(studies: Studies, sampling: Sampling, cells: np.ndarray, reasons: np.ndarray) -> _Part:
    """Also fills in the `reasons` of the sampling's effects."""
    codes, least, min_cells, able = sampling.codes[cells], studies.least_cells, studies.selection.min_cells, []
    present = np.bincount(codes[codes >= 0], minlength=sampling.codes.max() + 1) >= least
    marks = (codes >= 0) & present[codes]
    for number, places in sampling.places.items():
        study, at = studies.each[number], np.flatnonzero(studies.effects["study"] == number)
        reasons[0, at] = study.shortfalls(present[places], least)
        if marks.sum() < min_cells:
            reasons[0, at] = [each or f"under min_cells={min_cells} cells" for each in reasons[0, at]]
        if not studies.sign_of_cells:
            reasons[1, at] = study.too_few_to_correlate(present[places])
        able += [number] * (not all(reasons[0, at]))
    return _Part(marks, np.flatnonzero(present), able)


def find_changes(
    dataset: Dataset,
    fitted: Fit,
    net: Networks,
    studies: Studies,
    asked: Hypotheses,
    covariates: Covariates,
    before: Testable,
) -> tuple[Comparison, np.ndarray]:
    """Test, given `covariates` beside those of the fit. Also marks the (groups, effects) that have no test at all."""
    stored, of_rows = dataset.cells, not studies.sign_of_cells
    # Some cells may have been left out since the samples were counted.
    testable = Testable.of(studies, stored.names, stored.members)
    reasons = before.reasons | testable.reasons
    groups, tested, effects = list(reasons), fitted.tested, studies.effects
    compared = [k for k, name in enumerate(stored.names) if any(part.studies for part in testable.parts[name])]
    names, ends, preference = _pairs(dataset, fitted, net, studies, asked, compared)
    known, (of_pairs, pair_genes) = np.minimum(*ends) >= 0, gene_numbers(names)
    about, module_genes, members = asked.modules_among(dataset.genes, net)

    fit_covariates = dataset.adjustment.covariates
    stored = stored.given(replace(fit_covariates, factors=covariates.factors | fit_covariates.factors))
    jobs, targets_of_jobs = [], []
    for at, sampling in enumerate(studies.samplings):
        parts = [testable.parts[name][at] for name in stored.names]
        cells = stored.among([part.marks for part in parts])
        for k, part in compress(enumerate(parts), (part.studies for part in parts)):
            group, neighbors = tested.each[k], _neighbors(dataset, net, fitted, k)
            study = _group_study(studies, sampling, part, cells, k, Targets(*ends[:, known], members, neighbors))
            correlation = () if of_rows else (tested.correlations[k],)
            jobs.append((*cells.job(k, factors=group.factors), *correlation, group, study))
            place = groups.index(stored.names[k]), studies.starts[at] + part.samples
            targets_of_jobs.append((*place, np.flatnonzero(effects["study"].isin(part.studies)), study.samples))

    n_samples, every = studies.starts[-1], np.ones(len(about), bool)
    tables = [
        Collected(rows, len(groups), len(effects), count)
        for rows, count in ((known, n_samples * (not of_rows)), (every, n_samples * (not of_rows)), (every, n_samples))
    ]
    n_cells, runner = np.zeros((len(groups), n_samples), np.int64), stored.machine.runner
    expression = np.full((len(pair_genes) * of_rows, *n_cells.shape), np.nan, np.float32)
    measured = np.zeros(len(pair_genes), np.intp) - 1
    measured[of_pairs[:, known]] = ends[:, known]
    costs = [len(each[-1]) for each in targets_of_jobs]
    job: Any = compare_rows if of_rows else compare_group
    results = runner.keep(job, jobs, parts=len(tables) + of_rows, label="Comparing samples", costs=costs)
    for (at, samples, columns, codes), found in zip(targets_of_jobs, results, strict=True):
        n_cells[at, samples] = np.bincount(codes)
        for table, each in zip(tables, found, strict=False):
            table.fill(at, samples, columns, runner.fetch(each))
        if of_rows:
            expression[np.flatnonzero(measured >= 0)[:, None], at, samples] = runner.fetch(found[-1])[
                measured[measured >= 0]
            ]

    places, budgets = [groups.index(stored.names[k]) for k in compared], [Budget.even(each.pvalue) for each in tables]
    if preference is not None:
        weights = np.zeros(tables[0].pvalue.shape)
        weights[: len(preference), places] = preference[:, compared, None]
        weights *= np.isfinite(tables[0].pvalue)
        budgets[0] = Budget.over_all_pairs(weights, tested.n_genes, len(places) * len(effects))
    pairs, wholes, activities = (
        each.finish(budget, net.params["fdr"]) for each, budget in zip(tables, budgets, strict=True)
    )
    for k in compared:
        if reason := tested.each[k].verdict.withheld:
            reasons[stored.names[k]][0] = f"its tests were withheld, since {reason}; see checks()"
        elif not tested.each[k].testable.any():
            reasons[stored.names[k]][0] = "none of the genes is detected in enough cells"
    of_all, of_links = np.stack([reasons[name] for name in groups], axis=1)
    result = Comparison(
        _pairs=names,
        _of_pairs=pairs,
        _members=module_genes,
        _of_modules=wholes,
        _samples=studies.samples(),
        _n_cells=n_cells,
        groups=groups,
        _effects=effects.drop(columns="study"),
        _reasons=np.where(of_all != "", of_all, of_links),
        _checks=net.checks(),
        params=_params(stored, net, studies, asked),
        _about=about,
        _of_activity=activities,
        _of_genes=combine_by_gene(of_pairs, pairs.pvalue, budgets[0], tested.n_genes),
        _expression=expression,
    )
    return result, of_all != ""


def _edges(dataset: Dataset, net: Networks) -> np.ndarray:
    """Give the (2, pairs) genes of the network's edges. After a screen, the cells have fewer than it lists."""
    genes, edges = pd.Index(dataset.genes.labels), net._estimate
    return np.array([genes.get_indexer(dataset.all_genes.labels[each]) for each in (edges.first, edges.second)])


def _neighbors(dataset: Dataset, net: Networks, fitted: Fit, group: int) -> np.ndarray:
    first, second = _edges(dataset, net)
    return neighbors_in_network(first, second, net._estimate.pooled_score, fitted.tested.each[group])


def _pairs(
    dataset: Dataset, fitted: Fit, net: Networks, studies: Studies, asked: Hypotheses, compared: list[int]
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray | None]:
    """Give the pairs to test, their (2, pairs) genes, and the weights of the first ones if the network chose them."""
    n_genes, preference, (first, second) = fitted.tested.n_genes, None, _edges(dataset, net)
    of_network = position_of(first, second, n_genes)
    if asked.pairs is None:
        assert net._estimate.tests is not None
        blind, preference = blind_candidates(of_network, net._estimate.tests, fitted.proof, n_genes)
        # A few guides could never prove a pair against the correction over all pairs and targets.
        arms = [(each.units.samples.codes, each.design.arms) for each in studies.each if not each.is_screen]
        differing = differing_between_arms(dataset.cells, compared, arms)
        ends = np.array(pairs_at(np.append(blind, np.setdiff1d(differing, blind)), n_genes))
        genes = pd.Index(dataset.genes.labels)
        names = pd.DataFrame({"source": genes[ends[0]], "target": genes[ends[1]], "reason": ""})
    else:
        names, ends = asked.pairs_among(dataset.genes)
    shared = np.isin(position_of(ends[0], ends[1], n_genes), of_network[net._shared_reads])
    return names.assign(shared_reads=(np.minimum(*ends) >= 0) & shared), ends, preference


def _group_study(
    studies: Studies, sampling: Sampling, part: _Part, cells: StoredCells, group: int, targets: Targets
) -> GroupStudy:
    members, n_samples = cells.members[group], sampling.codes.max() + 1
    codes = np.searchsorted(part.samples, sampling.codes[members])
    designs = [studies.each[number].design.among(sampling.places[number], n_samples) for number in part.studies]
    # Only labels that cut across the samples can be told from them, as batches do in a screen.
    factors = {name: each[members] for name, each in cells.covariates.factors.items()}
    named = {name for each in studies.each for name in each.cell_covariates}
    skipped = [
        name for name, each in factors.items() if name not in named and (nested(each, codes) or nested(codes, each))
    ]
    return GroupStudy(
        codes, [each.take(part.samples) for each in designs], targets, *cells.covariates.terms(members, skipped)
    )


def _params(cells: StoredCells, net: Networks, studies: Studies, asked: Hypotheses) -> dict[str, Any]:
    values = cells.preprocessing
    return {
        **net.params,
        **studies.params,
        "decisions": [*net.params["decisions"], *studies.decisions],
        "inferred_groups": net.groups,
        "tested_quantity": "covariance" if values.has_expression and studies.sign_of_cells else "correlation",
        "activity_in_log2": values.has_counts or values.doublings_per_unit is not None,
        "given": [name for name in ("modules", "pairs") if getattr(asked, name) is not None],
    }
