"""The methods of a result, as paragraphs for a paper."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import pandas as pd

from .._utils.messages import in_a_row, many
from ..core.constants import REFERENCE_FDR
from ..db.gene_sets import GeneSets
from ..db.reference import described
from ..db.regulons import Regulons
from ..genes.families import FAMILIES
from ..genes.spellings import parts_of
from ..results import Comparison, Networks
from ..results.diagnostics import describe_factors
from .contents import Contents
from .decisions import extent, grouping, losses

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
#: A paper names so many groups, levels or sets. More are counted, and stand in the tables.
_MOST_NAMED = 30
#: What the readers call sets and regulons that came as a mapping or a data frame.
_UNNAMED = ("the sets", "custom")


def paragraphs(contents: Contents) -> tuple[list[str], list[str]]:
    """Give the paragraphs, and the works that they cite."""
    net, change = contents.net, contents.comparison
    parts = [
        _input(contents),
        [*_edges(contents), *_validation(contents)],
        _programmes(contents),
        _comparison(net, change) if change else (),
    ]
    texts = list(filter(None, map(" ".join, parts)))
    return texts, [work for name, work in _WORKS.items() if any(name in text for text in texts)]


def _input(contents: Contents) -> Iterator[str]:
    net, params, several = contents.net, contents.net.params, len(contents.net.groups) > 1
    groups = f" ({grouping(params)}: {in_a_row(net.groups, _MOST_NAMED)})" if params["groupby"] else ""
    opening = "Gene networks were estimated jointly" if several else "A gene network was estimated"
    yield (
        f"{opening} from {extent(contents)}{groups} with FASJEM (Wang et al. 2017), in fasjem-bio {params['version']} "
        f"(method {params['method']}, norm {params['norm']}, ε = {params['epsilon']:g}, v = {params['v']:.3g})."
    )
    yield from losses(contents)
    if params["mask_var"] is not None:
        choice = f", chosen by a mask ({params['mask_var']})"
    else:
        ranked = len(net.genes) >= (params["n_top_genes"] or float("inf"))
        choice = f", chosen by their variance{' within groups' * several}" * ranked
    yield f"The model had {len(net.genes):,} genes{choice}."
    if genes := params["included_genes"]:
        yield f"We added {many(len(genes), 'gene')} by name ({in_a_row(genes, _MOST_NAMED)})."
    if genes := params["excluded_genes"]:
        yield f"We excluded {many(len(genes), 'gene')} ({_by_family(genes)})."
    if genes := params["incomplete_genes"]:
        yield f"We left out {many(len(genes), 'gene')} with too many missing values."
    if count := params["n_other_features"]:
        yield f"We left out {many(count, 'feature')} other than genes ({', '.join(params['other_feature_types'])})."
    if (n_solved := params["n_solved_genes"]) < len(net._genes.ids):
        yield f"All pairs were screened, and {n_solved:,} genes that were variable or had a partner went on."
    recognised, _, steps = params["treatment"].partition("using ")
    steps = f"using {steps}".removeprefix("using the values ")
    yield (
        f"The values were {recognised.replace('; ', ', and were ')}analysed {steps}"
        f"{' (Lause et al. 2021)' * (params['transform'] == 'pearson')}."
    )
    if readings := params["covariate_readings"]:
        yield f"We regressed out {in_a_row(readings)}{' within each group' * several}."
    yield from _in_prose(params["decisions"])
    if factors := describe_factors(params):
        yield f"Hidden factors were fitted by factor analysis ({factors})."


def _by_family(genes: list[str]) -> str:
    """Count the genes of the usual families, and name any others."""
    symbols = parts_of(pd.Index(genes, dtype=object)).symbols
    families = pd.DataFrame({name: matches(symbols) for name, matches in FAMILIES.items()}, genes)
    counts = [f"{count:,} {name}" for name, count in families.sum().items() if count]
    return in_a_row([*counts, *families.index[~families.any(axis=1)]], len(counts) + 6)


def _edges(contents: Contents) -> Iterator[str]:
    net, params, several = contents.net, contents.net.params, len(contents.net.groups) > 1
    if params["fdr"]:
        rows = "allowing for the dependence of neighbours (Clifford et al. 1989)" * params["local_means"]
        prior = f", and for the pairs of {params['prior']}" if params["prior"] else ""
        yield (
            "Each candidate pair was tested by its partial correlation given the strongest neighbours of both genes, "
            f"{rows or f'with {contents.row_noun}s taken as independent'}."
        )
        if several:
            yield "Groups were combined by the Cauchy test (Liu and Xie 2020)."
        yield (
            "The q-values count all possible pairs (Benjamini and Hochberg 1995), with weights for well-supported "
            f"pairs{prior} (Genovese et al. 2006)."
        )
    if params["sparsity"] == "fdr":
        yield f"FASJEM put the candidates forward, and edges are those with q ≤ {params['fdr']:g}."
        if not contents.edges["own"].all():
            yield (
                "Which groups have each pair was decided by an empirical Bayes model of how much the groups share. "
                "An edge that passed only with that model is called lent, and any other a group's own."
            )
    else:
        setting = f"{params['sparsity']} = {params[params['sparsity']]:g}"
        yield f"Edges were chosen by sparsity ({setting}), with no control of their error rate."
    if net._estimate.direct is not None:
        yield "A pair was called direct if it passed again with the factors of the linked genes held constant."
    if contents.trends is not None:
        yield f"Each pair was tested for a linear trend over these windows of {grouping(params)}."
    if withheld := [name for name, reason in zip(net.groups, params["tests_withheld"], strict=True) if reason]:
        yield f"The tests were withheld{f' in {in_a_row(withheld, _MOST_NAMED)}' * several}."
    if failed := list(net.checks().query("not passed")["check"].unique()):
        yield f"These checks of the result failed: {', '.join(failed)}."


def _validation(contents: Contents) -> Iterator[str]:
    for each in contents.validator.references.values() if contents.validator else ():
        yield f"Edges were compared with {described(each)}, against pairs of like abundance and rewired networks."


def _in_prose(lines: Iterable[str]) -> Iterator[str]:
    """Give a subject to the lines that begin with a verb."""
    for line in lines:
        with_subject = re.sub(r"(^|\. )(Left|Took|[A-Z][a-z]+ed) ", lambda at: f"{at[1]}We {at[2].lower()} ", line)
        yield f"{with_subject.replace(' in obs', '').removesuffix('.')}."


def _programmes(contents: Contents) -> Iterator[str]:
    names = [each["name"] for each in contents.programmes]
    if contents.has_own_sets:
        yield f"The modules were given, as {many(len(names), 'set')} of genes ({in_a_row(names, _MOST_NAMED)})."
    else:
        graph = "a graph that joins each gene to its ten best significant correlates"
        graph = graph if contents.net.params["modules_from"] == "correlations" else "the positive edges"
        count = many(len(contents.found_modules), "module")
        yield f"Clustering random walks on {graph} gave {count} of three core genes or more."
        if contents.pairs["shared_reads"].any():
            yield "Pairs whose counts covaried more than separate molecules can were left out of that graph."
    if joined := not contents.members["core"].all():
        yield "Other expressed genes became members if they correlated with a module's score, given the other scores."
    if contents.gene_sets and contents.enrichment is not None:
        for sets, source in zip(contents.gene_sets, contents.enrichment.attrs["sources"], strict=True):
            yield from _source(sets, source, many(len(sets), "gene set"), list(sets))
    if contents.regulons is not None and contents.regulators is not None:
        names = contents.regulons.edges()["source"].unique().tolist()
        what = f"the known targets of {many(len(names), 'regulator')}"
        yield from _source(contents.regulons, contents.regulators.attrs["sources"][0], what, names)
    if contents.enrichment is not None or contents.regulators is not None:
        yield (
            f"The overlap with {'all members' if joined else 'the genes'} of each module was set against that of "
            f"random genes of like abundance, at q ≤ {REFERENCE_FDR:g} (Benjamini and Hochberg 1995)."
        )


def _source(source: GeneSets | Regulons, line: str, what: str, names: list[str]) -> Iterator[str]:
    """Name a collection or, if it has no name, what is in it. Then say how its genes were matched."""
    origin = f"from {described(source)}" if source.name not in _UNNAMED else f"({in_a_row(names, _MOST_NAMED)})"
    yield f"Modules were tested for {what} {origin}."
    yield from _in_prose([line.removeprefix(f"{described(source)}. ")])


def _comparison(net: Networks, change: Comparison) -> Iterator[str]:
    params = change.params
    for trait, effects in change._effects.groupby("trait", sort=False):
        yield _design(change, effects, change._samples[change._samples["trait"] == trait])
    said = ("The samples are paired", "Each row is", "The reference is")
    yield from _in_prose(
        each for each in params["decisions"] if each not in net.params["decisions"] and not each.startswith(said)
    )
    if params["covariates"]:
        yield f"The tests were adjusted for {in_a_row(params['covariates'])}."
    if given := params.get("given"):
        yield f"The {in_a_row(given)} to test were given beforehand."
    else:
        yield "The modules and pairs to test came from a network of the same data."
    links = "the Fisher-transformed correlations of pairs and modules"
    if params["tested_quantity"] == "covariance":
        links = "the covariances of relative expression of pairs and modules"
    activities = "the activity of each module's genes and " * bool(change._of_activity.pvalue.size)
    if params["rows_are_samples"]:
        yield f"We measured each module's activity in each sample, and {links} across the samples of each condition."
    else:
        yield f"In each sample{' and group' * (len(change.groups) > 1)}, we measured {activities}{links}."
    yield (
        "These were fitted by weighted least squares with moderated variances (Smyth 2004), and called at q ≤ "
        f"{params['fdr']:g} (Benjamini and Hochberg 1995){' over all traits' * change._has_several_traits}."
    )
    if any((each.coupling == 0).any() for each in (change._of_pairs, change._of_modules)):
        yield "A changed link was called rewired only if the genes' correlation changed, and not just their spreads."
    if n_untested := len(change.untested()):
        yield f"Of {change._reasons.size:,} combinations of group and level, {n_untested:,} were not fully tested."


def _design(change: Comparison, effects: pd.DataFrame, samples: pd.DataFrame) -> str:
    """Name the levels of one trait, each with its number of samples."""

    def counted(levels: Iterable[str], column: str) -> str:
        counts = samples[column].value_counts()
        return in_a_row([f"{level} (n = {counts.get(level, 0):,})" for level in dict.fromkeys(levels)], _MOST_NAMED)

    first, how = effects.iloc[0], "as a linear trend"
    if first["reference"]:
        how = f"as {counted(effects['value'], 'condition')} against {counted([first['reference']], 'condition')}"
    if interaction := change.params["interaction"]:
        sides = (counted(effects[name], "interaction") for name in ("within", "within_reference"))
        how += f", for a difference between its size where {interaction} is {' and where it is '.join(sides)}"
    pairing = f", paired by the {samples['paired'].nunique():,} levels of {first['paired']}" if first["paired"] else ""
    return f"The effect of {first['trait']} was tested {how}, with {len(samples):,} samples as the replicates{pairing}."
