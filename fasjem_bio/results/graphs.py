"""Summaries of a result as graphs: degrees, hubs, neighbours and modules."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.arguments import as_list, check_choice, check_count, check_number
from .._utils.messages import UnknownNameError, logger, warn
from ..core.caveats import Caveat, in_words
from ..genes.families import are_nuclear
from ..genes.index import GeneIndex
from .export import node_attributes
from .membership import Members
from .modules import Modules
from .tables import EdgeTables

if TYPE_CHECKING:
    import networkx as nx

_MOST_REASONS = 3


class UnchosenGeneError(UnknownNameError):
    """A gene that the data have and the model lacks."""

    __init__, __str__ = ValueError.__init__, ValueError.__str__


class GraphSummaries(EdgeTables):
    """The methods of :class:`Networks` that treat the edges as a graph."""

    def degree(self, group: object = None) -> pd.DataFrame | pd.Series:
        """Count the edges of every gene.

        Parameters
        ----------
        group
            One group, or ``"consensus"``; by default all groups.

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
        pooled = self._means_consensus(group)
        present, names = (self._shown[:, None], ["consensus"]) if pooled else (self._present, self.groups)
        counts = np.zeros((len(self._genes.labels), len(names)), np.int64)
        for ends in (self._estimate.first, self._estimate.second):
            np.add.at(counts, ends, present)
        table = pd.DataFrame(counts[self._genes.shown], pd.Index(self.genes, name="gene"), names)
        return table if group is None else table.iloc[:, 0 if pooled else self._group_index(group)]

    def hubs(
        self,
        group: object = None,
        n: int = 10,
        *,
        by: Literal["degree", "excess"] = "degree",
        direct: bool = False,
        shared_reads: bool = False,
    ) -> pd.DataFrame:
        """List the genes with the most partners.

        Parameters
        ----------
        group
            One group; by default the consensus.
        n
            The most genes to list.
        by
            Abundant genes can prove more edges. ``"excess"`` ranks by the partners beyond those of equally abundant
            genes, and adds the columns ``expected`` and ``excess``, which is in standard deviations.
        direct
            Whether to count only the direct links. Otherwise the leading genes of large programmes come first.
        shared_reads
            Whether to count the pairs that share reads. ``attrs["n_shared_reads"]`` says how many were left out.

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
        check_choice("by", by, ("degree", "excess"))
        pairs, n_left_out = self._genuine_network(group, keep=shared_reads)
        pairs = self._only_direct(pairs) if direct else pairs
        ends = pd.DataFrame({"gene": [*pairs["source"], *pairs["target"]], "size": np.tile(pairs["weight"].abs(), 2)})
        table = ends.groupby("gene", as_index=False).agg(degree=("size", "count"), strength=("size", "sum"))
        if by == "excess":
            table["expected"] = self._expected_degree(table.set_index("gene")["degree"], group)
            table["excess"] = (table["degree"] - table["expected"]) / np.sqrt(table["expected"] + 1)
        table = table.sort_values([by, "strength"], ascending=False, ignore_index=True).head(n)
        table.attrs["n_shared_reads"] = n_left_out
        return table

    def neighbors(self, gene: str | Sequence[str], group: object = None) -> pd.DataFrame:
        """List the edges of some genes.

        Parameters
        ----------
        gene
            One gene or several, by symbol or id in any case. Those outside the model are left out with a warning.
        group
            One group; by default all.

        Returns
        -------
        pandas.DataFrame
            Rows of :meth:`edges`, with the gene as the ``source``. For a gene without edges, or outside the model,
            :func:`fasjem_bio.partners` searches all genes.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> set(fb.datasets.example_networks().neighbors("G12")["source"])
        {'G12'}
        """
        genes, edges = self._labels_of(as_list(gene)), self.edges(group)
        both = pd.concat([edges, edges.assign(source=edges["target"], target=edges["source"])]).sort_index(
            kind="stable"
        )
        place = pd.Index(genes, dtype=object).get_indexer(both["source"])
        return both[place >= 0].iloc[np.argsort(place[place >= 0], kind="stable")].reset_index(drop=True)

    def modules(
        self,
        group: object = None,
        *,
        min_size: int = 3,
        resolution: float = 1.0,
        shared_reads: bool = False,
    ) -> pd.DataFrame:
        """Find the programmes: sets of genes that rise and fall together within the groups.

        They come from the plain correlations of all groups, and need no edges.

        Parameters
        ----------
        group
            List only the modules that are active in this group. They keep their numbers.
        min_size
            Smaller modules are left out.
        resolution
            Larger gives smaller modules.
        shared_reads
            Whether to use the pairs that share reads. ``attrs["n_shared_reads"]`` says how many were left out.

        Returns
        -------
        pandas.DataFrame
            ``gene``, ``module`` (0 is the largest) and the gene's ``strength`` within it, strongest first. Then the
            module's ``name``, from its three strongest genes, and for each group a column ``coherence_<group>``. That
            is the mean correlation there of each gene with its best correlates, or NaN if the genes are silent; for
            that of all pairs, see :func:`fasjem_bio.preservation`. ``active_in`` names the groups whose cells show the
            module, and ``caveat`` is empty, or says why it may be technical. On a section, ``morans_i`` says how alike
            its activity is in neighbouring cells of a group: 0 for no pattern, and up to 1.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> list(fb.datasets.example_networks().modules().columns[:5])
        ['gene', 'module', 'strength', 'name', 'coherence_A']
        """
        check_count("min_size", min_size)
        check_number("resolution", resolution)
        groups, (found, n_left_out) = self._group_indices(group), self._modules(min_size, resolution, shared_reads)
        active, names, module = found.active, np.array(self.groups, object), found.table["module"].to_numpy()
        about = pd.DataFrame(found.coherence, columns=self.groups).add_prefix("coherence_")
        about["active_in"] = np.array(["; ".join(names[each]) for each in active], object)
        about["caveat"] = in_words(found.caveats(are_nuclear(pd.Index(self._genes.symbols)), groups))
        if self._correlates.lags is not None:
            about["morans_i"] = found.morans_i
        table = found.table.join(about, on="module")[active[module][:, groups].any(axis=1)].reset_index(drop=True)
        table.attrs["n_shared_reads"] = n_left_out
        return table

    def to_decoupler(self, modules: Any = None) -> pd.DataFrame:
        """Give the modules in the long form that decoupler takes as its ``net``.

        Parameters
        ----------
        modules
            As in :func:`fasjem_bio.membership`; by default those of the networks.

        Returns
        -------
        pandas.DataFrame
            ``source``, the module's name; ``target``, the gene as ``var_names`` has it; and ``weight``, the gene's
            ``strength`` or ``correlation`` over the greatest in its module, or 1 if the modules have neither.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> list(fb.datasets.example_networks().to_decoupler().columns)
        ['source', 'target', 'weight']
        """
        genes = self._background()
        table = Members.find(self.modules() if modules is None else modules, genes, "The result").table
        size = table.get("strength", table.get("correlation", pd.Series(1.0, table.index)))
        weight = (size / size.groupby(table["module"], sort=False).transform("max")).fillna(0)
        return pd.DataFrame({"source": table["name"], "target": genes["id"].to_numpy()[table["row"]], "weight": weight})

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
        """Build a graph with every gene as a node, and the attributes that :meth:`write` gives GraphML.

        Parameters
        ----------
        group
            One group; by default the consensus.

        Returns
        -------
        networkx.Graph
            Edges have the columns of their table, with ``pattern``, ``shared_reads`` and ``module``. Nodes have their
            ``name``, ``var_name``, ``symbol``, degree, ``module`` and ``module_name``.
            Note that ``weight`` is signed, which most graph algorithms do not expect.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> fb.datasets.example_networks().to_networkx("A").number_of_nodes()
        60
        """
        import networkx as nx

        nodes = self._node_table("consensus" if group is None else group, isolated=True)
        graph, edges = nx.Graph(), self._described(self._one_network(group), nodes)
        graph.add_nodes_from(node_attributes(nodes))
        graph.add_edges_from((row.pop("source"), row.pop("target"), row) for row in edges.to_dict("records"))
        return graph

    def _labels_of(self, names: list[str]) -> list[str]:
        """Find genes in the model. Say why others are outside it: as an error if all are, and else as a warning."""
        rows = GeneIndex.of(self.gene_table()).find(names)
        if outside := [name for name, row in zip(names, rows, strict=True) if row < 0]:
            if len(outside) == len(names):
                raise self._absence(outside[0])
            reasons = " ".join(str(self._absence(each)) for each in outside[:_MOST_REASONS])
            warn(reasons + f" Left out {len(outside):,} of the genes." * (len(outside) > 1))
        return [self.genes[row] for row in pd.unique(rows[rows >= 0])]

    @cached_property
    def _outside(self) -> pd.DataFrame:
        """The genes of the data that are outside the model, each with the ``reason``."""
        others = self._all_genes().query("~in_model")
        reasons = {
            "was left out by exclude": others["excluded"],
            "has too many missing values": others["symbol"].isin(self.params["incomplete_genes"]),
            "was not chosen for the model, and is hardly detected": ~others["expressed"],
        }
        return others.assign(reason=np.select([*reasons.values()], [*reasons], "was not chosen for the model"))

    def _absence(self, gene: str) -> ValueError:
        if (row := GeneIndex.of(self._outside).find([gene])[0]) < 0:
            return GeneIndex(self.genes).refusal(gene, "modelled gene")
        reason = self._outside["reason"].iloc[row]
        held = f", covariates={list(names)!r}" if len(names := self.params["covariates"]) else ""
        return UnchosenGeneError(
            f"{gene!r} is in the data, but {reason}. Find its partners with fasjem_bio.partners(adata, {gene!r}, "
            f"{self.params['groupby']!r}{held}), or run infer with include=[{gene!r}]."
        )

    def _node_table(self, group: object = None, *, isolated: bool) -> pd.DataFrame:
        """Join the names of the genes, their degree in one or each group, and their module, which is -1 for none."""
        degree = pd.DataFrame(self.degree(group))
        modules = self.modules(group).set_index("gene").reindex(degree.index)
        number, name = modules["module"].fillna(-1).astype(int), modules["name"].where(modules["name"].notna(), "")
        table = self.gene_table().join(degree.add_prefix("degree_")).assign(module=number, module_name=name)
        return table[isolated | degree.any(axis=1)].reset_index()

    def _genuine_network(self, group: object, *, keep: bool) -> tuple[pd.DataFrame, int]:
        pairs, n_left_out = self._without_shared_reads(self._one_network(group), keep=keep)
        if n_left_out:
            logger.info("Hubs leave out %d pairs whose genes seem to be counted from the same reads.", n_left_out)
        return pairs, n_left_out

    def _modules(self, min_size: int, resolution: float, shared_reads: bool) -> tuple[Modules, int]:
        """Search once for each setting, since most calls need the modules. Also counts the links left out."""
        known = vars(self).setdefault("_known_modules", {})
        if (key := (min_size, resolution, shared_reads)) not in known:
            links, shown = self._correlates, self._genes.shown
            links = links.take(np.isin(links.first, shown) & np.isin(links.second, shown))
            flagged = (links.caveats[:, 0] & int(Caveat.SHARED_READS) > 0) & (not shared_reads)
            known[key] = Modules(links.take(~flagged), self._genes.labels, min_size, resolution), int(flagged.sum())
        return known[key]

    def _expected_degree(self, degree: pd.Series, group: object) -> np.ndarray:
        """Fit the degree as a function of abundance that never falls."""
        from scipy.optimize import isotonic_regression

        if np.isnan(levels := self._diagnostics.abundance).any():
            raise ValueError("This result lacks the abundance of its genes. Run infer again.")
        groups = self._group_indices(group)
        level = pd.Series((np.array(self.params["n_cells"])[groups] @ levels[groups])[self._genes.shown], self.genes)
        ordered = degree.reindex(level.sort_values(kind="stable").index, fill_value=0)
        # Alone, the most abundant genes would each be their own expectation.
        smooth = ordered.rolling(max(len(ordered) // 100, 5), center=True, min_periods=1).mean()
        return pd.Series(isotonic_regression(smooth).x, ordered.index)[degree.index].to_numpy()
