"""The ranking of edges beside GGLasso on planted truth, and beside correlation on real data."""

import numpy as np
import pandas as pd

import fasjem_bio as fb

from . import baselines
from .common import average_precision, by_group, known_pairs_of, main, real, true_masks, upper
from .trust import CASES, REAL

METHODS = {"joint": {}, "joint, ε 2": {"epsilon": 2}, "paper": {"method": "paper"}}
#: GGLasso's two penalties, times the square root of the mean group size.
GGLASSO_GRID = [(0.02, 3.2), (0.02, 2.3), (0.02, 1.5), (0.5, 1.5), (0.5, 0.7), (1.0, 0.3)]


def strongest_pairs(precisions, count):
    sizes = np.triu(np.linalg.norm(precisions, axis=0), 1)
    return precisions * (sizes > np.sort(sizes, axis=None)[-count - 1])


def planted():
    cases = CASES | {"150 each, 40% shared": {"shared": 0.4}, "150 each, nothing shared": {"shared": 0}}
    runs = [(name, case, range(3)) for name, case in cases.items()]
    for name, case, seeds in [*runs, ("the same, on held-out seeds", {"shared": 0}, range(100, 120))]:
        rows = []
        for seed in seeds:
            adata = fb.datasets.shared_graphs(seed=seed, **case)
            truth, row = true_masks(adata), {}
            for method, options in METHODS.items():
                model = fb.FASJEM(n_edges=3000, fdr=None, **options).fit(adata.X, adata.obs["cell_type"])
                row[method] = average_precision(model.precision_, truth)
            standardised = np.vstack([block / block.std(axis=0) for block in by_group(adata)])
            model = fb.FASJEM(n_edges=3000, fdr=None).fit(standardised, np.sort(adata.obs["cell_type"]))
            row["joint, standardised"] = average_precision(model.precision_, truth)
            matrices, unit = baselines.correlations(by_group(adata)), (adata.n_obs / 4) ** -0.5
            fits = (baselines.gglasso(matrices, l1 * unit, l2 * unit, tol=1e-7) for l1, l2 in GGLASSO_GRID)
            best = max(fits, key=lambda fit, truth=truth: average_precision(fit, truth))
            n_pairs = int(upper(best).any(axis=0).sum())
            alike = fb.FASJEM(n_edges=n_pairs, fdr=None).fit(adata.X, adata.obs["cell_type"])
            row |= {"GGLasso": average_precision(best, truth), "its pairs": n_pairs}
            row["joint, as many pairs"] = average_precision(alike.precision_, truth)
            row["GGLasso, 3,000 pairs"] = average_precision(strongest_pairs(best, 3000), truth)
            rows.append(row)
        mean = pd.DataFrame(rows).mean()
        by_seed = " ".join(f"{row['joint'] / row['GGLasso']:.3f}" for row in rows)
        ratios = {"joint / GGLasso": mean["joint"] / mean["GGLasso"], "by seed": by_seed}
        yield {"simulated, p 300, K 4": name, **mean, **ratios}


def known_pairs():
    """Count BioGRID or IntAct pairs among the top 1,000 of 1,000 genes."""
    known = known_pairs_of("BioGRID", "IntAct")
    counts = {}
    for name in (*REAL, "citeseq_pbmc"):
        adata = real(name)
        adata.var_names = adata.var_names.str.upper()
        adata.var_names_make_unique()
        tops = {}
        for method, n_edges in (("joint", 10_000), ("joint", 1000), ("paper", 10_000)):
            net = fb.infer(adata, "cell_type", n_top_genes=1000, method=method, n_edges=n_edges, fdr=None)
            tops[f"{method}, n_edges={n_edges}"] = baselines.consensus_pairs(net, 1000)
        pooled = baselines.pooled_correlation(baselines.log_normalised_blocks(adata, net))
        tops["correlation"] = baselines.top_pairs(pooled, net.genes, 1000)
        counts[name] = {method: len(pairs & known) for method, pairs in tops.items()}
    counts["the first two"] = dict(pd.DataFrame(counts)[list(REAL)].sum(axis=1))
    return ({"data": name, **row} for name, row in counts.items())


def halves():
    """Count the pairs that two random halves of the cells have in common, on the same 1,000 genes."""
    for name in REAL:
        adata = real(name)
        mask = adata.var_names.isin(fb.infer(adata, "cell_type", n_top_genes=1000, fdr=None).genes)
        rows = []
        for seed in range(3):
            side, tops = np.random.default_rng(seed).permutation(adata.n_obs) % 2, []
            for half in (adata[side == 0].copy(), adata[side == 1].copy()):
                net = fb.infer(half, "cell_type", mask_var=mask, n_edges=10_000, fdr=None)
                pooled = baselines.pooled_correlation(baselines.log_normalised_blocks(half, net))
                tops.append(
                    {f"FASJEM, top {count}": baselines.consensus_pairs(net, count) for count in (100, 1000)}
                    | {
                        f"correlation, top {count}": baselines.top_pairs(pooled, net.genes, count)
                        for count in (100, 1000)
                    }
                    | {"default edges": baselines.consensus_pairs(fb.infer(half, "cell_type", mask_var=mask))}
                )
            size = np.mean([len(each["default edges"]) for each in tops])
            rows.append({key: len(tops[0][key] & tops[1][key]) for key in tops[0]} | {"default edges in a half": size})
        yield {"pairs in both halves": name, **pd.DataFrame(rows).mean()}


if __name__ == "__main__":
    main(planted, known_pairs, halves)
