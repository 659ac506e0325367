"""Modules: the communities of genes from which short random walks along their links end in the same places."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._utils.slices import spans
from ..core.caveats import Caveat
from ..core.constants import ACTIVE_SHARE, CLEAR_Z, FARTHEST_WALKS, WALK_LAZINESS, WALK_STEPS
from ..core.pairs import n_pairs, position_of
from ..core.programmes.correlates import Correlates

_GENES_IN_NAME = 3


class Modules:
    """The modules of some links. Matrices are (modules, groups)."""

    def __init__(self, links: Correlates, labels: np.ndarray, min_size: int, resolution: float) -> None:
        #: A row for each gene: its label, ``module``, ``strength`` and module's ``name``, by its place in the model.
        self.table = _members(links, labels, min_size, resolution)
        module = self.table["module"].reindex(range(len(labels)), fill_value=-1).to_numpy()
        self._links = links = links.take((module[links.first] == module[links.second]) & (module[links.first] >= 0))
        places = module[links.first], np.arange(len(links.first))
        self._sum = sparse.csr_matrix((np.ones(len(links.first)), places), (module.max() + 1, len(links.first)))

    @property
    def coherence(self) -> np.ndarray:
        """The mean correlation of each module's links, or NaN where their genes are silent."""
        counts = self._sum @ np.isfinite(self._links.plain)
        return self._sum @ np.nan_to_num(self._links.plain) / np.where(counts > 0, counts, np.nan)

    @property
    def active(self) -> np.ndarray:
        """Marks the groups whose cells show a module's links together."""
        z = self._sum @ self._links.z / np.sqrt(np.maximum(self._sum @ (self._links.z != 0), 1))
        clear = (z > CLEAR_Z) | (z == z.max(axis=1, keepdims=True))
        # The links were chosen in these cells, which lifts them a little in groups that lack the module too.
        size = np.where(clear, self._sum @ np.nan_to_num(self._links.plain), 0)
        return clear & (size >= ACTIVE_SHARE * size.max(axis=1, keepdims=True))

    @property
    def morans_i(self) -> np.ndarray:
        """Moran's I of the mean of each module's genes, whose pairs are taken to be like those that are linked."""
        assert self._links.lags is not None
        within, across, own = (self._sum @ self._links.lags).T
        n_others = np.bincount(self.table["module"]) - 1
        return (own + n_others * across) / (self._sum.getnnz(axis=1) + n_others * within.clip(min=0))

    def caveats(self, nuclear: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Give the caveats of most of a module's links in each of these groups where it is active.

        The `nuclear` genes only give theirs if together they are as strong as the module's median gene.
        """
        links, found = self._links, np.zeros(self._sum.shape[0], np.uint8)
        weight, active = (links.weight[:, None] * links.shown)[:, groups], self.active[:, groups]
        total = self._sum @ weight
        active &= total > 0
        for caveat in set(Caveat) - {Caveat.NUCLEAR_SHARE}:
            most = 2 * (self._sum @ (weight * (links.caveats[:, groups] & int(caveat) > 0))) > total
            found[(most | ~active).all(axis=1) & active.any(axis=1)] |= int(caveat)
        strength, module = self.table["strength"], self.table["module"]
        led = (strength * nuclear[self.table.index]).groupby(module).sum() >= strength.groupby(module).median()
        found[led.to_numpy()] |= int(Caveat.NUCLEAR_SHARE)
        return found


def _members(links: Correlates, labels: np.ndarray, min_size: int, resolution: float) -> pd.DataFrame:
    # Sorting by name makes the result independent of the order of the genes.
    codes, genes = pd.factorize(labels[np.append(links.first, links.second)], sort=True)
    ends = codes.reshape(2, -1)
    graph = sparse.csr_matrix((links.weight.astype(np.float32), tuple(ends)), (len(genes),) * 2)
    found = _communities(graph + graph.T, FARTHEST_WALKS**resolution)
    inside = found[ends[0]] == found[ends[1]]
    strength = np.bincount(codes, np.tile(links.weight * inside, 2), len(genes)).astype(float)

    columns = {"gene": genes, "module": found, "strength": strength}
    table = pd.DataFrame(columns, pd.Index(labels).get_indexer(genes))[strength > 0]
    by_module = table.assign(rank=np.arange(len(table))).groupby("module")["rank"]
    table = table.assign(size=by_module.transform("size"), first=by_module.transform("min"))
    table = table[table["size"] >= min_size]
    table = table.sort_values(["size", "first", "strength", "gene"], ascending=[False, True, False, True])
    table["module"] = pd.factorize(table["module"])[0]
    names = {module: "/".join(each[:_GENES_IN_NAME]) for module, each in table.groupby("module")["gene"]}
    return table[["gene", "module", "strength"]].assign(name=table["module"].map(names).astype(object))


def _communities(graph: sparse.csr_matrix, farthest: float) -> np.ndarray:
    from scipy.cluster import hierarchy

    labels = connected_components(graph, directed=False)[1].astype(np.int64)
    # The two genes of a lone link walk alike.
    for genes in (each for each in pd.Series(labels).groupby(labels).indices.values() if len(each) > 2):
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
