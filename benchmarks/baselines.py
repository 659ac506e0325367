"""The methods that FASJEM is compared with."""

import contextlib
import io

import numpy as np
import scanpy as sc


def correlations(blocks):
    with np.errstate(invalid="ignore", divide="ignore"):
        matrices = np.nan_to_num(np.array([np.corrcoef(block, rowvar=False) for block in blocks]))
    matrices[:, *np.diag_indices(matrices.shape[1])] = 1
    return matrices


def gglasso(matrices, l1, l2, tol=1e-8, start=None):
    """Run GGLasso's group graphical lasso (JGL-group)."""
    from gglasso.solver.admm_solver import ADMM_MGL

    start = np.array([np.eye(matrices.shape[1])] * len(matrices)) if start is None else start
    with contextlib.redirect_stdout(io.StringIO()):
        solution, info = ADMM_MGL(matrices, l1, l2, "GGL", start, tol=tol, rtol=1e3 * tol)
    if info["status"] != "optimal":
        print(f"GGLasso stopped with status {info['status']!r} at l1={l1:.3g}, l2={l2:.3g}")
    return solution["Theta"]


def jgl_infinity(matrices, l1, l2, tol=1e-4, max_steps=500):
    """Minimise Σ(tr SΩ − log det Ω) + l1·|Ω|₁ + l2·Σ max over groups |Ω|, off the diagonal, by ADMM."""
    sparse = np.array([np.eye(matrices.shape[1])] * len(matrices))
    dual, diagonal = np.zeros_like(sparse), np.eye(matrices.shape[1], dtype=bool)
    for _ in range(max_steps):
        values, vectors = np.linalg.eigh(sparse - dual - matrices)
        dense = (vectors * ((values + np.sqrt(values**2 + 4)) / 2)[:, None, :]) @ vectors.transpose(0, 2, 1)
        target = dense + dual
        shrunk = target - np.clip(target, -l1, l1)
        running = (-np.sort(-np.abs(shrunk), axis=0)).cumsum(axis=0) - l2
        cap = np.maximum((running / np.arange(1, len(matrices) + 1)[:, None, None]).max(axis=0), 0)
        previous, sparse = sparse, np.where(diagonal, target, np.clip(shrunk, -cap, cap))
        dual = target - sparse
        if max(np.abs(dense - sparse).max(), np.abs(sparse - previous).max()) < tol:
            break
    return sparse


def log_normalised_blocks(adata, net):
    """Give each group's values over the model's genes, as a scanpy user would have them."""
    adata = adata.copy()
    if net.params["values"] == "counts":
        sc.pp.normalize_total(adata)
    if net.params["values"] in ("counts", "intensities"):
        sc.pp.log1p(adata)
    values = adata[:, net.gene_table()["id"]].to_df()
    return [values[adata.obs["cell_type"] == name].to_numpy() for name in net.groups]


def pooled_correlation(blocks):
    return np.tensordot([len(block) for block in blocks], correlations(blocks), 1)


def top_pairs(matrix, genes, count):
    first, second = np.triu_indices(len(genes), 1)
    strength = np.abs(matrix[first, second])
    return {
        frozenset((genes[first[at]], genes[second[at]])) for at in np.argsort(-strength)[:count] if strength[at] > 0
    }


def consensus_pairs(net, count=None):
    table = net.consensus()[:count]
    return set(map(frozenset, zip(table["source"], table["target"], strict=True)))
