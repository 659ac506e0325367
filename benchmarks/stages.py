"""What each stage of the method is worth: switch it off, and show what is lost most, in simulated and in real data."""

import logging
import sys
from contextlib import ExitStack
from functools import cache, partial
from unittest.mock import patch

import anndata as ad
import numpy as np
from scipy import sparse

import fasjem_bio as fb
from fasjem_bio.compute.backends.cpu import Cpu
from fasjem_bio.core.calibration.deflation import Stage
from fasjem_bio.core.checks import Check
from fasjem_bio.core.fit import Fit
from fasjem_bio.core.rescoring import Rescoring
from fasjem_bio.core.screen.pvalues import cauchy_combination
from fasjem_bio.core.screen.scores import evidence
from fasjem_bio.core.screen.threshold import joint_threshold
from fasjem_bio.core.testing.posterior import Posterior
from fasjem_bio.core.testing.rows import judge_rows
from fasjem_bio.datasets._simulate import _assemble

from . import spoiled
from .common import as_text, average_precision, kang_in_21_groups, known_pairs_of, main, real, true_masks
from .modules import SETS, known_sets, n_recovered
from .trust import DESIGNS, error_rates, independent_counts, pairs_of, permuted, shaped_graph

graphs = fb.datasets.shared_graphs
REAL = {"pbmc3k": "pbmc3k", "Zheng": "zheng_sorted_pbmc", "Kang": "kang_donors", "Chowdary": "chowdary"}
own_support, solve = Cpu.own_support, Rescoring.solve


def without_lending(*arguments):
    rows = judge_rows(*arguments)
    return rows._replace(qvalue=rows.own_qvalue)


#: Each switch replaces a constant or a function by name, wherever the package uses it, or a method of a class.
SCREEN = {
    "The joint threshold": {"joint_threshold": lambda groups, v: joint_threshold(groups, 0)},
    "Borrowing between groups": {"_similarity": lambda *_: 0.0},
    "Keeping a lone group's edge": {"joint_threshold": lambda g, v: joint_threshold(g, v)._replace(alone=g.dof)},
    "Damping skewed genes": {"SKEW_DAMPING": 0},
    "The ridge from Lanczos steps": {"smallest_eigenvalue": lambda *_, **__: 0.0},
    "Weights for well-measured genes": {"by_quality": lambda groups, first, second: np.ones(len(first))},
}
EDGES = {
    "Clipping residuals": {"CLIP": 1e6, "LARGEST_BYTE": 0},
    "Rounding them to bytes": {"LARGEST_BYTE": 0},
    "Adding back what depth takes": {"LARGEST_DEPTH_SHARE": 0},
    "Allowing for uneven cells": {"_inflation": lambda *_: 1.0},
    **SCREEN,
    "FASJEM's solver": {"solve_rows": lambda a, *_: a.copy()},
    "Neighbours": {"strongest_neighbors": lambda *given: np.full(given[3:], -1, np.int32)},
    "More neighbours for many cells": {"MANY_CELLS": np.inf},
    "A group's own neighbours": {"OWN_EVIDENCE": 0},
    "The correction of the tail": {"tame_tail": lambda z, *_: z},
    "The test for some groups": {"cauchy_combination": lambda alike, _, one: cauchy_combination(alike, one)},
    "The test for one group": {"cauchy_combination": lambda alike, some, _: cauchy_combination(alike, some)},
    "Weights from shared partners": {"blend": lambda sources, *_: sources[0]},
    "Keeping those apart from a pair's noise": {
        (Cpu, "own_support"): lambda self, links, pairs, own, *rest: own_support(self, links, pairs, 0 * own, *rest)
    },
    "Fitting the blend of weights": {"_ROUNDS": 0},
    "Lengthening the shortlist": {"STILL_PASSING": 1},
    "Lending between groups": {"judge_rows": without_lending},
}
RANKING = {
    **SCREEN,
    "Rescoring": {(Rescoring, "solve"): lambda self, m: self.problem.solve(self.problem.select(m), m)},
    "Its choice of neighbours": {"evidence": lambda *given, reach=0: evidence(*given)},
    "Its empirical Bayes": {"posterior": lambda z, *_: Posterior(z, z)},
    "Its bound on the gain": {"MOST_GAIN": 1e9},
    "Its preference for broad pairs": {
        (Rescoring, "solve"): lambda self, m: solve(
            Rescoring(self.problem, self.pairs, self.breadth**0, self.shrinking), m
        )
    },
}
CHECKS = {
    "Removing factors from the edges": {(Stage, "gives_way_to"): lambda *_: False},
    "Removing faint ones where the pairs stay": {"PAIRS_KEPT": 1e9},
    "Taking fewer or fainter factors": {(Stage, "dug_out"): lambda self, cleared: cleared},
    "Fitting factors without the network": {"_PLAIN_REFITS": 99},
    "The rules for bulk samples": {"FEW_SAMPLES": 0},
    "Fading the rescaling in": {"_faded": lambda widths: widths},
    "The check for near copies": {"RESEMBLING": 9},
    "The check for a model's output": {(Stage, "explained"): False},
    "The check for lost zeros": {"_check_zeros": lambda _: Check("zeros", "", True, 0.0)},
    "The null of hubs": {"hub_widths": lambda groups, _: np.ones((len(groups), groups.n_genes))},
}
MODULES = {
    "The limit of ten correlates": {"CORRELATES": 100},
    "Asking both genes": {"NEARLY_MUTUAL": 0},
    "Allowing for what depth opposes": {"BESIDE_OPPOSITE": 0},
    "The least correlation": {"WEAKEST_CORRELATE": 0},
    "Asking weak links for a triangle": {"_in_triangle": lambda first, *_: np.ones(len(first), bool)},
}
DIRECT = {
    "The programmes of all groups together": {"_common_directions": lambda _, __, order: np.empty((len(order), 0))},
    "The wider margin over noise": {"DIRECT_MARGIN": 1},
    "Setting edges aside": {"_SETTING_ASIDE": ()},
    "Keeping a hub from being a factor": {"OBSERVED_FACTOR": 9},
}


def switched_off(switch):
    stack = ExitStack()
    modules = [module for name, module in sys.modules.items() if name.startswith("fasjem_bio.")]
    for name, value in switch.items():
        places = [name] if isinstance(name, tuple) else [(each, name) for each in modules if name in vars(each)]
        assert places, f"the package has no {name}"
        for place in places:
            stack.enter_context(patch.object(*place, value))
    return stack


def separate_pairs(slopes, n_cells, n_genes=200):
    """Simulate disjoint pairs of genes with these (groups, pairs) weights."""
    edges, genes = np.zeros((len(slopes), n_genes, n_genes)), 2 * np.arange(slopes.shape[1])
    edges[:, genes, genes + 1] = -slopes
    precisions = np.eye(n_genes) + edges + edges.mT
    return _assemble(list(precisions), [n_cells] * len(slopes), "given", np.random.default_rng(0))


def uneven_cells():
    adata = graphs(150, [500] * 3)
    adata.X /= np.sqrt(np.random.default_rng(0).chisquare(10, (1500, 1)) / 10).astype(np.float32)
    return adata


def dominated():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.r_[120, rng.lognormal(-1, 1.2, 499)] * rng.gamma(3, 1 / 3, (6000, 500)))
    adata = ad.AnnData(sparse.csr_matrix(counts.astype(np.float32)))
    adata.obs["cell_type"] = np.resize(["A", "B"], 6000)
    return spoiled.scaled(adata)


def bursts():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(0.5, 0.7, 300) * rng.gamma(3, 1 / 3, (4000, 300)))
    counts[:, :12] = rng.poisson(10 * rng.gamma(np.linspace(0.3, 1.5, 12), 1, (4000, 12)))
    adata = ad.AnnData(sparse.csr_matrix(counts.astype(np.float32)))
    adata.obs["cell_type"] = np.resize(["A", "B"], 4000)
    return spoiled.zeros_imputed(adata)


def related_programmes(n_cells, n_genes):
    """Simulate counts with four programmes of 15 genes, whose scores correlate by 0.4."""
    rng = np.random.default_rng(0)
    logs = 1 + 0.4 * rng.standard_normal((n_cells, n_genes), np.float32) + rng.normal(0, 0.3, (n_cells, 1))
    scores = np.sqrt(0.6) * rng.normal(size=(n_cells, 4)) + np.sqrt(0.4) * rng.normal(size=(n_cells, 1))
    logs[:, :60] += np.repeat(scores, 15, axis=1) * rng.uniform(0.35, 0.65, 60)
    adata = ad.AnnData(rng.poisson(np.exp(logs)).astype(np.float32))
    adata.var_names, adata.obs["cell_type"] = [f"G{j}" for j in range(n_genes)], "A"
    return adata


def modules_of(net):
    return [set(genes) for _, genes in net.modules().groupby("module")["gene"]]


def infer(adata, **options):
    return fb.infer(adata, **{"groupby": "cell_type", **options}, inplace=False, progress=False)


# A measure is (value, whether more is better, the change that counts as 100%).


def on_planted(sets):
    for name, adata in sets.items():
        rates = error_rates(adata, progress=False)
        yield f"true rows, {name}", (rates["power, rows"], True, max(rates["power, rows"], 0.2))
        for kind in ("false pairs", "false rows"):
            yield f"{kind}, {name}", (max(rates[kind], 0.05), False, 1)


def on_nulls(sets, **options):
    for name, adata in sets.items():
        yield f"pairs, {name}", (len(infer(adata, **options).consensus()), False, 300)


def on_real(**options):
    for name, file in REAL.items():
        symbols = {"gene_symbols": "symbol"} if file == "chowdary" and options else {}
        table = infer(cached_real(file), **DESIGNS[file], **symbols, **options).consensus()
        count = sum(frozenset(map(str.upper, pair)) in known() for pair in pairs_of(table))
        yield f"known pairs, {name}", (count, True, max(count, 100))
        if "n_edges" not in options:
            yield f"pairs, {name}", (len(table), True, len(table))


cached_real, known = cache(real), cache(partial(known_pairs_of, "BioGRID", "IntAct"))
cached_sets = cache(known_sets)


def losses(stages, simulated, measured):
    logging.getLogger("fasjem_bio").setLevel(logging.ERROR)
    kinds = {"simulated": simulated, "real": measured}
    before = {kind: dict(measure()) for kind, measure in kinds.items()}
    for stage, switch in stages.items():
        row = {"without": stage}
        for kind, measure in kinds.items():
            with switched_off(switch):
                after = {name: found[0] for name, found in measure()}
            lost = {
                name: (value - after[name]) * (1 if good else -1) / whole
                for name, (value, good, whole) in before[kind].items()
            }
            worst = max(lost, key=lost.get)
            change = f"{worst}: {as_text(before[kind][worst][0])} to {as_text(after[worst])}"
            row[f"largest loss, {kind}"] = change if lost[worst] >= 0.02 else ""
        yield row


def edges():
    rng = np.random.default_rng(0)
    planted = {
        "4 groups of 150": graphs(),
        "unequal groups": graphs(n_cells=[1000, 400, 100, 40]),
        "clusters": shaped_graph("clusters", [200] * 4),
        "counts": fb.datasets.counts(),
        "uneven cells": uneven_cells(),
        "20 groups": graphs(200, [400] * 20, shared=0.5),
        "dense, many cells": graphs(n_cells=[8000] * 2, edges_per_gene=6, margin=0.1),
        "hubs, many cells": graphs(n_cells=[20_000] * 2, topology="scale-free", edges_per_gene=3, margin=0.05),
        "dense, nothing shared": graphs(100, [1900] * 8, shared=0, edges_per_gene=2, margin=0.05),
        "mixed signs": separate_pairs(rng.choice([-0.14, 0.14], (12, 50)), 200),
        "one group of 147": separate_pairs(0.6 * np.eye(147, 20), 100, 300),
    }
    nulls = {
        "null in 20 cells": graphs(1000, [20], edges_per_gene=0),
        "null in 100,000 cells": independent_counts(0, 100_000, 100),
    }
    shuffled = {"permuted pbmc3k": permuted(real("pbmc3k"), 0)}
    return losses(EDGES, lambda: [*on_planted(planted), *on_nulls(nulls)], lambda: [*on_real(), *on_nulls(shuffled)])


def ranking():
    sets = {
        "80% shared": graphs(),
        "unequal groups": graphs(n_cells=[1000, 400, 100, 40]),
        "nothing shared": graphs(shared=0),
        "counts": fb.datasets.counts(),
        "hidden factors": spoiled.with_factors(6, n_genes=300, n_cells=[1500, 1500], seed=3),
    }

    def simulated():
        for name, adata in sets.items():
            net = infer(adata, n_edges=3000, fdr=None, n_factors=0)
            precision = average_precision(list(map(net.adjacency, net.groups)), true_masks(adata))
            yield f"average precision, {name}", (precision, True, precision)

    return losses(RANKING, simulated, partial(on_real, n_top_genes=1000, n_edges=1000, fdr=None, n_factors=0))


def checks():
    planted = {
        "10 factors": spoiled.with_factors(n_genes=300, seed=1),
        "10 faint factors": spoiled.with_factors(share=0.03),
        "1 faint factor, many cells": spoiled.with_factors(1, 0.02, n_genes=300, n_cells=[40_000]),
        "a compendium": spoiled.compendium(280, 1000, 1),
    }
    nulls, cells = {"null with a dominant gene": dominated(), "null with imputed bursts": bursts()}, real("pbmc3k")
    cells = permuted(cells[:, cells.X.getnnz(axis=0) >= 3], 0)
    spoils = spoiled.smoothed, spoiled.partly_denoised
    processed = {f"permuted pbmc3k, {spoil.__name__.replace('_', ' ')}": spoil(cells) for spoil in spoils}
    panel = real("glioblastoma_drug")
    panel.obs["cell_type"] = panel.obs["condition"]
    processed["permuted glioblastoma, partly denoised"] = spoiled.partly_denoised(permuted(panel, 2))
    panel = real("onek1k_40donors")[::4]
    panel = permuted(panel[:, panel.X.getnnz(axis=0) >= 3], 1)
    processed["permuted OneK1K, denoised with zeros"] = spoiled.denoised_with_zeros(panel)

    def measured():
        yield from on_nulls(processed, n_top_genes=800)
        sets = {"800 genes of E. coli": "ecoli_precise", "glioblastoma": "glioblastoma_drug"}
        for name, file in sets.items():
            count = len(infer(cached_real(file), **DESIGNS[file], n_top_genes=800).consensus())
            yield f"pairs, {name}", (count, True, count)

    return losses(CHECKS, lambda: [*on_planted(planted), *on_nulls(nulls)], measured)


def modules():
    related = {"12,000 cells": (12_000, 200), "300,000 cells": (300_000, 100)}
    planted = {name: related_programmes(*size) for name, size in related.items()}
    nulls = {"permuted pbmc3k": permuted(real("pbmc3k"), 0)}
    panel = fb.datasets.donors(120, (6, 6), n_cells=4000, n_groups=1, seed=2)

    def simulated():
        found = modules_of(infer(panel))
        yield "other modules, half of a panel in programmes", (sum(len(each) != 6 for each in found), False, 10)
        for name, adata in planted.items():
            found = modules_of(infer(adata))
            whole = sum({f"G{j}" for j in range(start, start + 15)} in found for start in range(0, 60, 15))
            yield f"whole programmes, {name}", (whole, True, 4)
            yield f"other modules, {name}", (len(found) - whole, False, 10)

    def measured():
        for name, options in SETS.items():
            adata = cached_real(name)
            net = infer(adata, groupby="cell_type" if "cell_type" in adata.obs else None, **options)
            count = n_recovered(modules_of(net), cached_sets(name), net.gene_table()["symbol"])
            yield f"known sets, {name}", (count, True, max(count, 30))
        for name, adata in nulls.items():
            yield f"modules, {name}", (len(modules_of(infer(adata))), False, 10)

    return losses(MODULES, simulated, measured)


def direct():
    planted = {
        "sparse factors": spoiled.with_factors(5, 0.2, 0.1, n_genes=500, n_cells=[1500] * 2, seed=1),
        "the same in 12 small groups": spoiled.with_factors(5, 0.05, 0.1, n_genes=500, n_cells=[80] * 12, shared=1),
        "4 groups of 150": graphs(),
        "dense, many cells": graphs(n_cells=[8000] * 2, edges_per_gene=6, margin=0.1),
        "stars": shaped_graph("stars", [2000] * 2),
        "hubs, many cells": graphs(n_cells=[20_000] * 2, topology="scale-free", edges_per_gene=3, margin=0.05),
    }

    def simulated():
        for name, adata in planted.items():
            rates = error_rates(adata, progress=False)
            yield f"false direct pairs, {name}", (max(rates["false direct pairs"], 0.05), False, 1)
            yield f"true direct pairs, {name}", (rates["power, direct pairs"], True, 1)

    def measured():
        for name, file in REAL.items():
            count = int(infer(cached_real(file), **DESIGNS[file]).consensus()["direct"].sum())
            yield f"direct pairs, {name}", (count, True, count)

    return losses(DIRECT, simulated, measured)


def smaller_inversions():
    """Compare the default with inverting every gene in every group."""
    sets = {name: (real(file), DESIGNS[file]) for name, file in REAL.items() if name != "Chowdary"}
    sets["Kang in 21 groups"] = kang_in_21_groups(), {"covariates": "donor"}
    sets["OneK1K"] = real("onek1k_40donors"), DESIGNS["onek1k_40donors"]
    sets["simulated, 20 groups of 200"] = fb.datasets.counts(1200, [200] * 20, shared=0.5), {}
    sets["simulated, 40 groups of 40"] = fb.datasets.counts(1200, [40] * 40, shared=1), {}
    for name, (adata, design) in sets.items():
        with (
            patch.object(Cpu, "take_block", autospec=True, side_effect=Cpu.take_block) as taken,
            patch("fasjem_bio.tl._common.with_direct_links", lambda edges, *_: edges),
            patch.object(Fit, "direct"),  # It takes blocks too.
        ):
            found = pairs_of(infer(adata, **design).consensus())
        with switched_off({"INVERTED_IN_FULL": np.inf}):
            full = pairs_of(infer(adata, **design).consensus())
        work = np.mean([call.args[-1].mean() ** 3 for call in taken.call_args_list])
        yield {"data": name, "work": work, "in full": len(full), "lost": len(full - found), "gained": len(found - full)}


if __name__ == "__main__":
    main(edges, ranking, checks, modules, direct, smaller_inversions)
