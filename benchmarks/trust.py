"""Error rates and power on planted truth, and false findings on simulated and real nulls."""

from functools import partial
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

import fasjem_bio as fb
from fasjem_bio.datasets._graphs import make_definite
from fasjem_bio.datasets._simulate import _assemble

from . import spoiled
from .common import kang_in_21_groups, main, real

SEEDS = range(5)
CASES = {
    "150 each, scale-free": {"topology": "scale-free"},
    "150 each, random": {},
    "150 each, near-singular": {"margin": 0.05},
    "2,000 each, near-singular": {"n_cells": [2000] * 4, "margin": 0.05},
    "1,000, 400, 100 and 40": {"n_cells": [1000, 400, 100, 40]},
}
HARDER_CASES = {
    "1,000 each, 5 edges per gene": {"n_cells": [1000] * 4, "edges_per_gene": 5, "margin": 0.1},
    "1,000, 1,000, 200 and 100, nothing shared": {"n_cells": [1000, 1000, 200, 100], "shared": 0},
    "20 groups of 400, half shared": {"n_cells": [400] * 20, "shared": 0.5},
    "20 groups of 200, nothing shared": {"n_cells": [200] * 20, "shared": 0},
    "40 groups of 60, all shared": {"n_cells": [60] * 40, "shared": 1},
    "147 groups of 60, all shared": {"n_cells": [60] * 147, "shared": 1},
}
REAL = ("pbmc3k", "zheng_sorted_pbmc")


def shaped_graph(shape, n_cells, seed=0, n_genes=300):
    """Simulate one graph for all groups: clusters of ten genes, or a lattice or stars, which have no triangles."""
    rng, (i, j) = np.random.default_rng(seed), np.indices((n_genes, n_genes))
    linked = {
        "clusters": (i // 10 == j // 10) & (rng.random(i.shape) < 0.6),
        "lattice": ((j == i + 1) & (j % 15 > 0)) | (j == i + 15),
        "stars": i == j // 15 * 15,
    }[shape]
    upper = -np.triu(linked, 1).astype(float) * rng.uniform(0.5, 1, i.shape)
    return _assemble(make_definite([upper + upper.T] * len(n_cells), 0.3), n_cells, shape, rng)


def rows_of(table):
    return set(zip(table["source"], table["target"], table["group"], strict=True))


def error_rates(adata, **options):
    net, truth = fb.infer(adata, "cell_type", **options), fb.datasets.true_edges(adata)
    edges, pairs = net.edges(), net.consensus()
    found, true, found_pairs, true_pairs = rows_of(edges), rows_of(truth), pairs_of(pairs), pairs_of(truth)
    shared = pairs_of(pairs[pairs["pattern"] == "shared"])
    direct = pairs_of(pairs[pairs["direct"]])
    last = {row for row in found if row[2] == net.groups[-1]}
    return {
        "false pairs": len(found_pairs - true_pairs) / max(len(found_pairs), 1),
        "false rows": len(found - true) / max(len(found), 1),
        "false rows, last group": len(last - true) / max(len(last), 1),
        "false shared": len(shared - pairs_of(truth[truth.duplicated(["source", "target"])])) / max(len(shared), 1),
        "direct": len(direct) / max(len(found_pairs), 1),
        "false direct pairs": len(direct - true_pairs) / max(len(direct), 1),
        "power, direct pairs": len(direct & true_pairs) / len(true_pairs),
        "power, pairs": len(found_pairs & true_pairs) / len(true_pairs),
        "power, rows": len(found & true) / len(true),
        "power, own rows": len(rows_of(edges[edges["own"]]) & true) / len(true),
    }


def planted():
    def mean_rates(simulate, **settings):
        return pd.DataFrame(error_rates(simulate(seed=seed, **settings)) for seed in SEEDS).mean()

    rates = {name: mean_rates(fb.datasets.shared_graphs, **case) for name, case in CASES.items()}
    rates["mean of these five"] = pd.DataFrame(rates).mean(axis=1)
    rates |= {name: mean_rates(fb.datasets.shared_graphs, **case) for name, case in HARDER_CASES.items()}
    for shape, size in product(("clusters", "lattice", "stars"), (100, 400)):
        rates[f"{size} each, {shape}"] = mean_rates(shaped_graph, shape=shape, n_cells=[size] * 4)
    rates["counts, 3 groups of 500"] = mean_rates(fb.datasets.counts)
    return ({"simulated, p 300": name, **values} for name, values in rates.items())


def independent_counts(seed, n_cells=2000, n_genes=1000, shift=1, theta=3):
    """Simulate negative binomial genes; the first ten are `shift` times higher in one of four donors."""
    rng = np.random.default_rng(seed)
    donor = rng.integers(4, size=n_cells)
    mean = np.outer(10 ** rng.uniform(-0.5, 0.5, n_cells), np.r_[[2] * 10, rng.lognormal(-1, 1.3, n_genes - 10)])
    mean[donor == 0, :10] *= shift
    adata = ad.AnnData(sparse.csr_matrix(rng.negative_binomial(theta, theta / (theta + mean)).astype(np.float32)))
    adata.obs["cell_type"] = rng.choice(list("ABCD"), n_cells, p=[0.5, 0.3, 0.15, 0.05])
    adata.obs["donor"] = pd.Categorical(donor)
    return adata


def permuted(adata, seed):
    rng, labels = np.random.default_rng(seed), adata.obs["cell_type"]
    names = labels.cat.categories
    parts = [sparse.csr_matrix(rng.permuted(adata.X[(labels == name).to_numpy()].toarray(), axis=0)) for name in names]
    shuffled = ad.AnnData(sparse.vstack(parts).tocsr(), var=adata.var)
    shuffled.obs["cell_type"] = np.repeat(names, [part.shape[0] for part in parts])
    return shuffled


def nulls():
    def count(name, make, **options):
        found = [len(fb.infer(make(seed), "cell_type", **options).consensus()) for seed in SEEDS]
        return {"data with no true edge": name, "pairs found, by seed": ", ".join(map(str, found))}

    yield count("simulated negative binomial genes, tenfold depth", independent_counts)
    for name, theta in (("θ 3", 3), ("Poisson", 1e6), ("θ from 0.5 to 50", np.geomspace(0.5, 50, 500))):
        yield count(
            f"the same, 50,000 cells, 500 genes, {name}",
            lambda seed, theta=theta: independent_counts(seed, 50_000, 500, theta=theta),
        )
    for size in (20, 60):
        yield count(
            f"simulated Gaussian, 2,000 genes in {size} cells",
            lambda seed, size=size: fb.datasets.shared_graphs(2000, [size], edges_per_gene=0, seed=seed),
        )
    for name in REAL:
        yield count(f"{name}, genes permuted within groups", lambda seed, name=name: permuted(real(name), seed))
    for sample in ("auto", None):
        name = f"simulated, ten genes fourfold in one donor, sample={sample!r}"
        yield count(name, lambda seed: independent_counts(seed, shift=4), sample=sample)


def noise_in_one_group():
    """Shuffle the three best-linked genes among the cells of one of Kang's 21 groups, at each cell's own depth."""
    adata, rng = kang_in_21_groups(), np.random.default_rng(0)
    edges = fb.infer(adata, "cell_type", inplace=False).edges()
    for group in ("CD14+ Monocytes stim", "CD16+ Monocytes ctrl", "DC stim"):
        ends, cells = (
            edges.loc[edges["group"] == group, ["source", "target"]],
            (adata.obs["cell_type"] == group).to_numpy(),
        )
        hubs, values = ends.stack().value_counts().index[:3], adata.X.toarray()
        at = np.ix_(cells, adata.var_names.get_indexer(hubs))
        # The total would carry the hubs' own variation, and that of their partners, into the noise.
        depth = values[cells][:, values[cells].mean(axis=0) < 1].sum(axis=1, keepdims=True)
        values[at] = rng.poisson(rng.permuted(values[at] / depth, axis=0) * depth)
        after = fb.infer(ad.AnnData(sparse.csr_matrix(values), obs=adata.obs, var=adata.var), "cell_type").edges(group)
        left = after[["source", "target"]].isin(hubs).any(axis=1)
        yield {
            "group": group,
            "their edges": ends.isin(hubs).any(axis=1).sum(),
            "left": left.sum(),
            "others": (~left).sum(),
        }


def splits():
    """Split one real cell type 85:15. Then plant differences: tie five pairs of genes together in the small part."""
    for name, cell_type in (
        ("pbmc3k", "Naive CD4 T"),
        ("pbmc3k", "CD14+ Mono"),
        (REAL[1], "T cell"),
        (REAL[1], "CD34+"),
    ):
        adata = real(name)
        adata = adata[adata.obs["cell_type"] == cell_type].copy()
        counts, recovered = [], 0
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            small = rng.random(adata.n_obs) < 0.15
            adata.obs["part"] = np.where(small, "small", "large")
            net = fb.infer(adata, "part")
            counts.append(f"{net.differential('large', 'small')['significant'].sum()}/{len(net.consensus())}")

            values = adata.X.toarray()
            modelled = adata.var_names.get_indexer(net.genes)
            pairs = rng.choice(modelled[np.argsort(-values[:, modelled].mean(axis=0))[:40]], (5, 2), replace=False)
            for first, second in pairs:
                values[small, second] = rng.binomial(values[small, first].astype(int), 0.8) + rng.poisson(
                    0.2, small.sum()
                )
            table = fb.infer(ad.AnnData(values, obs=adata.obs, var=adata.var), "part").differential("large", "small")
            found = {frozenset(pair) for pair in table[table["significant"]][["source", "target"]].to_numpy()}
            recovered += sum(frozenset(adata.var_names[pair]) in found for pair in pairs)
        yield {
            "cell type": f"{name}, {cell_type}",
            "differential/pairs, by seed": ", ".join(counts),
            "planted found": f"{recovered}/25",
        }


def one_group_edges():
    """Plant 20 edges, each in a single one of 147 groups."""
    for correlation in (0.5, 0.6, 0.7):
        rng = np.random.default_rng(0)
        values = rng.standard_normal((147, 100, 300))
        for k in range(20):
            values[k, :, 2 * k + 1] = (
                correlation * values[k, :, 2 * k] + (1 - correlation**2) ** 0.5 * values[k, :, 2 * k + 1]
            )
        model = fb.FASJEM().fit(values.reshape(-1, 300), np.repeat(np.arange(147), 100))
        found = sum(model.precision_[k][2 * k, 2 * k + 1] != 0 for k in range(20))
        yield {
            "simulated correlation, 100 cells": correlation,
            "found of 20": found,
            "other pairs": len(model.pairs_) - found,
        }


def pairs_of(table):
    return set(map(frozenset, zip(table["source"], table["target"], strict=True)))


def failed_checks(net):
    checks = net.checks()
    return ", ".join(checks.loc[~checks["passed"], "check"].unique())


def objects(sets=None):
    """Process real counts as users do, and the same counts with each gene permuted first."""
    sets = sets or {name: real(name) for name in REAL}
    sets = {name: adata[:, adata.X.getnnz(axis=0) >= 3].copy() for name, adata in sets.items()}
    shuffled = {name: permuted(adata, seed=0) for name, adata in sets.items()}
    clean = {name: pairs_of(fb.infer(adata, "cell_type", inplace=False).consensus()) for name, adata in sets.items()}
    for spoil in [*spoiled.RECOVERABLE, *spoiled.SPOILED]:
        row = {"object": spoil.__name__.replace("_", " ")}
        for name, adata in sets.items():
            net = fb.infer(spoil(adata), "cell_type")
            found = pairs_of(net.consensus())
            row[f"{name}: pairs, of the clean {len(clean[name])}"] = f"{len(found)}, {len(found & clean[name])}"
            row[f"{name}: permuted"] = len(fb.infer(spoil(shuffled[name]), "cell_type").consensus())
            row[f"{name}: failed checks"] = failed_checks(net)
        yield row


def small_panels():
    glioblastoma = real("glioblastoma_drug")
    glioblastoma.obs["cell_type"] = glioblastoma.obs["condition"]
    return objects({"glioblastoma_drug": glioblastoma, "onek1k_40donors": real("onek1k_40donors")})


def hidden_factors():
    cases = {
        "10 factors, half of the variance": spoiled.with_factors,
        "10 factors, 3%": partial(spoiled.with_factors, share=0.03),
        "1 factor, 30%": partial(spoiled.with_factors, 1, 0.3),
        "30 factors, 80%": partial(spoiled.with_factors, 30, 0.8),
        "10 factors, half, p 300": partial(spoiled.with_factors, n_genes=300),
        "5 factors, 40%, each on 30% of the genes": partial(spoiled.with_factors, 5, 0.4, 0.3),
        "5 factors, 20%, each on 10% of the genes": partial(spoiled.with_factors, 5, 0.2, 0.1),
        "40 factors, 20%, each on 2% of the genes": partial(spoiled.with_factors, 40, 0.2, 0.02),
        "compendium of 280 samples, p 2000": spoiled.compendium,
    }
    for name, simulate in cases.items():
        rows = []
        for seed in range(1, 4):  # The rules were chosen on seed 0.
            adata = simulate(seed=seed)
            rates, params = error_rates(adata), fb.get.networks(adata).params
            rows.append(
                {"removed": np.mean(params["n_factors"]), "pairs": len(fb.get.networks(adata).consensus()), **rates}
            )
        columns = ["removed", "pairs", "false pairs", "power, pairs", "false direct pairs", "power, direct pairs"]
        yield {"simulated": name, **pd.DataFrame(rows).mean()[columns]}


#: Each real set, with what it takes to describe its design.
DESIGNS = {
    **{name: {} for name in (*REAL, "citeseq_pbmc", "chowdary", "encode_tf_3lines", "sachs")},
    "ecoli_precise": {},
    "kang_donors": {"covariates": "sample"},
    "onek1k_40donors": {"covariates": "donor"},
    "microglia_cscore": {"covariates": "sample", "depth": "total_umis"},
    "glioblastoma_drug": {"groupby": "condition", "covariates": "sample"},
    "cellbench_rnamix": {"covariates": ["protocol", "mRNA_amount"]},
}


def clean_sets():
    for name, design in DESIGNS.items():
        adata, settings = real(name), {"groupby": design.get("groupby", "cell_type")}
        net, bare = fb.infer(adata, **settings), fb.infer(adata, **settings, sample=None, depth=None)
        yield {
            "data": name,
            "pairs": len(net.consensus()),
            "direct": int(net.consensus()["direct"].sum()),
            "modules": net.modules()["module"].nunique(),
            "rows": len(net.edges()),
            "own rows": int(net.edges()["own"].sum()),
            "widest null": net.checks().query("check == 'random_pairs'")["value"].max(),
            "factors": max(net.params["n_factors"]),
            "failed checks": failed_checks(net),
            "without obs: pairs": len(bare.consensus()),
            "without obs: those among the default's": len(pairs_of(bare.consensus()) & pairs_of(net.consensus())),
            "decided": ", ".join([*net.params["sample"], net.params["depth"] or ""]),
        }


def doublets():
    """Add to some real cells the counts of another, and mark them in obs. At a share of none, the marks are random."""
    for name, share in product(REAL, (0, 0.02, 0.05)):
        adata, rng = real(name), np.random.default_rng(0)
        clean = pairs_of(fb.infer(adata, "cell_type").consensus())
        adata.obs["predicted_doublet"] = doubled = rng.random(adata.n_obs) < (share or 0.05)
        adata.X += sparse.diags((doubled * (share > 0)).astype(np.float32)) @ adata.X[rng.permutation(adata.n_obs)]
        net, table = fb.infer(adata, "cell_type"), fb.infer(adata, "cell_type", technical=None).consensus()
        yield {
            "data": name,
            "doublets": share,
            "pairs that the clean cells lack": len(pairs_of(net.consensus()) - clean),
            "with technical=None": len(pairs_of(table) - clean),
            "of those, with a caveat": len(pairs_of(table[table["caveat"] != ""]) - clean),
        }


if __name__ == "__main__":
    main(
        planted,
        nulls,
        noise_in_one_group,
        splits,
        one_group_edges,
        objects,
        small_panels,
        hidden_factors,
        clean_sets,
        doublets,
    )
