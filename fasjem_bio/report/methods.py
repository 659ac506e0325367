"""The report's account of the input and of the methods, as plain text."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from .._utils.arguments import as_list
from .._utils.messages import many
from ..db.reference import described
from ..results import Networks
from ..results.diagnostics import describe_factors, describe_values
from .contents import Contents

_WORKS = {
    "Wang et al. 2017": "Wang B, Gao J, Qi Y. A fast and scalable joint estimator for learning multiple related sparse "
    "Gaussian graphical models. AISTATS 2017.",
    "Lause et al. 2021": "Lause J, Berens P, Kobak D. Analytic Pearson residuals for normalization of single-cell "
    "RNA-seq UMI data. Genome Biology 2021.",
    "Liu and Xie 2020": "Liu Y, Xie J. Cauchy combination test. Journal of the American Statistical Association 2020.",
    "Benjamini and Hochberg 1995": "Benjamini Y, Hochberg Y. Controlling the false discovery rate. Journal of the "
    "Royal Statistical Society B 1995.",
    "Genovese et al. 2006": "Genovese CR, Roeder K, Wasserman L. False discovery control with p-value weighting. "
    "Biometrika 2006.",
    "Clifford et al. 1989": "Clifford P, Richardson S, Hémon D. Assessing the significance of the correlation between "
    "two spatial processes. Biometrics 1989.",
    "Smyth 2004": "Smyth GK. Linear models and empirical Bayes methods for assessing differential expression in "
    "microarray experiments. Statistical Applications in Genetics and Molecular Biology 2004.",
}


def grouping(params: Mapping[str, Any]) -> str:
    """Name the columns of the groups."""
    return " and ".join(as_list(params["groupby"])) or "all cells"


def decisions(net: Networks) -> Iterator[str]:
    """Say what came in and what was done to it."""
    params = net.params
    yield f"{sum(params['n_cells']):,} cells in {many(len(net.groups), 'group')}, and {len(net.genes):,} genes."
    yield f"Values: {describe_values(params)}."
    if params["n_other_features"]:
        yield f"{params['n_other_features']:,} features are no genes: {', '.join(params['other_feature_types'])}."
    if params["mask_var"] is not None:
        yield f"Genes were chosen by the mask ({params['mask_var']})."
    elif params["n_top_genes"] is not None:
        yield f"Genes: up to {params['n_top_genes']:,} that vary most within groups."
    if included := params["included_genes"]:
        yield f"{many(len(included), 'gene')} joined them on request, such as {', '.join(included[:6])}."
    if excluded := params["excluded_genes"]:
        yield f"{len(excluded):,} genes were excluded, such as {', '.join(excluded[:6])}; the parameters list them all."
    if params["covariates"]:
        yield f"Regressed out within each group: {'; '.join(params['covariate_readings'])}."
    yield from (f"{line}." for line in params["decisions"])
    if incomplete := params["incomplete_genes"]:
        yield f"{many(len(incomplete), 'gene')} had too many missing values, and were left out."
    if factors := describe_factors(params):
        yield f"Hidden factors: {factors}."
    if small := [
        f"{name} ({size})" for name, size in zip(params["left_out_groups"], params["left_out_sizes"], strict=True)
    ]:
        yield f"Groups left out for having under {params['min_cells']} cells: {', '.join(small)}."
    for key, what in (("n_unlabelled_cells", "label"), ("n_empty_cells", "counts")):
        if params[key]:
            yield f"{params[key]:,} cells with no {what} were left out."


def paragraph(contents: Contents) -> tuple[str, list[str]]:
    """Give a paragraph for a paper, and the works that it cites."""
    text = " ".join([*_estimation(contents.net), *_interpretation(contents), *_comparison(contents)])
    return text, [work for name, work in _WORKS.items() if name in text]


def _estimation(net: Networks) -> Iterator[str]:
    params = net.params
    yield (
        f"Gene networks were estimated jointly for {many(len(net.groups), 'group')} ({grouping(params)}; "
        f"{sum(params['n_cells']):,} cells) with FASJEM (Wang et al. 2017), in fasjem-bio {params['version']} "
        f"(method {params['method']}, norm {params['norm']}, ε = {params['epsilon']:g}, v = {params['v']:.3g})."
    )
    ranked = params["mask_var"] is None and len(net.genes) >= (params["n_top_genes"] or float("inf"))
    choice = ", chosen by their variance within groups" if ranked else ""
    included = f", with {len(params['included_genes']):,} added by name" if params["included_genes"] else ""
    excluded = f"; {len(params['excluded_genes']):,} had been excluded" if params["excluded_genes"] else ""
    yield f"The model had {len(net.genes):,} genes{choice}{included}{excluded}."
    if (n_solved := params["n_solved_genes"]) < len(net._genes.ids):
        yield f"All their pairs were screened, and {n_solved:,} genes that were variable or had a partner went on."
    residuals = " The residuals follow Lause et al. 2021." * (params["transform"] == "pearson")
    yield f"Values were {params['treatment'].replace('; using', ', using')}.{residuals}"
    if names := params["covariates"]:
        yield f"Within each group, {' and '.join(names)} {'was' if len(names) == 1 else 'were'} regressed out."
    yield from _in_prose(params["decisions"])
    if factors := describe_factors(params):
        yield f"Hidden factors were fitted by factor analysis ({factors})."
    if params["fdr"]:
        cells = "allowing for the dependence of neighbours (Clifford et al. 1989)" * params["local_means"]
        prior = f", and for the pairs of {params['prior']}" if params["prior"] else ""
        # Results of the first stored format were weighted by the genes alone.
        support = " and for pairs that share partners" if "prior" in params else ""
        yield (
            "Each candidate pair was tested by its partial correlation given the strongest neighbours of both genes, "
            f"{cells or 'with cells as independent observations'}. "
            "Groups were combined by the Cauchy test (Liu and Xie 2020), and "
            "q-values computed over all possible pairs (Benjamini and Hochberg 1995), with weights for well-measured "
            f"genes{support}{prior} (Genovese et al. 2006)."
        )
    if params["sparsity"] == "fdr":
        yield f"FASJEM put the candidates forward, and edges are those with q ≤ {params['fdr']:g}."
        if len(net.groups) > 1 and net._estimate.tests and net._estimate.tests.own_qvalue is not None:
            yield "Which groups have each pair was decided by an empirical Bayes model of how much the groups share."
    else:
        setting = f"{params['sparsity']} = {params[params['sparsity']]:g}"
        yield f"Edges were chosen by sparsity ({setting}), with no control of their error rate."
    if net._estimate.direct is not None:
        yield "A pair was called direct if it passed again with the factors of the linked genes held constant."
    if failed := list(net.checks().query("not passed")["check"].unique()):
        yield f"These checks of the result failed: {', '.join(failed)}."


def _in_prose(decisions: Iterable[str]) -> Iterator[str]:
    for line in decisions:
        subject = "We " if line.startswith(("Left", "Allowed", "Regressed", "Took", "Silenced", "Tested")) else ""
        yield f"{subject}{line[0].lower() if subject else line[0]}{line[1:]}.".replace(" in obs", "")


def _interpretation(contents: Contents) -> Iterator[str]:
    members, references = contents.members, contents.validator.references if contents.validator else {}
    if contents.modules is None or not members["core"].all():
        graph = "a graph that joins each gene to its ten best significant correlates within groups"
        graph = graph if contents.net.params["modules_from"] == "correlations" else "the positive edges"
        yield f"Modules of three genes or more were found by clustering random walks on {graph}."
        if contents.pairs["shared_reads"].any():
            yield "Pairs whose counts covaried more than separate molecules can were left out of them."
    if not members["core"].all():
        yield "Other expressed genes joined a module if they correlated with its score, given the other scores."
    tested = {"gene sets": contents.enrichment, "the known targets of regulators": contents.regulators}
    if what := " and for ".join(name for name, table in tested.items() if table is not None):
        yield (
            f"Modules were tested for {what} against random genes of like abundance, with the correction of "
            "Benjamini and Hochberg 1995."
        )
    for table in (each for each in tested.values() if each is not None):
        yield from (f"One source was {line}" for line in table.attrs.get("sources", ()))
    for each in references.values():
        yield f"Edges were compared with {described(each)}, against pairs of like abundance and rewired networks."


def _comparison(contents: Contents) -> Iterator[str]:
    if (comparison := contents.comparison) is None:
        return
    params = comparison.params
    adjusted = f", adjusting for {' and '.join(params['covariates'])}" if params["covariates"] else ""
    n_samples = comparison._samples["trait"].value_counts()
    for effect in comparison._effects.drop_duplicates("trait").itertuples():
        against = f"against {effect.reference}" if effect.reference else "as a linear trend"
        if params["interaction"]:
            against += f", for a difference from that where {params['interaction']} is {effect.within_reference}"
        pairing = f", paired by {effect.paired}" if effect.paired else ""
        yield (
            f"The effect of {effect.trait} was tested {against}, with {n_samples[effect.trait]:,} samples as the "
            f"replicates{pairing}{adjusted}."
        )
    said = contents.net.params["decisions"]
    yield from _in_prose(line for line in params["decisions"] if line not in said)
    links = "the Fisher-transformed correlations of pairs and modules"
    if params["tested_quantity"] == "covariance":
        links = "the covariances of relative expression of pairs and modules"
    activities = "each module's activity and " * bool(comparison._of_activity.pvalue.size)
    measured = f"In each sample, {activities}{links} were measured"
    if params["rows_are_samples"]:
        measured = (
            f"Each module's activity was measured in each sample, and {links} across the samples of each condition"
        )
    yield (
        f"{measured}, and then fitted by weighted least squares with moderated variances (Smyth 2004), at q ≤ "
        f"{params['fdr']:g} (Benjamini and Hochberg 1995){' over all traits' * comparison._has_several_traits}."
    )
