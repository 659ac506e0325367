"""The methods that users would otherwise pick, on the same real cells and genes. Run it with ``OMP_NUM_THREADS=1``.

Every method works within cell types, so that markers do not count as partners. Each gives a symmetric matrix that
ranks the pairs, and the number of pairs that it calls at a false discovery rate of 5%.
"""

import contextlib
import io

import anndata as ad
import numpy as np
import scanpy as sc
from scipy import sparse, stats

import fasjem_bio as fb

from .baselines import correlations, top_pairs
from .common import known_pairs_of, main, real, timed
from .trust import REAL, permuted

N_GENES, TOPS = 400, (200, 1000, 5000)
#: As in fasjem-bio, a group of fewer cells is left out, and so is a gene in a group where fewer cells have it.
FEWEST_CELLS, FEWEST_DETECTED = 20, 10


def by_type(adata, chosen):
    """Yield each group's counts of the genes that it has, its cells' depth, and which genes those are."""
    for cells in adata.obs.groupby("cell_type", observed=True).indices.values():
        if len(cells) >= FEWEST_CELLS:
            counts = adata.X[cells][:, chosen].toarray().astype(float)
            present = (counts > 0).sum(axis=0) >= FEWEST_DETECTED
            yield counts[:, present], np.asarray(adata.X[cells].sum(axis=1), float).ravel(), present


def logged(counts, depth):
    return np.log1p(counts * 1e4 / depth[:, None])


def pooled(z_scores):
    """Make a method of a function that scores one group, by Stouffer's sum with the roots of the sizes as weights."""

    def method(adata, chosen):
        total, size = np.zeros((2, chosen.sum(), chosen.sum()))
        for counts, depth, present in by_type(adata, chosen):
            total[np.ix_(present, present)] += np.sqrt(len(counts)) * np.nan_to_num(z_scores(counts, depth))
            size[np.ix_(present, present)] += len(counts)
        z = total / np.sqrt(np.maximum(size, 1))
        pvalues = 2 * stats.norm.sf(np.abs(z[np.triu_indices(len(z), 1)]))
        return z, int((stats.false_discovery_control(pvalues) <= 0.05).sum())

    return method


def correlation(counts, depth):
    return np.arctanh(correlations([logged(counts, depth)])[0] * 0.999999) * np.sqrt(len(counts) - 3)


def cs_core(counts, depth):
    """The test statistic of Su et al. 2023: moments by reweighted least squares, with a common θ in the weights."""
    s, weights = depth[:, None], np.ones_like(counts)
    for _ in range(6):
        mean = (s * counts / weights).sum(axis=0) / (s**2 / weights).sum(axis=0)
        residuals = counts - s * mean
        variance = (s**2 * (residuals**2 - s * mean) / weights**2).sum(axis=0) / (s**4 / weights**2).sum(axis=0)
        weights = s * mean + (s * mean) ** 2 / np.median((mean**2 / variance)[variance > 0])
    scores, noise = s * residuals / weights, s**2 * (s * mean + s**2 * variance.clip(min=0)) / weights**2
    return scores.T @ scores / np.sqrt(noise.T @ noise)


def hotspot(counts, depth):
    """Local correlations from the hotspotsc package, on 30 neighbours in ten principal components."""
    from hotspot import Hotspot

    adata = ad.AnnData(sparse.csc_matrix(counts))
    adata.obs["depth"], adata.obsm["pca"] = depth, sc.pp.pca(sc.pp.scale(logged(counts, depth), max_value=10), 10)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        model = Hotspot(adata, model="danb", latent_obsm_key="pca", umi_counts_obs_key="depth")
        model.create_knn_graph(n_neighbors=min(30, len(counts) // 3), approx_neighbors=False)
        return model.compute_local_correlations(adata.var_names).to_numpy()


def boosting(adata, chosen):
    """GRNBoost2's preprocessing with LightGBM's trees, since arboreto does not run with today's Dask. It has no test.

    A tenth of the genes is drawn for each tree rather than for each split, which is several times faster.
    """
    import lightgbm

    blocks = []
    for counts, depth, present in by_type(adata, chosen):
        blocks.append(np.zeros((len(counts), chosen.sum())))
        blocks[-1][:, present] = logged(counts, depth) - logged(counts, depth).mean(axis=0)
    values = np.vstack(blocks)
    held, importance = np.random.default_rng(0).random(len(values)) < 0.1, np.zeros((chosen.sum(),) * 2)
    settings = {"learning_rate": 0.01, "max_depth": 3, "feature_fraction": 0.1, "max_bin": 63, "verbosity": -1}
    settings |= {"early_stopping_round": 25, "force_col_wise": True}
    train = lightgbm.Dataset(values[~held], values[~held, 0], params=settings).construct()
    check = train.create_valid(values[held], values[held, 0]).construct()
    for gene, target in enumerate(values.T):
        others = {"feature_contri": (np.arange(len(importance)) != gene).astype(float).tolist()}
        data = train.set_label(target[~held]), 5000, [check.set_label(target[held])]
        model = lightgbm.train(settings | others, *data)
        gains = model.feature_importance("gain")
        importance[gene] = gains / max(gains.sum(), 1e-12) * model.best_iteration
    return np.maximum(importance, importance.T), np.nan


def fasjem(adata, chosen):
    net = fb.infer(adata, "cell_type", mask_var=chosen, n_edges=max(TOPS), inplace=False, progress=False)
    table, scores = net.consensus(), np.zeros((chosen.sum(),) * 2)
    scores[*(adata.var_names[chosen].get_indexer(table[end]) for end in ("source", "target"))] = table["score"]
    return scores + scores.T, int((table["qvalue"] <= 0.05).sum())


METHODS = {
    "fasjem-bio": fasjem,
    "Correlation": pooled(correlation),
    "CS-CORE's estimator": pooled(cs_core),
    "Hotspot": pooled(hotspot),
    "Gradient boosting": boosting,
}


def peers():
    known = known_pairs_of("BioGRID", "IntAct")
    for name in REAL:
        adata = real(name)
        chosen = adata.var_names.isin(fb.infer(adata, "cell_type", n_top_genes=N_GENES, fdr=None).genes)
        genes, side = adata.var_names[chosen].str.upper(), np.random.default_rng(0).permutation(adata.n_obs) % 2
        halves, shuffled = [adata[side == each].copy() for each in (0, 1)], permuted(adata, 0)
        for method, run in METHODS.items():
            one, other = (top_pairs(run(half, chosen)[0], genes, 1000) for half in halves)  # This also warms up.
            seconds, (scores, n_called) = timed(lambda run=run, adata=adata, chosen=chosen: run(adata, chosen))
            yield {
                "data": name,
                "method": method,
                "seconds": seconds,
                **{f"known in {count}": len(top_pairs(scores, genes, count) & known) for count in TOPS},
                "top 1,000 in both halves": len(one & other),
                "calls": n_called,
                "calls, shuffled": n_called if np.isnan(n_called) else run(shuffled, chosen)[1],
            }


if __name__ == "__main__":
    main(peers)
