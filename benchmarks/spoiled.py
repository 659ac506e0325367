"""Counts as users hold them after an analysis. Each function takes counts with groups in ``obs["cell_type"]``."""

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

import fasjem_bio as fb


def batches(adata):
    return pd.Categorical(np.random.default_rng(7).choice(["b1", "b2", "b3"], adata.n_obs, p=[0.5, 0.3, 0.2]))


def totals(adata):
    return np.asarray(adata.X.sum(axis=1)).ravel()


def with_values(adata, values):
    return ad.AnnData(values.astype(np.float32), obs=adata.obs.copy(), var=adata.var.copy())


def logged(adata):
    adata = adata.copy()
    adata.obs["total_counts"] = totals(adata)
    adata.obs["share_of_top_genes"] = totals(adata[:, np.argsort(-totals(adata.T))[:10]]) / totals(adata)
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def variable(adata):
    """Give dense log-normalised values of scanpy's highly variable genes."""
    adata = logged(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=min(1500, adata.n_vars), subset=True)
    return with_values(adata, adata.X.toarray())


# The counts are still to be had.


def tutorial(adata):
    done = regressed(adata)
    done.raw = logged(adata)
    return done


def counts_in_a_layer(adata):
    done = logged(adata)
    done.X = sc.pp.scale(done.X.toarray(), max_value=10)
    done.layers["kept"] = adata.X.copy()
    return done


def logged_without_normalising(adata):
    return with_values(adata, adata.X.log1p() / np.log(2))


def totals_by_batch(adata):
    targets = np.array([2500, 1e4, 1e6])[batches(adata).codes]
    return with_values(adata, (sparse.diags(targets / totals(adata)) @ adata.X).log1p())


def ambient_subtracted(adata):
    values = adata.X.tocoo().astype(float)
    ambient = 0.05 * totals(adata)[values.row] * totals(adata.T)[values.col] / values.sum()
    values.data = np.maximum(values.data - ambient, 0)
    return with_values(adata, values.tocsr())


def estimated_counts(adata):
    values = adata.X.copy()
    values.data = values.data * np.random.default_rng(0).beta(18, 2, values.nnz)
    return with_values(adata, values)


def beside_peaks(adata):
    rng = np.random.default_rng(0)
    peaks = rng.poisson(np.outer(rng.lognormal(0, 0.8, adata.n_obs), rng.lognormal(-1, 1, 1000)))
    var = pd.DataFrame(index=[*adata.var_names, *(f"chr2:{start}-{start + 500}" for start in range(0, 10**6, 1000))])
    var["feature_types"] = np.repeat(["Gene Expression", "Peaks"], [adata.n_vars, 1000])
    return ad.AnnData(sparse.hstack([adata.X, peaks], "csr", np.float32), obs=adata.obs.copy(), var=var)


# The counts are lost, or the cells are no longer independent.


def scaled(adata):
    adata = variable(adata)
    sc.pp.scale(adata, max_value=10)
    return adata


def regressed(adata):
    adata = variable(adata)
    sc.pp.regress_out(adata, ["total_counts", "share_of_top_genes"])
    sc.pp.scale(adata, max_value=10)
    return adata


def scaled_by_batch(adata):
    adata, batch = variable(adata), batches(adata)
    for level in batch.categories:
        adata.X[batch == level] = sc.pp.scale(adata.X[batch == level], max_value=10)
    return adata


def pearson_residuals(adata):
    counts = adata[:, variable(adata).var_names].X.toarray()
    mean = np.outer(totals(adata), counts.sum(axis=0)) / totals(adata).sum() + 1e-9
    bound = np.sqrt(adata.n_obs)
    return with_values(variable(adata), np.clip((counts - mean) / np.sqrt(mean + mean**2 / 100), -bound, bound))


def combat(adata):
    adata = variable(adata)
    adata.obs["batch"] = batches(adata)
    sc.pp.combat(adata, "batch")
    return adata


def neighbors_of(adata, count):
    return kneighbors_graph(sc.pp.pca(variable(adata).X, n_comps=20), count, include_self=True)


def smoothed(adata, count=10):
    return with_values(variable(adata), neighbors_of(adata, count) @ variable(adata).X / count)


def diffused(adata):
    step, adata = neighbors_of(adata, 15) / 15, variable(adata)
    return with_values(adata, step @ (step @ (step @ adata.X)))


def zeros_imputed(adata):
    values = variable(adata).X
    return with_values(variable(adata), np.where(values > 0, values, smoothed(adata).X))


def low_rank(adata, kept=0.0):
    adata = variable(adata)
    scores, components, *_ = sc.pp.pca(adata.X, n_comps=20, return_info=True)
    return with_values(adata, kept * adata.X + (1 - kept) * (scores @ components + adata.X.mean(axis=0)))


def partly_denoised(adata):
    return low_rank(adata, kept=0.4)


def denoised_with_zeros(adata):
    adata = low_rank(adata)
    adata.X[np.abs(np.quantile(adata.X, 0.001, axis=0)) > adata.X] = 0
    return adata


def overlapping_metacells(adata):
    return with_values(adata, neighbors_of(adata, 5) @ adata.X)


def repeated(adata):
    return ad.concat([adata, adata[::4]], index_unique="-")


def resampled(adata):
    rows = np.random.default_rng(0).integers(adata.n_obs, size=adata.n_obs)
    return ad.AnnData(adata.X[rows], obs=adata.obs.iloc[rows].reset_index(drop=True).rename(str), var=adata.var)


def repeated_and_thinned(adata):
    adata = ad.concat([adata, adata[::2]], index_unique="-")
    adata.X.data = np.random.default_rng(0).binomial(adata.X.data.astype(int), 0.9).astype(np.float32)
    return adata


RECOVERABLE = [
    *(tutorial, counts_in_a_layer, logged_without_normalising, totals_by_batch),
    *(ambient_subtracted, estimated_counts, beside_peaks),
]
SPOILED = [
    *(scaled, regressed, scaled_by_batch, pearson_residuals, combat, smoothed, diffused, zeros_imputed, low_rank),
    *(partly_denoised, denoised_with_zeros, overlapping_metacells, repeated, resampled, repeated_and_thinned),
]


def with_factors(n_factors=10, share=0.5, loaded=1.0, seed=0, **graphs):
    """Simulate graphs under hidden factors that carry `share` of the variance and each reach `loaded` of the genes."""
    adata = fb.datasets.shared_graphs(seed=seed, **{"n_genes": 1000, "n_cells": [3000, 3000], **graphs})
    rng = np.random.default_rng([seed, 2])
    loadings = rng.standard_normal((n_factors, adata.n_vars)) * (rng.random((n_factors, adata.n_vars)) < loaded)
    hidden = rng.standard_normal((adata.n_obs, n_factors)) @ loadings
    adata.X = (adata.X / adata.X.std(axis=0) + hidden / hidden.std() * np.sqrt(share / (1 - share))).astype(np.float32)
    return adata


def compendium(n_samples=280, n_genes=2000, seed=0):
    """Simulate bulk samples from 25 studies, with 100 heavy-tailed factors of falling size and uneven noise."""
    adata = fb.datasets.shared_graphs(n_genes, [n_samples], edges_per_gene=0.5, margin=0.1, seed=seed)
    rng = np.random.default_rng([seed, 3])
    study = rng.choice(25, n_samples, p=rng.dirichlet(np.ones(25)))
    scores = (rng.standard_t(5, (n_samples, 100)) + rng.standard_t(4, (25, 100))[study]) / np.arange(1, 101) ** 0.8
    hidden = scores @ rng.standard_t(4, (100, n_genes))
    noise = adata.X / adata.X.std(axis=0) * rng.lognormal(0, 0.2, (n_samples, 1))
    adata.X = (8 + 0.3 * (noise + 2 * hidden / hidden.std())).astype(np.float32)
    return adata
