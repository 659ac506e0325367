"""Error and power of compare by the number of donors, fairness between depths, and its time beside infer."""

import tempfile
from itertools import combinations
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

import fasjem_bio as fb

from .common import in_new_process, main, peak_gb, real, timed
from .scale import write_atlas
from .trust import pairs_of

N_SPLITS, N_STUDIES = 20, 40
TABLES = ("activity", "modules", "genes", "edges")


def called(table):
    return table[table["significant"]]


def with_calls(changes):
    """Count the comparisons that have a call, in each table."""
    return {name: sum(len(called(getattr(each, name)())) > 0 for each in changes) for name in TABLES}


def by_samples(adata, **options):
    design = {"condition": "condition", "sample": "sample", "progress": False} | options
    return fb.compare(adata, "cell_type" if "cell_type" in adata.obs else None, inplace=False, **design)


def by_differential(adata, sample="auto"):
    """Compare the conditions in one network for each cell type and condition. Without `sample`, this counts cells."""
    net = fb.infer(adata, ["cell_type", "condition"], sample=sample, covariates="sample", inplace=False, progress=False)
    types = [
        each for each in adata.obs["cell_type"].unique() if {f"{each}_control", f"{each}_treated"} <= set(net.groups)
    ]
    return pd.concat(net.differential(f"{each}_control", f"{each}_treated") for each in types)


def donors():
    for sizes in ((3, 3), (5, 5), (3, 20), (10, 10), (20, 20), (100, 100)):
        rows = []
        for seed in range(N_STUDIES):
            null, planted = (fb.datasets.donors(n_donors=sizes, n_changed=n, change=0.4, seed=seed) for n in (0, 10))
            true, found = pairs_of(planted.uns["simulated"]["changes"]), called(by_samples(planted).edges())
            right = sum(frozenset(pair) in true for pair in found[["source", "target"]].to_numpy())
            rows.append(
                {
                    **with_calls([by_samples(null)]),
                    "differential": len(called(by_differential(null))) > 0,
                    "differential, by cells": len(called(by_differential(null, None))) > 0,
                    "power": right / (2 * len(true)),
                    "false share": 1 - right / len(found) if len(found) else 0,
                }
            )
        yield {"simulated donors": " and ".join(map(str, sizes)), **pd.DataFrame(rows).mean()}


def in_arms(adata, sizes, seed):
    """Draw donors for two arms at random."""
    drawn = np.random.default_rng(seed).permutation(adata.obs["donor"].unique().astype(str))[: sum(sizes)]
    adata = adata[adata.obs["donor"].isin(drawn)].copy()
    adata.obs["condition"] = np.where(adata.obs["donor"].isin(drawn[: sizes[0]]), "control", "treated")
    adata.obs["sample"] = adata.obs["donor"]
    return adata


def thinned(adata, cells, genes=None, share=0.25, seed=0):
    """Keep a share of the molecules of some genes, by default all, in some cells."""
    adata = adata.copy()
    hit = np.repeat(np.asarray(cells), np.diff(adata.X.indptr)) & (True if genes is None else genes[adata.X.indices])
    adata.X.data = np.random.default_rng(seed).binomial(adata.X.data.astype(int), np.where(hit, share, 1)).astype("f4")
    adata.X.eliminate_zeros()
    return adata


def unchanged(adata, seed):
    return adata


def shallow(adata, seed):
    return thinned(adata, adata.obs["condition"] == "treated", seed=seed)


def lower_means(adata, seed):
    genes = np.random.default_rng(seed).random(adata.n_vars) < 0.2
    return thinned(adata, adata.obs["condition"] == "treated", genes, seed=seed)


def fewer_cells(adata, seed):
    return adata[(adata.obs["condition"] == "control") | (np.random.default_rng(seed).random(adata.n_obs) < 0.2)]


def random_arms():
    kang = real("kang_donors")
    sets = {"OneK1K": real("onek1k_40donors"), "Kang, resting": kang[kang.obs["condition"] == "ctrl"]}
    studies = [("OneK1K", sizes, unchanged) for sizes in ((3, 3), (3, 30), (6, 12), (20, 20))]
    studies += [("Kang, resting", sizes, unchanged) for sizes in ((3, 3), (3, 5))]
    for spoil in (shallow, lower_means, fewer_cells):
        studies += [("OneK1K", (20, 20), spoil), ("Kang, resting", (4, 4), spoil)]
    for name, sizes, spoil in studies:
        arms = [in_arms(sets[name], sizes, seed) for seed in range(N_SPLITS)]
        changes = [by_samples(spoil(each, seed)) for seed, each in enumerate(arms)]
        yield {
            "donors at random": f"{name}, {sizes[0]} and {sizes[1]}",
            "second arm": spoil.__name__.replace("_", " "),
            "tests": int(np.median([each.edges()["tested"].sum() for each in changes])),
            **with_calls(changes),
            "any table": sum(any(with_calls([each]).values()) for each in changes),
            **{
                label: sum(len(called(by_differential(each, sample))) > 0 for each in arms)
                if spoil is unchanged
                else ""
                for label, sample in (("differential", "auto"), ("differential, by cells", None))
            },
        }


def treatments():
    """Test the real treatments, and as the null the same with the labels swapped in half of the donors."""
    for name in ("kang_donors", "glioblastoma_drug"):
        adata, swapped = real(name), []
        change, first = by_samples(adata, paired="donor"), adata.obs["condition"] == adata.obs["condition"].iloc[0]
        for seed in range(8):
            turned = np.random.default_rng(seed).permutation(adata.obs["donor"].unique().astype(str))[::2]
            adata.obs["label"] = adata.obs["donor"].isin(turned) == first
            swapped.append(by_samples(adata, condition="label", paired="donor"))
        yield {
            "paired study": name,
            **{
                kind: f"{len(called(each))} of {each['pvalue'].count()}"
                for kind in TABLES
                for each in [getattr(change, kind)()]
            },
            "edges of coupling": int((change.edges()["kind"] == "coupling").sum()),
            "modules of coupling": int((change.modules()["kind"] == "coupling").sum()),
            **{f"swaps with {kind}": count for kind, count in with_calls(swapped).items()},
        }


def memento():
    """Give both tools 120 pairs of 16 abundant genes that vary most in Kang's CD14 monocytes."""
    import memento

    kang = real("kang_donors")
    cells = kang[kang.obs["cell_type"].str.contains("CD14")].copy()
    logs = cells.to_df().pipe(np.log1p)
    pairs = list(combinations(logs.loc[:, logs.mean() > 0.5].var().nlargest(16).index, 2))
    resting = cells[cells.obs["condition"] == "ctrl"]
    studies = [
        ("Interferon", cells),
        *((f"Resting donors at random, {seed}", in_arms(resting, (4, 4), seed)) for seed in range(4)),
    ]
    for name, adata in studies:
        design = {"paired": "donor"} if adata is cells else {}
        seconds, ours = timed(lambda a=adata, d=design: by_samples(a, pairs=pairs, **d).edges())
        adata = adata.copy()
        adata.obs["treated"] = adata.obs["condition"].isin(["stim", "treated"]).astype(int)
        adata.obs["rate"] = 0.07  # The share of molecules that its authors take this chemistry to capture.

        def theirs(adata=adata, design=design):
            memento.setup_memento(adata, q_column="rate")
            memento.create_groups(adata, label_columns=["treated", "donor"])
            memento.compute_1d_moments(adata, min_perc_group=0.7)
            memento.compute_2d_moments(adata, [pair for pair in pairs if set(pair) <= set(adata.var_names)])
            groups = memento.get_groups(adata)
            others = pd.get_dummies(groups["donor"].astype(str), drop_first=True, dtype=float) if design else groups[[]]
            terms = {"treatment": groups[["treated"]].astype(float), "covariate": others.assign(intercept=1.0)}
            memento.ht_2d_moments(adata, **terms, num_boot=5000, num_cpus=1, verbose=0)
            return memento.get_2d_ht_result(adata)["corr_pval"].dropna()

        their_seconds, pvalues = timed(theirs)
        yield {
            "study": name,
            "our calls": f"{len(called(ours))} of {ours['tested'].sum()}",
            "our seconds": seconds,
            "memento's calls": f"{(false_discovery_control(pvalues) <= 0.05).sum()} of {len(pvalues)}",
            "its seconds": their_seconds,
        }


def depth():
    """Thin a random half of one cell type, and count the pairs that infer calls different."""
    for name, cell_type, options in (
        ("kang_donors", "CD14", {"covariates": "sample"}),
        ("zheng_sorted_pbmc", "T cell|CD34", {"covariates": "sorted_population"}),
        ("pbmc3k", "CD14|CD4", {"covariates": "cell_type"}),
        ("onek1k_40donors", "", {"covariates": ["donor", "cell_type"]}),
        ("microglia_cscore", "", {"covariates": "sample"}),
        ("glioblastoma_drug", None, {"covariates": "sample"}),
    ):
        adata, row = real(name), {"data": name}
        adata = adata if cell_type is None else adata[adata.obs["cell_type"].str.contains(cell_type)].copy()
        for label, share in (("all genes", 1), ("a fifth of the genes", 0.2)):
            counts = []
            for seed in range(3):
                rng = np.random.default_rng([seed, 1])
                adata.obs["half"] = rng.random(adata.n_obs) < 0.5
                net = fb.infer(thinned(adata, adata.obs["half"], rng.random(adata.n_vars) < share), "half", **options)
                labelled = net.consensus()["pattern"].isin(["specific", "differential"]).sum()
                counts.append(max(len(called(net.differential(True))), labelled))
            row |= {"pairs": len(net.consensus()), f"{label} thinned, by seed": ", ".join(map(str, counts))}
        yield row


def both_calls(adata, sample, **design):
    """Print the seconds of infer and of compare, and the peak."""
    fb.datasets.example_comparison()  # Loads the compiled kernels.
    calls = (
        lambda: fb.infer(adata, "cell_type", covariates=sample, progress=False, inplace=False),
        lambda: by_samples(adata, sample=sample, **design),
    )
    runs = [[timed(call)[0] for call in calls] for _ in range(1 if adata.isbacked else 7)]
    print(*np.median(runs, axis=0), peak_gb())


def from_atlas(path):
    adata = ad.read_h5ad(path, backed="r")
    donor = np.random.default_rng(0).integers(200, size=adata.n_obs)
    adata.obs["donor"], adata.obs["condition"] = pd.Categorical(donor), pd.Categorical(donor % 2)
    both_calls(adata, "donor")


def speed():
    def row(name, call):
        plain, ours, peak = in_new_process(f"from benchmarks.conditions import *; {call}")
        return {"work": name, "infer, s": plain, "compare, s": ours, "ratio": ours / plain, "peak GB": peak}

    yield row("Kang, paired", "both_calls(real('kang_donors'), 'sample', paired='donor')")
    yield row("OneK1K, 40 donors", "both_calls(in_arms(real('onek1k_40donors'), (20, 20), 0), 'donor')")
    with tempfile.TemporaryDirectory() as folder:
        write_atlas(path := str(Path(folder, "atlas.h5ad")), 1_000_000)
        yield row("A million simulated cells on disk, 200 donors, 20 groups", f"from_atlas({path!r})")


if __name__ == "__main__":
    main(donors, random_arms, treatments, memento, depth, speed)
