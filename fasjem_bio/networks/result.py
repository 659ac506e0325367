"""The networks of all groups, and the tables that describe them."""

from __future__ import annotations

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..adapters.grouping import group_name
from ..core.checks import failures
from ..core.condensed import n_pairs
from ..core.contrasts import contrast
from ..core.estimate import Estimate
from ..core.messages import UnknownNameError, check_count, check_number
from .diagnostics import Diagnostics, describe_factors, describe_values
from .genes import Genes
from .patterns import classify

if TYPE_CHECKING:
    import networkx as nx


class Networks:
    """A gene network for each group of cells, from :func:`fasjem_bio.infer` or :func:`fasjem_bio.get.networks`.

    Attributes
    ----------
    genes : list of str
        The genes of the model, with or without edges.
    groups : list of str
        The groups. Methods also take a number or a boolean that reads like one of them.
    params : dict
        The settings, and what was decided about the data. Lists of numbers follow the order of `groups`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> net = fb.datasets.example_networks()
    >>> net.groups
    ['A', 'B', 'C']
    """

    #: For results that were stored or pickled before there were checks.
    _diagnostics = Diagnostics()

    def __init__(
        self,
        estimate: Estimate,
        genes: Genes,
        groups: list[str],
        params: dict[str, Any],
        diagnostics: Diagnostics = _diagnostics,
    ) -> None:
        self._diagnostics = diagnostics
        self._estimate = estimate
        self._genes = genes
        self._shown = np.isin(estimate.first, genes.shown) & np.isin(estimate.second, genes.shown)
        self.genes: list[str] = genes.labels[genes.shown].tolist()
        self.groups = list(groups)
        self.params = params

    def __repr__(self) -> str:
        rule = self.params["sparsity"]
        counts = self._present.sum(axis=0)
        width = max(map(len, self.groups[:12]))
        lines = [
            f"Networks of {len(self.genes):,} genes in {len(self.groups):,} groups: {self._shown.sum():,} gene pairs "
            f"({rule}={self.params[rule]:g})",
            *(
                f"  {name:<{width}}  {n_cells:>7,} cells  {count:>6,} edges"
                for name, n_cells, count in zip(self.groups[:12], self.params["n_cells"], counts, strict=False)
            ),
            *([f"  and {len(self.groups) - 12} more groups"] if len(self.groups) > 12 else []),
            f"Values: {describe_values(self.params)}",
        ]
        if excluded := self.params["excluded_genes"]:
            lines.append(f"Excluded: {len(excluded):,} genes (by default ribosomal and mitochondrial; see exclude)")
        if factors := describe_factors(self.params):
            lines.append(f"Hidden factors: {factors}; see factors()")
        return "\n".join([*lines, *(f"Failed check: {advice}" for advice in failures(self._diagnostics.checks))])

    def checks(self) -> pd.DataFrame:
        """Say whether the edges can be trusted.

        Returns
        -------
        pandas.DataFrame
            A row for each ``check`` and, where that applies, each ``group``; an empty ``group`` means all together.
            If ``passed`` is false, ``advice`` gives the likely cause and the remedy. ``value`` is the width of the
            z scores of random pairs for ``"null"``, where 1 is ideal; the share of genes that rest on a few cells for
            ``"zeros"``; the number of copied cells for ``"repeats"``; the z score that an unmodelled sample could give
            a pair for ``"samples"``; and the share of the counts that the matrix holds for ``"depth"``.
            A result from before there were checks has no rows.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> bool(fb.datasets.example_networks().checks()["passed"].all())
        True
        """
        return self._diagnostics.check_table()

    def factors(self) -> pd.DataFrame:
        """List the hidden factors that were removed, with the 30 genes that load most on each.

        Returns
        -------
        pandas.DataFrame
            ``group``, ``factor`` (0 is the strongest), the ``variance`` that it explains as a share of all genes',
            ``gene``, and ``loading``, the gene's correlation with the factor. Empty if none were removed.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> net = fb.infer(fb.datasets.shared_graphs(n_genes=50, n_cells=[300, 300]), "cell_type", n_factors=2)
        >>> net.factors().groupby("group")["factor"].nunique().tolist()
        [2, 2]
        """
        return self._diagnostics.factor_table(self.groups, self._genes)

    def edges(self, group: object = None) -> pd.DataFrame:
        """List edges, strongest first.

        Parameters
        ----------
        group
            One group; by default all, with a row for each (pair, group).

        Returns
        -------
        pandas.DataFrame
            ``source``, ``target``, ``group``, ``weight`` (signed partial correlation), ``score`` (evidence, comparable
            across groups) and, where tested, ``pvalue`` and ``qvalue``.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> set(fb.datasets.example_networks().edges("B")["group"])
        {'B'}
        """
        estimate, groups = self._estimate, self._group_indices(group)
        rows, columns = np.nonzero(self._present[:, groups])
        at = rows, groups[columns]
        table = self._pairs(
            rows, group=np.array(self.groups, object)[at[1]], weight=estimate.weight[at], score=estimate.score[at]
        )
        if estimate.tests:
            table = table.assign(pvalue=estimate.tests.pvalue[at], qvalue=estimate.tests.qvalue[at])
        return table.sort_values("score", ascending=False, kind="stable", ignore_index=True)

    def consensus(self) -> pd.DataFrame:
        """List each gene pair once, by its signed evidence summed over groups, strongest first.

        Returns
        -------
        pandas.DataFrame
            ``source``, ``target``, the pooled ``weight`` and ``score``, and ``n_groups`` with the edge. Tests add the
            pair's ``pvalue`` and ``qvalue``, ``n_tested`` groups, ``heterogeneity_pvalue``, ``heterogeneity_qvalue``,
            ``pattern`` (shared, specific, differential, undetermined or untested) and ``specific_to``.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> fb.datasets.example_networks().consensus()["pattern"].mode()[0]
        'shared'
        """
        columns = {
            "weight": self._estimate.pooled_weight,
            "score": self._estimate.pooled_score,
            "n_groups": self._present.sum(axis=1),
            **self._patterns,
        }
        return self._pairs(self._shown, **{name: values[self._shown] for name, values in columns.items()})

    def differential(self, a: object, b: object = None) -> pd.DataFrame:
        """Test each pair that is an edge on either side for a difference in partial correlation.

        Parameters
        ----------
        a
            A group.
        b
            Another group; by default the pooled rest.

        Returns
        -------
        pandas.DataFrame
            ``source``, ``target``, the unshrunk ``weight_a`` and ``weight_b``, their ``difference``, ``pvalue``,
            ``qvalue``, ``significant`` at the result's `fdr`, and ``tested``, which is false where a gene is silent on
            one side. The smallest p-value comes first.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> differences = fb.datasets.example_networks().differential("A", "B")
        >>> bool(differences["significant"].iloc[0])
        True
        """
        if self._estimate.tests is None:
            raise ValueError("Differences need tests, which fdr=None skipped. Run infer again with fdr=0.05.")
        left = self._group_index(a)
        right = [int(k) for k in self._group_indices(b) if k != left]
        if not right:
            raise ValueError(
                f"There is no other group to compare {self.groups[left]!r} with. Give two different groups."
            )
        result = contrast(self._estimate.tests, left, right, n_pairs(len(self._genes.labels)))
        rows = np.flatnonzero(self._present[:, [left, *right]].any(axis=1))
        table = self._pairs(
            rows,
            weight_a=result.left[rows],
            weight_b=result.right[rows],
            difference=(result.left - result.right)[rows],
            pvalue=result.pvalue[rows],
            qvalue=result.qvalue[rows],
            significant=result.qvalue[rows] <= self.params["fdr"],
            tested=np.isfinite(result.pvalue[rows]),
        )
        return table.sort_values("pvalue", kind="stable", ignore_index=True)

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

    def gene_table(self) -> pd.DataFrame:
        """Relate the names in the tables to those in the data.

        Returns
        -------
        pandas.DataFrame
            Indexed by gene: its ``id`` in ``var_names`` and its ``symbol``.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> fb.datasets.example_networks().gene_table().loc["G7", "id"]
        'G7'
        """
        genes = self._genes
        columns = {"id": genes.ids[genes.shown], "symbol": genes.symbols[genes.shown]}
        return pd.DataFrame(columns, pd.Index(self.genes, name="gene"))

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

    def write(self, path: str | PathLike[str], group: object = None) -> list[Path]:
        """Write the edges, and beside them a node table named ``<name>.nodes.<suffix>``, ready for Cytoscape.

        Existing files are replaced, but only once all new ones are complete.

        Parameters
        ----------
        path
            Ends in ``.tsv``, ``.csv``, ``.parquet``, ``.graphml`` or ``.sif``. The node table of the last two is TSV.
        group
            One group; by default all, with parallel edges in a graph.

        Returns
        -------
        list of pathlib.Path
            The edge file and the node file.

        Examples
        --------
        >>> import tempfile
        >>> import fasjem_bio as fb
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     [file.name for file in fb.datasets.example_networks().write(f"{folder}/net.tsv")]
        ['net.tsv', 'net.nodes.tsv']
        """
        from .export import node_table, write_network

        return write_network(Path(path), self.edges(group), node_table(self.gene_table(), self.degree(group)))

    @cached_property
    def _present(self) -> np.ndarray:
        return (self._estimate.weight != 0) & self._shown[:, None]

    @cached_property
    def _patterns(self) -> dict[str, np.ndarray]:
        tests = self._estimate.tests
        return classify(tests, self.groups, self.params["fdr"], n_pairs(len(self._genes.labels))) if tests else {}

    def _one_network(self, group: object) -> pd.DataFrame:
        return self.consensus() if group is None else self.edges(group)

    def _pairs(self, rows: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        labels, estimate = self._genes.labels, self._estimate
        return pd.DataFrame(
            {"source": labels[estimate.first[rows]], "target": labels[estimate.second[rows]], **columns}
        )

    def _group_indices(self, group: object) -> np.ndarray:
        return np.arange(len(self.groups)) if group is None else np.array([self._group_index(group)])

    def _group_index(self, group: object) -> int:
        name = group_name(group)
        if name in self.params["left_out_groups"]:
            raise ValueError(
                f"Group {name!r} was left out for having under {self.params['min_cells']} cells. Lower min_cells."
            )
        if name not in self.groups:
            raise UnknownNameError("group", group, self.groups)
        return self.groups.index(name)
