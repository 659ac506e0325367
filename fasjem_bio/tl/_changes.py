"""Test the pairs and the modules of a fit between the samples of some studies."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..cells.dataset import Dataset
from ..cells.samples import nested
from ..cells.studies import Sampling, Studies
from ..cells.testable import Part, Testable
from ..core.conditions.by_sample import GroupStudy, compare_group, compare_rows
from ..core.conditions.changes import Collected
from ..core.conditions.differing import differing_between_arms
from ..core.conditions.errors import Budget, blind_candidates, combine_by_gene
from ..core.conditions.samples import Targets
from ..core.conditions.support import with_support
from ..core.fit import Fit
from ..core.moments.groups import Groups
from ..core.pairs import pairs_at, position_of
from ..core.testing.neighborhoods import neighbors_in_network
from ..core.values.covariates import Covariates
from ..core.values.stored import StoredCells
from ..results import Networks
from ..results.comparison import Comparison, gene_numbers
from ._hypotheses import Hypotheses


class _Measured(NamedTuple):
    pairs: Collected
    modules: Collected
    activities: Collected
    #: Groups by samples.
    n_cells: np.ndarray
    #: Where each row is a sample: genes by groups and samples.
    expression: np.ndarray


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
    of_fit, tested, fdr = dataset.adjustment.covariates, fitted.tested, net.params["fdr"]
    cells = dataset.cells.given(replace(of_fit, factors=of_fit.factors | covariates.factors))
    # Some cells may have been left out since the samples were counted.
    testable = Testable.of(studies, cells.names, cells.members)
    reasons = before.reasons | testable.reasons
    groups, compared = list(reasons), [k for k, name in enumerate(cells.names) if testable.has(name)]
    names, ends, preference = _pairs(dataset, fitted, net, studies, asked, compared)
    known, (of_pairs, pair_genes) = np.minimum(*ends) >= 0, gene_numbers(names)
    about, module_genes, members = asked.modules_among(dataset.genes, net)

    first, second = _edges(dataset, net)
    neighbors = {k: neighbors_in_network(first, second, net._estimate.pooled_score, tested.each[k]) for k in compared}
    targets = {k: Targets(ends[0, known], ends[1, known], members, each) for k, each in neighbors.items()}
    found = _measure(cells, tested, studies, testable, groups, targets, known)
    budget = Budget.even(found.pairs.pvalue)
    if preference is not None:
        places, weights = [groups.index(cells.names[k]) for k in compared], np.zeros(found.pairs.pvalue.shape)
        weights[: len(preference), places] = preference[:, compared, None]
        weights = _supported(weights * np.isfinite(found.pairs.pvalue), found, studies)
        budget = Budget.over_all_pairs(weights, tested.n_genes, len(places) * len(studies.effects))

    for k in compared:
        if reason := tested.each[k].verdict.withheld:
            reasons[cells.names[k]][0] = f"its tests were withheld, since {reason}; see checks()"
        elif not tested.each[k].testable.any():
            reasons[cells.names[k]][0] = "none of the genes is detected in enough cells"
    of_all, of_links = np.stack([reasons[name] for name in groups], axis=1)
    expression = np.full((0 if studies.sign_of_cells else len(pair_genes), *found.n_cells.shape), np.nan, np.float32)
    if len(expression):
        expression[of_pairs[:, known]] = found.expression[ends[:, known]]
    result = Comparison(
        _pairs=names,
        _of_pairs=found.pairs.finish(budget, fdr),
        _members=module_genes,
        _of_modules=found.modules.finish(Budget.even(found.modules.pvalue), fdr),
        _samples=studies.samples(),
        _n_cells=found.n_cells,
        groups=groups,
        _effects=studies.effects.drop(columns="study"),
        _reasons=np.asarray(np.where(of_all != "", of_all, of_links)),
        _checks=net.checks(),
        params=_params(cells, net, studies, asked),
        _about=about,
        _of_activity=found.activities.finish(Budget.even(found.activities.pvalue), fdr),
        _of_genes=combine_by_gene(of_pairs, found.pairs.pvalue, budget, tested.n_genes),
        _expression=expression,
    )
    return result, of_all != ""


def _measure(
    stored: StoredCells,
    tested: Groups,
    studies: Studies,
    testable: Testable,
    groups: list[str],
    targets: dict[int, Targets],
    known: np.ndarray,
) -> _Measured:
    """Read each group once for each sampling. Only the `known` pairs are among its `targets`."""
    of_rows, jobs, places = not studies.sign_of_cells, list[tuple](), []
    for at, sampling in enumerate(studies.samplings):
        parts = [testable.parts[name][at] for name in stored.names]
        cells = stored.among([part.marks for part in parts])
        for k in (k for k in targets if parts[k].studies):
            group, study = tested.each[k], _group_study(studies, sampling, parts[k], cells, k, targets[k])
            jobs.append((*cells.job(k, factors=group.factors), *[tested.correlations[k]] * (not of_rows), group, study))
            effects = np.flatnonzero(studies.effects["study"].isin(parts[k].studies))
            places.append((groups.index(stored.names[k]), studies.starts[at] + parts[k].samples, effects))

    n_samples, shape = studies.starts[-1], (len(groups), len(studies.effects))
    modules, n_of_links = np.ones(next(iter(targets.values())).modules.shape[0], bool), n_samples * (not of_rows)
    found = _Measured(
        Collected(known, *shape, n_of_links),
        Collected(modules, *shape, n_of_links),
        Collected(modules, *shape, n_samples),
        np.zeros((len(groups), n_samples), np.int64),
        np.full((tested.n_genes * of_rows, len(groups), n_samples), np.nan, np.float32),
    )
    job: Any = compare_rows if of_rows else compare_group
    runner, costs = stored.machine.runner, [len(each[-1].samples) for each in jobs]
    results = runner.keep(job, jobs, parts=3 + of_rows, label="Comparing samples", costs=costs)
    for (k, samples, effects), (*_, study), result in zip(places, jobs, results, strict=True):
        found.n_cells[k, samples] = np.bincount(study.samples)
        for table, each in zip((found.pairs, found.modules, found.activities), result, strict=False):
            table.fill(k, samples, effects, runner.fetch(each))
        if of_rows:
            found.expression[:, k, samples] = runner.fetch(result[-1])
    return found


def _supported(weights: np.ndarray, found: _Measured, studies: Studies) -> np.ndarray:
    if not studies.sign_of_cells or np.count_nonzero(found.n_cells.any(axis=1)) < 2:
        return weights
    scores, samples = np.zeros(weights.shape), studies.samples()
    for number, study in enumerate(studies.each):
        effects = np.flatnonzero(studies.effects["study"] == number)
        places = samples.loc[samples["trait"] == study.question.condition, "place"].to_numpy()
        scores[..., effects] = found.pairs.support(effects, places, found.n_cells, study.design)
    return with_support(weights, scores)


def _edges(dataset: Dataset, net: Networks) -> np.ndarray:
    """Give the (2, pairs) genes of the network's edges. After a screen, the cells have fewer than it lists."""
    genes, edges = pd.Index(dataset.genes.labels), net._estimate
    return np.array([genes.get_indexer(dataset.all_genes.labels[each]) for each in (edges.first, edges.second)])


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
    studies: Studies, sampling: Sampling, part: Part, cells: StoredCells, group: int, targets: Targets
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
        "activity_in_log2": values.doublings_per_unit(of_cells=bool(studies.sign_of_cells)) is not None,
        "given": [name for name in ("modules", "pairs") if getattr(asked, name) is not None],
    }
