"""Pairs and modules along a time."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._utils.arguments import check_count
from ..db.gene_sets import read_pairs
from ..get import networks_in
from ..results import Networks
from ..results.membership import Members
from ._common import Save, axes_for, finish, plain, say_empty
from ._palette import MODULE_COLORS


def trends(
    net: Networks | AnnData,
    pairs: Any = None,
    modules: Any = None,
    *,
    key: str = "fasjem",
    n: int = 5,
    show: bool | None = None,
    save: Save = None,
) -> list[Axes] | None:
    """Show what was tested of some pairs, and the activity of some modules, along a continuous `groupby`.

    A pair's bars span one standard error each way. A module's activity is the mean of its genes in the model, with
    counts log-normalised, less its mean over the windows.

    Parameters
    ----------
    net, key
        The networks.
    pairs
        A list or a table of pairs that are edges; by default the first of :meth:`fasjem_bio.Networks.trends`.
    modules
        As in :func:`fasjem_bio.membership`; by default the modules that change most.
    n
        The number of pairs and of modules that are chosen by default.
    show, save
        See :mod:`fasjem_bio.pl`.

    Examples
    --------
    >>> import numpy as np
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[600, 600], shared=0.5)
    >>> adata.obs["time"] = np.linspace(0, 1, adata.n_obs)
    >>> axes = fb.pl.trends(fb.infer(adata, "time"), show=False)
    """
    check_count("n", n)
    net = networks_in(net, key)
    weights, activities = _weights(net, pairs, n), _activities(net, modules, n)
    tests = net._estimate.tests
    assert tests is not None
    drawn = list(plt.subplots(2, sharex=True, figsize=(7, 5.5), layout="constrained")[1])
    for ax, lines, scale, lack in (
        (drawn[0], weights, "Partial correlation" if tests.coupling is None else "Covariance", "No edges"),
        (drawn[1], activities, "Activity", "No modules"),
    ):
        axes_for(ax, 0, 0).set(xlabel=plain(net.params["groupby"]) * (ax is drawn[1]), ylabel=scale)
        if not lines:
            say_empty(ax, lack)
            continue
        ax.axhline(0, color="#707070", linewidth=0.5, linestyle=":")
        ax.set_prop_cycle(color=MODULE_COLORS)
        bars = [ax.errorbar(net.params["window_times"], *line[1:], marker="o", ms=3, elinewidth=0.5) for line in lines]
        ax.legend(bars, [line[0] for line in lines], loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
    return finish("trends", drawn, show=show, save=save)


def _weights(net: Networks, pairs: Any, n: int) -> list[tuple[str, np.ndarray, np.ndarray]]:
    table, tests, lines = net.trends(), net._estimate.tests, []
    assert tests is not None
    ends = net._pairs(np.arange(len(net._shown)))
    for pair in (table.head(n) if pairs is None else read_pairs(pairs)).iloc[:, :2].to_numpy():
        source, target = (net._labels_of([gene])[0] for gene in pair)
        if not len(rows := np.flatnonzero(ends.isin([source, target]).all(axis=1) & net._shown)):
            raise ValueError(f"{source!r} and {target!r} are no edge in any window. Choose a pair from trends().")
        values, stderr = tests.partial[rows[0]], tests.stderr[rows[0]] * (1 - tests.partial[rows[0]] ** 2)
        if tests.coupling is not None and tests.covariance is not None and tests.covariance_stderr is not None:
            values, stderr = tests.covariance[rows[0]], tests.covariance_stderr[rows[0]]
        lines.append((f"{plain(source)} – {plain(target)}", values, stderr))
    return lines


def _activities(net: Networks, modules: Any, n: int) -> list[tuple[str, np.ndarray]]:
    means, genes = net._diagnostics.window_means, net._background().query("in_model")
    assert means is not None
    members = Members.find(net.modules() if modules is None else modules, genes, "The model")
    levels = members.matrix @ means[:, net._genes.shown].T / np.maximum(members.matrix.getnnz(axis=1), 1)[:, None]
    levels -= levels.mean(axis=1, keepdims=True)
    chosen = np.argsort(-np.ptp(levels, axis=1), kind="stable")[:n] if modules is None else range(len(levels))
    return [(plain(members.about["name"].iloc[at]), levels[at]) for at in chosen]
