"""The method of docs/method.md in plain NumPy, with dense matrices and a general convex solver."""

import cvxpy as cp
import numpy as np
from scipy import stats


def convex_solution(a, lam, epsilon, norm):
    """Solve each column of a (groups, positions) array."""
    theta = cp.Variable(a.shape)
    penalty, dual = (2, 2) if norm == "group2" else ("inf", 1)
    objective = cp.sum(cp.abs(theta)) + epsilon * cp.sum(cp.norm(theta, penalty, axis=0))
    limits = [cp.abs(theta - a) <= lam, cp.norm(theta - a, dual, axis=0) <= epsilon * lam]
    cp.Problem(cp.Minimize(objective), limits).solve("CLARABEL", tol_gap_abs=1e-8, tol_gap_rel=1e-10, tol_feas=1e-9)
    return theta.value


def objective(theta, epsilon, norm):
    return np.abs(theta).sum(axis=0) + epsilon * np.linalg.norm(theta, 2 if norm == "group2" else np.inf, axis=0)


def soft(values, level):
    return np.sign(values) * np.maximum(np.abs(values) - level, 0)


def dispersions(blocks):
    """Estimate each gene's overdispersion by moments, pooled over groups."""
    excess = scale = 0
    for counts in blocks:
        total, rate = counts.sum(axis=1, keepdims=True), counts.sum(axis=0) / counts.sum()
        excess += ((counts - total * rate) ** 2 / total).sum(axis=0) - (len(counts) - 1) * rate
        scale += rate**2 * counts.sum()
    return np.maximum(excess / scale, 0)


def pearson_residuals(all_counts, chosen, dispersion, rounded=False):
    """Give the residuals of the chosen genes, and their shares of the depth."""
    weighted = all_counts / (1 + all_counts.mean(axis=0) * dispersion)
    depth, counts = weighted.sum(axis=1), all_counts[:, chosen]
    mean = np.outer(depth, counts.sum(axis=0)) / depth.sum()
    residuals = np.clip((counts - mean) / np.sqrt(mean + mean**2 / 10), -4, 4)
    if rounded:
        residuals = np.rint(residuals * 127 / 4) * ((counts > 0) | (counts.mean(axis=0) >= 0.01))
    design = np.vander(np.log(depth), 3)
    return residuals - design @ np.linalg.lstsq(design, residuals, rcond=None)[0], weighted.sum(axis=0)[
        chosen
    ] / depth.sum()


def joint_backward_map(blocks, shares=None):
    """Give `a` of shape (groups, pairs), and the factors that turn it into partial correlations."""
    n_groups, n_genes = len(blocks), blocks[0].shape[1]
    upper = np.triu_indices(n_genes, 1)
    dof = np.array([len(block) - (3 if shares else 1) for block in blocks])
    c = np.array([np.corrcoef(block.T)[upper] for block in blocks])
    for k, share in enumerate(shares or []):
        c[k] = c[k] * np.sqrt(np.outer(1 - share, 1 - share))[upper] + np.sqrt(np.outer(share, share))[upper]
    pooled = dof @ c / dof.sum()
    products = np.outer(dof, dof) * (1 - np.eye(n_groups))
    mean_square = (dof @ (c**2).sum(axis=1) - c.size) / dof.sum()
    borrowing = np.sqrt(np.clip((products * (c @ c.T)).sum() / products.sum() / mean_square, 0, 1))
    whole = np.maximum(0, 1 - (np.sqrt(n_groups) + 0.5) / np.sqrt(dof @ c**2))
    common = np.maximum(0, 1 - 1.25 / np.abs(pooled) / np.sqrt(dof.sum()))
    differing = np.maximum(0, 1 - (np.sqrt(n_groups - 1) + 0.5) / np.sqrt(dof @ (c - pooled) ** 2))
    joint = (1 - borrowing) * whole * c + borrowing * (
        np.maximum(whole, common) * pooled + np.minimum(whole, differing) * (c - pooled)
    )
    alone = soft(c, (np.sqrt(2 * np.log(n_groups)) + 1.5) / np.sqrt(dof)[:, None])
    a, units = [], []
    for block, n, values in zip(blocks, dof, np.where(np.abs(alone) > np.abs(joint), alone, joint), strict=True):
        damping = (1 + 4 * stats.skew(block) ** 2 / np.sqrt(n)) ** -0.5
        matrix = np.zeros((n_genes, n_genes))
        matrix[upper] = values
        matrix = (matrix + matrix.T) * np.outer(damping, damping) + np.eye(n_genes)
        ridge = max(0, np.clip(n_genes / dof.mean(), 0.1, 3) - np.linalg.eigvalsh(matrix)[0])
        inverse = np.linalg.inv(matrix + ridge * np.eye(n_genes))
        a.append(
            -(inverse / np.sqrt(np.outer(inverse.diagonal(), inverse.diagonal())))[upper] * (1 + ridge) * np.sqrt(n)
        )
        units.append(np.outer(damping, damping)[upper] * np.sqrt(n))
    return np.array(a), np.array(units)
