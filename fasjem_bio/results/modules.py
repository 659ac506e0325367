"""Communities of genes: those from which short random walks along the edges end in the same places."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._utils.slices import spans
from ..core.constants import FARTHEST_WALKS, WALK_LAZINESS, WALK_STEPS
from ..core.pairs import n_pairs, position_of

_GENES_IN_NAME = 3


def find_modules(pairs: pd.DataFrame, min_size: int = 3, resolution: float = 1.0) -> pd.DataFrame:
    """Cluster the positive edges; genes that oppose each other would cancel in a module's score."""
    positive = pairs[pairs["weight"] > 0]
    # Sorting by name makes the result independent of the order of the genes.
    codes, genes = pd.factorize(positive[["source", "target"]].to_numpy().ravel(), sort=True)
    ends = codes.reshape(-1, 2).T
    evidence = sparse.csr_matrix((positive["score"].to_numpy(np.float32) + 1e-6, tuple(ends)), (len(genes),) * 2)
    labels = _communities(evidence + evidence.T, FARTHEST_WALKS**resolution)
    inside = labels[ends[0]] == labels[ends[1]]
    strength = np.bincount(ends.ravel(), np.tile(positive["weight"].to_numpy() * inside, 2), len(genes))

    table = pd.DataFrame({"gene": genes, "module": labels, "strength": strength.astype(float)})[strength > 0]
    by_label = table.groupby("module")["gene"]
    table = table.assign(size=by_label.transform("size"), first=by_label.transform("min"))
    table = table[table["size"] >= min_size]
    table = table.sort_values(
        ["size", "first", "strength", "gene"], ascending=[False, True, False, True], ignore_index=True
    )
    table["module"] = pd.factorize(table["module"])[0]
    names = {module: "/".join(each[:_GENES_IN_NAME]) for module, each in table.groupby("module")["gene"]}
    return table[["gene", "module", "strength"]].assign(name=table["module"].map(names).astype(object))


def _communities(graph: sparse.csr_matrix, farthest: float) -> np.ndarray:
    from scipy.cluster import hierarchy

    labels, component = np.zeros(graph.shape[0], np.int64), connected_components(graph, directed=False)[1]
    for genes in pd.Series(component).groupby(component).indices.values():
        tree = hierarchy.linkage(_walk_distances(graph[genes][:, genes]), "average")
        labels[genes] = labels.max() + hierarchy.fcluster(tree, farthest, "distance")
    return labels


def _walk_distances(graph: sparse.csr_matrix) -> np.ndarray:
    """Give the condensed cosine distances of the walks. Their products are walks of twice the length."""
    degree, size = graph.sum(axis=1).A1, graph.shape[0]
    scale = sparse.diags(((1 + WALK_LAZINESS) * degree) ** -0.5)
    step = (scale @ (graph + sparse.diags(WALK_LAZINESS * degree)) @ scale).tocsr()
    products, norms = np.empty(n_pairs(size)), np.empty(size)
    starts = position_of(np.arange(size), np.arange(size) + 1, size)
    for part in spans(size, 256):
        walks = step[part].toarray().T
        for _ in range(2 * WALK_STEPS - 1):
            walks = step @ walks
        for gene, walk in enumerate(walks.T, start=part.start):
            norms[gene], products[starts[gene] :][: size - gene - 1] = np.sqrt(walk[gene]), walk[gene + 1 :]
    for gene in range(size):
        products[starts[gene] :][: size - gene - 1] /= -norms[gene] * norms[gene + 1 :]
    products += 1
    return products.clip(min=0, out=products)
