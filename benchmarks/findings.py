"""What the weights add on real data and whether it is real, priors, hubs, and the preservation of modules."""

from unittest.mock import patch

import numpy as np
import pandas as pd

import fasjem_bio as fb
from fasjem_bio.core.testing import shortlist

from .common import known_pairs_of, main, real, real_file, reference
from .trust import DESIGNS, SEEDS, error_rates, pairs_of

#: The constants were chosen on the first two alone.
SETS = (
    "pbmc3k",
    "zheng_sorted_pbmc",
    "kang_donors",
    "onek1k_40donors",
    "citeseq_pbmc",
    "microglia_cscore",
    "glioblastoma_drug",
)


def infer(adata, name, **options):
    return fb.infer(adata, **{"groupby": "cell_type", **DESIGNS[name], **options}, inplace=False, progress=False)


def with_and_without_support(adata, name):
    net = infer(adata, name)
    with patch.object(shortlist, "blend", lambda sources, *_: sources[0]):
        return net, pairs_of(infer(adata, name).consensus())


def halves(adata, seed):
    side = np.random.default_rng(seed).random(adata.n_obs) < 0.5
    return adata[side].copy(), adata[~side].copy()


def added_pairs():
    known = known_pairs_of("BioGRID", "IntAct")

    def share_known(pairs):
        return np.mean([frozenset(map(str.upper, pair)) in known for pair in pairs])

    for name in SETS:
        adata = real(name)
        net, before = with_and_without_support(adata, name)
        after, ends = pairs_of(net.consensus()), np.unique(net.consensus()[["source", "target"]])
        one, other = halves(adata, 0)
        half, earlier = with_and_without_support(one, name)
        added = half.consensus()[[frozenset(each) not in earlier for each in half.consensus().iloc[:, :2].to_numpy()]]
        yield {
            "data": name,
            "pairs without support": len(before),
            "with": len(after),
            "known, without": share_known(before),
            "known, added": share_known(after - before),
            "known, random pairs of these genes": share_known(np.random.default_rng(0).choice(ends, (20_000, 2))),
            "added in one half": len(added),
            "same sign in the other": np.mean(
                np.sign(added["weight"]) == np.sign(plain_correlation(other, added, name))
            ),
            "shared reads": int(net.consensus()["shared_reads"].sum()),
        }


def plain_correlation(adata, pairs, name):
    """Sum products of root-normalised counts, after a mean and depth are taken out within each sample and group."""
    design, depth = DESIGNS[name], np.asarray(adata.X.sum(axis=1)).ravel()
    strata = (
        adata.obs[[design.get("groupby", "cell_type"), *filter(None, [design.get("covariates")])]]
        .astype(str)
        .sum(axis=1)
    )
    depth = adata.obs[design["depth"]].to_numpy() if "depth" in design else depth
    terms = np.column_stack([pd.get_dummies(strata).to_numpy(float), np.log(depth), np.log(depth) ** 2])
    ends = [np.sqrt(adata[:, pairs[end].tolist()].X.toarray() / depth[:, None]) for end in ("source", "target")]
    left, right = (each - terms @ np.linalg.lstsq(terms, each)[0] for each in ends)
    return (left * right).sum(axis=0)


def priors():
    def drawn(kind, adata, seed):
        truth, rng = fb.datasets.true_edges(adata).drop_duplicates(["source", "target"]), np.random.default_rng(seed)
        noise = pd.DataFrame(rng.choice(adata.var_names, (1000, 2)), columns=["source", "target"])
        half = truth.sample(frac=0.5, random_state=seed)[["source", "target"]]
        return {
            "none": None,
            "half of the true pairs": half,
            "those and 1,000 random": pd.concat([half, noise]),
            "1,000 random": noise,
        }[kind]

    for kind in ("none", "half of the true pairs", "those and 1,000 random", "1,000 random"):
        sets = [(fb.datasets.shared_graphs(n_cells=[80] * 4, seed=seed), seed) for seed in SEEDS]
        rates = pd.DataFrame(error_rates(adata, prior=drawn(kind, adata, seed)) for adata, seed in sets).mean()
        yield {
            "data": "simulated, 4 groups of 80",
            "prior": kind,
            "pairs": np.nan,
            **rates[["false pairs", "power, pairs"]],
        }
    for name in SETS[:2]:
        found = len(infer(real(name), name, prior=reference("BioGRID")).consensus())
        yield {"data": name, "prior": "BioGRID", "pairs": found, "false pairs": np.nan, "power, pairs": np.nan}


def meaning():
    kang = infer(real("kang_donors"), "kang_donors")
    best = fb.enrich(kang, real_file("formats/msigdb_h.all.v7.0.symbols.gmt")).iloc[0]
    yield {"finding": "Kang's most enriched module", "result": f"{best['name']}: {best['set']}, q {best['qvalue']:.0e}"}
    for by in ("degree", "excess"):
        yield {"finding": f"Kang's hubs by {by}", "result": ", ".join(kang.hubs(n=5, by=by)["gene"])}
    table = fb.preservation(infer(real("pbmc3k"), "pbmc3k"), real("zheng_sorted_pbmc"), "cell_type")
    held = (table["qvalue"] <= 0.05).groupby(table["module"]).sum()
    result = f"{(held > 0).sum()} of {len(held)} in some cell type, {(held == table['group'].nunique()).sum()} in all"
    yield {"finding": "Modules of pbmc3k that hold in Zheng", "result": result}


if __name__ == "__main__":
    main(added_pairs, priors, meaning)
