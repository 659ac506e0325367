"""Cohorts, lists of traits, two factors and screens: real effects, nulls, limma's answers, and the time of a screen."""

import subprocess
import tempfile
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import false_discovery_control

import fasjem_bio as fb

from .common import main, real, timed
from .conditions import TABLES, called, in_arms
from .trust import pairs_of

N_LABELLINGS, GENES_PER_MODULE = 40, 12
_LIMMA = """
paths <- commandArgs(TRUE)
fit <- limma::eBayes(limma::lmFit(as.matrix(read.csv(paths[1])), as.matrix(read.csv(paths[2]))))
write.csv(data.frame(effect = c(fit$coefficients), pvalue = c(fit$p.value)), paths[3])
"""


def compare(adata, **design):
    return fb.compare(adata, "cell_type" if "cell_type" in adata.obs else None, inplace=False, progress=False, **design)


def _programmes(rng, states, n_genes):
    """Give logged values in which the genes of each module follow one column of `states`."""
    logs = rng.normal(0, 0.4, (len(states), n_genes))
    logs[:, : states.shape[1] * GENES_PER_MODULE] += np.repeat(states, GENES_PER_MODULE, axis=1)
    return logs


def _as_anndata(values, obs):
    obs = pd.DataFrame(obs, index=[f"S{row}" for row in range(values.shape[0])])
    return ad.AnnData(values, obs=obs, var=pd.DataFrame(index=[f"G{gene}" for gene in range(values.shape[1])]))


def simulated_cohort(n_samples=80, n_genes=150, *, counts=False, seed=0):
    """The module of G0 doubles in `arm` "treated", and that of G12 rises by 0.5 with a standard deviation of `weight`.

    The last two genes correlate only in the treated. `noise` is the trait of nothing.
    """
    rng = np.random.default_rng(seed)
    treated, weight = np.arange(n_samples) % 2, rng.normal(size=n_samples)
    states = rng.normal(0, 0.5, (n_samples, 5))
    states[:, :2] += np.column_stack([treated, 0.5 * weight / weight.std()])
    logs = _programmes(rng, states, n_genes)
    logs[:, -1] = np.where(treated, 0.95 * logs[:, -2] + 0.31 * logs[:, -1], logs[:, -1])
    logs += rng.normal(8, 1, n_genes)
    values = rng.poisson(2**logs * rng.uniform(0.5, 2, (n_samples, 1))) if counts else logs
    obs = {"arm": np.array(["control", "treated"])[treated], "weight": weight, "noise": rng.normal(size=n_samples)}
    return _as_anndata(values.astype(np.float32), obs)


def simulated_screen(n_targets=30, n_genes=100, n_cells=30, seed=0):
    """Each target has four guides, and a tenth are controls. The targets T0 and T1 halve the module of G0."""
    rng = np.random.default_rng(seed)
    targets = np.array([*np.repeat([f"T{at}" for at in range(n_targets)], 4), *["NT"] * max(8, 4 * n_targets // 10)])
    guide = np.repeat(np.arange(len(targets)), n_cells)
    states = rng.normal(0, 0.6, (len(guide), 4)) + rng.normal(0, 0.05, (len(targets), 4))[guide]
    states[:, 0] -= np.isin(targets[guide], ["T0", "T1"])
    counts = rng.poisson(2 ** (_programmes(rng, states, n_genes) + rng.normal(1, 0.5, n_genes)))
    obs = {"target": pd.Categorical(targets[guide]), "guide": pd.Categorical([f"g{each}" for each in guide])}
    return _as_anndata(sparse.csr_matrix(counts, dtype=np.float32), obs)


def pseudobulks(adata, by):
    groups = adata.obs.groupby(by, observed=True)
    sums = sparse.csr_matrix((np.ones(adata.n_obs), (groups.ngroup(), np.arange(adata.n_obs)))) @ adata.X
    return ad.AnnData(sums.astype(np.float32), obs=groups.first().reset_index().rename(index=str), var=adata.var)


def two_visits(responders):
    """Kang's donors at a second visit: with interferon in the responders, and as other resting cells in the rest."""
    kang = real("kang_donors")
    kang = kang[kang.obs["cell_type"].isin(["CD14+ Monocytes", "CD4+ T cells"])].copy()
    responds, treated = kang.obs["donor"].isin(kang.obs["donor"].unique()[responders]), kang.obs["condition"] == "stim"
    late = np.where(responds, treated, np.random.default_rng(0).random(kang.n_obs) < 0.5)
    visit, response = np.where(late, "second", "first"), np.where(responds, "yes", "no")
    kang.obs = kang.obs[["cell_type", "donor"]].assign(visit=visit, response=response)
    return kang[responds | ~treated].copy()


def relabelled(adata, name, unit, seed, within=None):
    """Shuffle a column between the levels of `unit`, or between rows, and perhaps only `within` those of another."""
    obs, rng = adata.obs, np.random.default_rng(seed)
    units = obs.groupby(unit, observed=True).ngroup().to_numpy() if unit else np.arange(len(obs))
    table = obs.groupby(units).first()
    shuffled = table.groupby(within or (lambda _: 0), observed=True)[name].transform(rng.permutation)
    adata.obs[name] = shuffled.to_numpy()[units]
    return adata


def studies():
    """Yield each name, real study, design, the null of a seed, and the terms of its samples for limma."""
    vaccine, rng = real("querec_vaccine"), np.random.default_rng(0)
    level = vaccine[:, "IFI44L"].X.ravel()
    yield (
        "Querec, days paired by donor",
        vaccine,
        {"condition": "day"},
        lambda seed: relabelled(vaccine.copy(), "day", None, seed, "donor"),
    )
    traits = vaccine.copy()
    traits.obs = traits.obs[[]].assign(score=level / level.std() + rng.normal(0, 0.7, 45))
    yield (
        "Querec, a trait that follows a gene",
        traits,
        {"condition": "score"},
        lambda s: relabelled(traits.copy(), "score", None, s),
    )

    def with_noise(seed):
        draw, noisy = np.random.default_rng([seed, 1]), traits.copy()
        for name in "abcde":
            noisy.obs[name] = np.where(draw.random(45) < 0.1, np.nan, draw.normal(size=45))
        return noisy

    design = {"condition": ["score", *"abcde"]}
    yield (
        "The same among five random traits",
        with_noise(99),
        design,
        lambda s: relabelled(with_noise(s), "score", None, s),
    )
    for name, label in (("tian_myeloma", "Tian, bone lesions"), ("chowdary", "Chowdary, two tissues")):
        cohort = real(name)
        cohort.obs = cohort.obs.rename(columns={"cell_type": "arm"})
        yield label, cohort, {"condition": "arm"}, lambda s, cohort=cohort: relabelled(cohort.copy(), "arm", None, s)
    sums = pseudobulks(real("kang_donors"), ["sample", "cell_type"])
    yield (
        "Kang's pseudobulks, paired",
        sums,
        {"condition": "condition"},
        lambda seed: relabelled(sums.copy(), "condition", "sample", seed, "donor"),
    )
    everyone, design = two_visits(slice(None)), {"condition": "visit", "interaction": "response"}
    everyone.obs["response"] = np.where(everyone.obs["donor"].cat.codes % 2, "yes", "no")
    yield (
        "Kang, responders and others",
        two_visits(slice(0, 8, 2)),
        design,
        lambda s: relabelled(everyone, "response", "donor", s),
    )
    screen = real("papalexi_screen")
    idle = screen[screen.obs["target"].isin(_IDLE)].copy()
    yield "Papalexi, a screen", screen, {"condition": "target"}, lambda s: relabelled(idle, "target", "guide", s)


#: The controls, and the targets in which Papalexi and colleagues saw no effect on expression.
_IDLE = [
    *("control", "ATF2", "CAV1", "CD86", "CMTM6", "ETV7", "IRF7", "MARCH8", "NFKBIA", "PDCD1LG2", "POU2F2"),
    *("STAT3", "STAT5A", "TNFRSF14", "UBE2L6"),
]


def nulls():
    for name, adata, design, null in studies():
        change, wrong = compare(adata, **design), dict.fromkeys(TABLES, 0)
        for seed in range(N_LABELLINGS):
            shuffled = compare(null(seed), **design)
            wrong = {table: count + bool(len(called(getattr(shuffled, table)()))) for table, count in wrong.items()}
        found = {
            table: f"{len(called(each))} of {each['pvalue'].count()}"
            for table in TABLES
            for each in [getattr(change, table)()]
        }
        yield {"study": name, **found, "labellings with a call": ", ".join(map(str, wrong.values()))}


def terms_of(samples, rows):
    """Build the design matrix of these samples with pandas, with a first column for each of these tests."""
    values = samples["condition"].infer_objects()
    if pd.api.types.is_numeric_dtype(values):
        main = ((values - values.mean()) / values.std(ddof=0)).to_frame()
    else:
        main = pd.get_dummies(values, dtype=float)[[level.rpartition(": ")[2] for level in rows["level"].unique()]]
    terms = [main, pd.get_dummies(samples["paired"], dtype=float)]
    if "interaction" in samples:
        other = (samples["interaction"] == rows["interaction"].iloc[0]) * 1.0
        terms = [main.mul(other, axis=0), *terms, *[other] * (samples["paired"].nunique() == 1)]
    return pd.concat(terms, axis=1).to_numpy(float)


def beside_limma(change, fit):
    """Give the tests of activities with the `effect` and `limma_pvalue` that `fit` gives for their scores."""
    parts, table, scores = [], change.activity().query("tested"), change.sample_activity()
    by = ["group", *(["trait"] if "trait" in table else [])]
    for key, rows in table.groupby(by):
        own = scores[(scores[by] == key).all(axis=1)]
        samples = own.drop_duplicates("sample")
        values = own.pivot(index="module", columns="sample", values="activity").loc[
            rows["module"].unique(), samples["sample"]
        ]
        effect, pvalue = fit(values, terms_of(samples, rows))
        at = values.index.get_indexer(rows["module"]), pd.factorize(rows["level"])[0]
        parts.append(rows.assign(limma_effect=effect[at], limma_pvalue=pvalue[at]))
    return pd.concat(parts)


def _in_r(values, terms):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("values.csv", "terms.csv", "fit.csv")]
        values.to_csv(paths[0], index=False)
        pd.DataFrame(terms).to_csv(paths[1], index=False)
        subprocess.run(["Rscript", "-e", _LIMMA, *paths], check=True)
        fit = pd.read_csv(paths[2])
    return (fit[name].to_numpy().reshape(-1, len(values)).T for name in ("effect", "pvalue"))


def limma():
    """This needs R with limma."""
    for name, adata, design, _ in studies():
        table = beside_limma(compare(adata, **design), _in_r)
        theirs = false_discovery_control(table["limma_pvalue"]) <= 0.05
        yield {
            "study": name,
            "correlation of effects": table["log2_fold_change"].corr(table["limma_effect"]),
            "of log p": np.log(table["pvalue"]).corr(np.log(table["limma_pvalue"])),
            "our calls": table["significant"].sum(),
            "limma's": theirs.sum(),
            "both": (theirs & table["significant"]).sum(),
        }


def screens():
    compare(simulated_screen(), condition="target")  # Loads the compiled kernels.
    for n_targets in (50, 500, 2000):
        screen = simulated_screen(n_targets, 300)
        seconds, change = timed(lambda screen=screen: compare(screen, condition="target"))
        yield {
            "simulated targets": n_targets,
            "cells": screen.n_obs,
            "seconds": seconds,
            "called": sorted(set(called(change.activity())["level"])),
        }


def with_planted_pairs(adata, seed, n_pairs=20):
    """In the treated, a sixth of one gene's molecules follow those of another, for pairs of abundant genes."""
    rng, counts, treated = (
        np.random.default_rng(seed),
        adata.X.toarray().astype(int),
        adata.obs["condition"] == "treated",
    )
    genes = np.argsort(-np.median(counts, axis=0) - (counts > 0).mean(axis=0))
    genes = genes[~adata.var_names[genes].str.match("RP[LS]|MT-")][: 2 * n_pairs]
    genes = genes[np.argsort(-counts[:, genes].mean(axis=0))].reshape(-1, 2)
    for lead, follower in genes:
        drawn = rng.binomial(counts[treated, lead], counts[:, follower].mean() / counts[:, lead].mean() / 6)
        counts[treated, follower] = rng.binomial(counts[treated, follower], 5 / 6) + drawn
    adata.X = sparse.csr_matrix(counts, dtype=np.float32)
    return {frozenset(pair) for pair in adata.var_names.to_numpy()[genes]}


def few_cells():
    """Cut OneK1K's donors into 100 of about 40 cells, which lie in four cell types."""
    rows = []
    for seed in range(12):
        adata, rng = real("onek1k_40donors"), np.random.default_rng(seed)
        part = rng.integers(0, np.where(adata.obs["donor"].cat.codes < 20, 3, 2))
        adata.obs["donor"] = adata.obs["donor"].astype(str) + "_" + part.astype(str)
        adata = in_arms(adata[np.sort(rng.permutation(adata.n_obs)[:4000])], (50, 50), seed)
        null = len(called(compare(adata, condition="condition").edges()))
        planted = with_planted_pairs(adata, seed)
        found = pairs_of(called(compare(adata, condition="condition").edges()))
        untouched = sum(pair.isdisjoint(set().union(*planted)) for pair in found)
        rows.append(
            {"planted": len(planted), "found": len(found & planted), "false": untouched, "nulls with a call": null > 0}
        )
    yield pd.DataFrame(rows).sum().to_dict()


if __name__ == "__main__":
    main(nulls, limma, screens, few_cells)
