"""The simulations of Wang, Gao and Qi (2017): ROC curves on the random graph model, and time against p and K.

The curves are drawn into figures/paper-roc.png.
"""

import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.covariance import graphical_lasso
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import auc, roc_curve

import fasjem_bio as fb

from . import baselines
from .common import by_group, chain_cells, main, timed, true_masks, upper

#: Figure 1a of the paper, at p 2000. It gives no number for FASJEM-I or for JGL with the ∞-norm.
PUBLISHED_AUC = {"FASJEM-G": 0.9332, "single-task": 0.7852, "graphical lasso": 0.8504, "JGL-group": 0.5803}


def fasjem_scores(adata, method, norm="group2", single=False):
    """Score each entry by the λ at which it becomes zero, found on a fine grid from the dense estimate."""

    def dense(cells, labels):
        model = fb.FASJEM(method=method, lam=0, fdr=None).fit(cells, labels)
        return upper(model.precision_ if method == "paper" else model.partial_correlation_)

    if single:
        return np.abs([dense(block, None)[0] for block in by_group(adata)])
    a = dense(adata.X, adata.obs["cell_type"])
    sizes = np.linalg.norm(a, 2 if norm == "group2" else 1, axis=0)
    return sum(fb.solve(a, lam=lam, norm=norm) != 0 for lam in np.quantile(sizes, np.linspace(0, 1, 50)))


def path_scores(fit, unit):
    """Score each entry by the number of penalties at which it is not zero."""
    return sum(np.abs(upper(fit(unit * factor))) > 1e-8 for factor in np.geomspace(0.15, 3, 10))


def scorers(adata, with_baselines):
    yield "FASJEM-G", fasjem_scores(adata, "paper")
    yield "FASJEM-I", fasjem_scores(adata, "paper", "groupinf")
    yield "single-task", fasjem_scores(adata, "paper", single=True)
    yield "default (joint)", fasjem_scores(adata, "joint")
    yield "correlation", np.abs(upper(baselines.correlations(by_group(adata))))
    if with_baselines:
        matrices, unit = baselines.correlations(by_group(adata)), (adata.n_obs / 2) ** -0.5
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            # The ridge keeps scikit-learn's solver from failing on a singular matrix at low penalties.
            shrunk = matrices + 0.3 * np.eye(adata.n_vars)
            yield (
                "graphical lasso",
                path_scores(lambda l1: [graphical_lasso(each, l1, max_iter=50)[1] for each in shrunk], unit),
            )
        yield "JGL-group", path_scores(lambda l1: baselines.gglasso(matrices, 0.6 * l1, 0.6 * l1, tol=1e-7), unit)
        yield "JGL-∞", path_scores(lambda l1: baselines.jgl_infinity(matrices, 0.6 * l1, 0.6 * l1), unit)


def roc():
    figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    areas, grid = {}, np.linspace(0, 1, 501)
    for ax, n_genes in zip(axes, (2000, 200), strict=True):
        curves = {}
        for seed in range(3):
            adata = fb.datasets.random_graph_model(n_genes, [n_genes // 2] * 2, margin=1, seed=seed)
            for name, scores in scorers(adata, with_baselines=n_genes == 200):
                for truth, row in zip(true_masks(adata), scores, strict=True):
                    curves.setdefault(name, []).append(np.interp(grid, *roc_curve(truth, row)[:2]))
        for name, rates in curves.items():
            areas[name, n_genes] = auc(grid, np.mean(rates, axis=0))
            ax.plot(grid, np.mean(rates, axis=0), label=f"{name}: {areas[name, n_genes]:.2f}")
        ax.set(
            title=f"Simulated, p {n_genes}, K 2, n {n_genes // 2}",
            xlabel="False positive rate",
            ylabel="True positive rate",
        )
        ax.legend(title="Area under the curve", fontsize=8)
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/paper-roc.png", dpi=110)
    for name in curves:
        yield {
            "AUC": name,
            "paper, p 2000": PUBLISHED_AUC.get(name, np.nan),
            "here, p 2000": areas.get((name, 2000), np.nan),
            "here, p 200": areas[name, 200],
        }


def times(n_genes, n_groups):
    cells, labels = chain_cells(n_genes, n_genes // 2, n_groups)
    settings = {
        "FASJEM-G": {"method": "paper"},
        "FASJEM-I": {"method": "paper", "norm": "groupinf"},
        "default (joint)": {},
    }
    row = {"p": n_genes, "K": n_groups}
    for name, options in settings.items():
        model = fb.FASJEM(n_edges=2 * n_genes, fdr=None, progress=False, **options)
        model.fit(cells[:, :50], labels)
        row[name] = timed(partial(model.fit, cells, labels))[0]
    penalty, matrices = 1.5 * (n_genes / 2) ** -0.5, baselines.correlations(np.split(cells, n_groups))
    for name, fit in (("JGL-group", baselines.gglasso), ("JGL-∞", baselines.jgl_infinity)):
        fit(matrices[:, :9, :9].copy(), penalty, penalty)
        row[name] = timed(partial(fit, matrices, penalty, penalty))[0] if n_genes <= 1000 else np.nan
    return row


def seconds_against_p():
    return (times(n_genes, 2) for n_genes in (500, 1000, 2000, 4000, 8000))


def seconds_against_k():
    return (times(n_genes, n_groups) for n_genes in (500, 2000) for n_groups in (2, 4, 8))


if __name__ == "__main__":
    main(roc, seconds_against_p, seconds_against_k)
