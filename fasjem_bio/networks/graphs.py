"""Summaries of a result as graphs: degrees, hubs, neighbours and modules."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from ..core.messages import UnknownNameError, check_count, check_number
from .tables import EdgeTables

if TYPE_CHECKING:
    import networkx as nx


class GraphSummaries(EdgeTables):
    """The methods of :class:`Networks` that treat the edges as a graph."""

    def degree(self, group: object = None) -> pd.DataFrame | pd.Series:
        """Count the edges of every gene.

        Parameters
        ----------
        group
            One group; by default all.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            Genes by groups, or the column of the one group.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> fb.datasets.example_networks().degree().shape
        (60, 3)
        """
        counts = np.zeros((len(self._genes.labels), len(self.groups)), np.int64)
        for ends in (self._estimate.first, self._estimate.second):
            np.add.at(counts, ends, self._present)
        table = pd.DataFrame(counts[self._genes.shown], pd.Index(self.genes, name="gene"), self.groups)
        return table if group is None else table.iloc[:, self._group_index(group)]

    def hubs(self, group: object = None, n: int = 10) -> pd.DataFrame:
        """List the genes with the most partners.

        Parameters
        ----------
        group
            One group; by default the consensus.
        n
            The most genes to list.

        Returns
        -------
        pandas.DataFrame
            ``gene``, ``degree`` and ``strength``, the sum of absolute weights, which settles ties.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> fb.datasets.example_networks().hubs("A", n=3).shape
        (3, 3)
        """
        check_count("n", n)
        pairs = self._one_network(group)
        ends = pd.DataFrame({"gene": [*pairs["source"], *pairs["target"]], "size": np.tile(pairs["weight"].abs(), 2)})
        table = ends.groupby("gene", as_index=False).agg(degree=("size", "count"), strength=("size", "sum"))
        return table.sort_values(["degree", "strength"], ascending=False, ignore_index=True).head(n)

    def neighbors(self, gene: str, group: object = None) -> pd.DataFrame:
        """List the edges of one gene.

        Parameters
        ----------
        gene
            A gene of the model.
        group
            One group; by default all.

        Returns
        -------
        pandas.DataFrame
            Rows of :meth:`edges`, with `gene` as the ``source``.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> set(fb.datasets.example_networks().neighbors("G12")["source"])
        {'G12'}
        """
        if gene not in self.genes:
            raise UnknownNameError("modelled gene", gene, self.genes)
        edges = self.edges(group)
        edges = edges[(edges["source"] == gene) | (edges["target"] == gene)].reset_index(drop=True)
        return edges.assign(source=gene, target=edges["target"].where(edges["source"] == gene, edges["source"]))

    def modules(
        self, group: object = None, *, min_size: int = 3, resolution: float = 1.0, seed: int = 0
    ) -> pd.DataFrame:
        """Find communities of positively linked genes by the Louvain method, for :func:`fasjem_bio.score_modules`.

        Parameters
        ----------
        group
            One group; by default the consensus.
        min_size
            Smaller communities are left out.
        resolution
            Larger gives smaller modules.
        seed
            Seeds the search.

        Returns
        -------
        pandas.DataFrame
            ``gene``, ``module`` (0 is the largest) and the gene's ``strength`` within it, strongest first.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> list(fb.datasets.example_networks().modules().columns)
        ['gene', 'module', 'strength']
        """
        from .modules import find_modules

        check_count("min_size", min_size)
        check_number("resolution", resolution)
        return find_modules(self._one_network(group), min_size, resolution, seed)

    def adjacency(self, group: object) -> sparse.csr_matrix:
        """Give one group's weights as a matrix.

        Parameters
        ----------
        group
            The group.

        Returns
        -------
        scipy.sparse.csr_matrix
            Symmetric, in the order of `genes`, with an empty diagonal.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> fb.datasets.example_networks().adjacency("A").shape
        (60, 60)
        """
        shown = self._genes.shown
        return self._estimate.adjacency(self._group_index(group), len(self._genes.labels))[shown][:, shown]

    def to_networkx(self, group: object = None) -> nx.Graph:
        """Build a graph with every gene as a node, and the columns of the edge table as edge attributes.

        Parameters
        ----------
        group
            One group; by default the consensus.

        Returns
        -------
        networkx.Graph
            Note that ``weight`` is signed, which most graph algorithms do not expect.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> fb.datasets.example_networks().to_networkx("A").number_of_nodes()
        60
        """
        import networkx as nx

        graph = nx.Graph()
        graph.add_nodes_from(self.genes)
        graph.add_edges_from(
            (row.pop("source"), row.pop("target"), row) for row in self._one_network(group).to_dict("records")
        )
        return graph
