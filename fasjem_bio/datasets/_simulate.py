"""Simulated AnnData objects. Each has groups in ``obs["cell_type"]`` and its truth in ``uns["simulated"]``."""

from __future__ import annotations

from collections.abc import Sequence
from string import ascii_uppercase
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._utils.arguments import check_choice, check_count, check_number
from ..results import Networks
from ..tl._infer import infer
from ._graphs import make_definite, related_graphs, sample


def shared_graphs(
    n_genes: int = 300,
    n_cells: Sequence[int] = (150, 150, 150, 150),
    *,
    topology: Literal["random", "scale-free"] = "random",
    edges_per_gene: float = 1.5,
    shared: float = 0.8,
    margin: float = 0.5,
    seed: int = 0,
) -> AnnData:
    """Simulate Gaussian values from graphs with a shared part and a part specific to each group.

    Parameters
    ----------
    n_genes
        The number of genes.
    n_cells
        The size of each group.
    topology
        The shape of the shared part.
    edges_per_gene
        Each group's number of edges over the number of genes; zero gives independent genes.
    shared
        The share of a group's edges that all groups have.
    margin
        The smallest eigenvalue of the precision matrices, whose entries are 0.5 to 1 in size. Small is near-singular.
    seed
        Seeds the graphs and the cells.

    Returns
    -------
    AnnData
        Groups A, B, … are in ``obs["cell_type"]``; :func:`true_edges` gives the truth.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> fb.datasets.shared_graphs(n_genes=40, n_cells=[100, 50]).shape
    (150, 40)
    """
    _check_sizes(n_genes, n_cells)
    check_choice("topology", topology, ("random", "scale-free"))
    check_number("edges_per_gene", edges_per_gene, allow_zero=True)
    check_number("margin", margin)
    if not 0 <= shared <= 1:
        raise ValueError(f"shared must be from 0 to 1, not {shared!r}.")
    rng = np.random.default_rng(seed)
    n_edges = round(edges_per_gene * n_genes)
    graphs = related_graphs(n_genes, len(n_cells), n_edges, round(shared * n_edges), topology == "scale-free", rng)
    return _assemble(make_definite(graphs, margin), n_cells, f"{topology} graphs with shared and specific parts", rng)


def random_graph_model(
    n_genes: int = 200, n_cells: Sequence[int] = (100, 100), *, margin: float = 0.1, seed: int = 0
) -> AnnData:
    """Simulate the paper's model: in group i, each entry is 0.5 with probability 0.05·i, independently.

    Parameters
    ----------
    n_genes
        The number of genes.
    n_cells
        The size of each group; the paper uses half the number of genes.
    margin
        The smallest eigenvalue of each precision matrix, which the paper leaves open.
    seed
        Seeds the graphs and the cells.

    Returns
    -------
    AnnData
        As from :func:`shared_graphs`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> fb.datasets.random_graph_model(n_genes=40, n_cells=[20, 20]).shape
    (40, 40)
    """
    _check_sizes(n_genes, n_cells)
    check_number("margin", margin)
    rng = np.random.default_rng(seed)
    uppers = (0.5 * np.triu(rng.random((n_genes, n_genes)) < 0.05 * (k + 1), 1) for k in range(len(n_cells)))
    precisions = [make_definite([upper + upper.T], margin)[0] for upper in uppers]
    return _assemble(precisions, n_cells, "the random graph model of Wang, Gao and Qi (2017)", rng)


def counts(
    n_genes: int = 300,
    n_cells: Sequence[int] = (500, 500, 500),
    *,
    edges_per_gene: float = 1.5,
    shared: float = 0.8,
    mean_count: float = 3.0,
    depth_spread: float = 10.0,
    seed: int = 0,
) -> AnnData:
    """Simulate overdispersed counts with uneven depth, whose log rates follow :func:`shared_graphs`.

    Parameters
    ----------
    n_genes, n_cells, edges_per_gene, shared, seed
        As in :func:`shared_graphs`.
    mean_count
        The mean count of the median gene in a cell of median depth.
    depth_spread
        The ratio of the greatest depth to the least.

    Returns
    -------
    AnnData
        Sparse counts, with each cell's true relative depth in ``obs["depth"]``.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> fb.datasets.counts(n_genes=60, n_cells=[100, 100]).X.format
    'csr'
    """
    check_number("mean_count", mean_count)
    check_number("depth_spread", depth_spread)
    adata = shared_graphs(n_genes, n_cells, edges_per_gene=edges_per_gene, shared=shared, seed=seed)
    rng = np.random.default_rng([seed, 1])
    log_rates = 0.6 * adata.X / adata.X.std(axis=0) - 0.6**2 / 2 + rng.normal(0, 0.8, n_genes)
    depth = depth_spread ** rng.uniform(-0.5, 0.5, adata.n_obs)
    adata.X = sparse.csr_matrix(rng.poisson(mean_count * depth[:, None] * np.exp(log_rates)).astype(np.float32))
    adata.obs["depth"] = depth
    adata.uns["simulated"]["model"] = f"Poisson counts with log-normal rates from {adata.uns['simulated']['model']}"
    return adata


def true_edges(adata: AnnData) -> pd.DataFrame:
    """Give the planted edges of a simulated set.

    Parameters
    ----------
    adata
        From a function of this module.

    Returns
    -------
    pandas.DataFrame
        ``source``, ``target``, ``group`` and the partial correlation ``weight``.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> len(fb.datasets.true_edges(fb.datasets.shared_graphs(n_genes=40, n_cells=[50, 50])))
    120
    """
    if "simulated" not in adata.uns:
        raise ValueError("Only data from fasjem_bio.datasets has true edges.")
    return adata.uns["simulated"]["edges"].astype({"source": object, "target": object, "group": object})


def example_networks() -> Networks:
    """Infer small networks from simulated data, to try out tables and plots.

    Returns
    -------
    Networks
        Genes G0 to G59 in groups A, B and C.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> len(fb.datasets.example_networks().genes)
    60
    """
    return infer(shared_graphs(60, [800, 600, 400]), "cell_type", inplace=False)


def _check_sizes(n_genes: int, n_cells: Sequence[int]) -> None:
    check_count("n_genes", n_genes, minimum=2)
    if np.ndim(n_cells) != 1 or len(n_cells) == 0:
        raise ValueError(f"n_cells must list the size of each group, such as [100, 100], not {n_cells!r}.")
    for size in n_cells:
        check_count("each of n_cells", size)


def _assemble(precisions: list[np.ndarray], n_cells: Sequence[int], model: str, rng: np.random.Generator) -> AnnData:
    genes = np.array([f"G{i}" for i in range(len(precisions[0]))], object)
    names = list(ascii_uppercase[: len(n_cells)]) if len(n_cells) <= 26 else [f"T{k:03}" for k in range(len(n_cells))]
    tables = []
    for name, precision in zip(names, precisions, strict=True):
        i, j = np.nonzero(np.triu(precision, 1))
        weight = -precision[i, j] / np.sqrt(precision[i, i] * precision[j, j])
        tables.append(pd.DataFrame({"source": genes[i], "target": genes[j], "group": name, "weight": weight}))
    cells = [
        sample(precision, size, rng).astype(np.float32) for precision, size in zip(precisions, n_cells, strict=True)
    ]
    labels = pd.Categorical(np.repeat(names, n_cells), names)
    return AnnData(
        np.ascontiguousarray(np.concatenate(cells)),
        obs=pd.DataFrame({"cell_type": labels}, index=[f"cell{i}" for i in range(len(labels))]),
        var=pd.DataFrame(index=genes),
        uns={"simulated": {"model": model, "edges": pd.concat(tables, ignore_index=True)}},
    )
