"""The networks of all groups, as users receive them."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import Any

from .._utils.messages import many
from ..core.checks import failures
from ..db.matching import match, named_references, with_support
from .diagnostics import describe_factors, describe_values
from .export import write_network
from .graphs import GraphSummaries


class Networks(GraphSummaries):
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

    def __repr__(self) -> str:
        rule, modules = self.params["sparsity"], self.modules()
        counts, pairs = (
            [f"{count:>6,} edges" for count in self._present.sum(axis=0)],
            many(self._shown.sum(), "gene pair"),
        )
        if (direct := self._estimate.direct) is not None:
            rows = (self._present & self._estimate.direct_rows).sum(axis=0)
            counts = [f"{each}, {count:>5,} direct" for each, count in zip(counts, rows, strict=True)]
            pairs += f", {(direct & self._shown).sum():,} of them direct"
        for k, reason in enumerate(self.params["tests_withheld"] if self.params["fdr"] else ()):
            counts[k] += f"  (not tested: {reason})" if reason else ""
        width = max(map(len, self.groups[:12]))
        lines = [
            f"Networks of {len(self.genes):,} genes in {many(len(self.groups), 'group')}: "
            f"{pairs} ({rule}={self.params[rule]:g})",
            *(
                f"  {name:<{width}}  {n_cells:>7,} cells  {count}"
                for name, n_cells, count in zip(self.groups[:12], self.params["n_cells"], counts, strict=False)
            ),
            *([f"  and {len(self.groups) - 12} more groups"] if len(self.groups) > 12 else []),
            f"Modules: {modules['module'].nunique():,}, with {len(modules):,} core genes in all; see modules()",
            f"Values: {describe_values(self.params)}",
        ]
        if readings := self.params["covariate_readings"]:
            lines.append(f"Covariates: {'; '.join(readings)}")
        lines += self.params["decisions"]
        if excluded := self.params["excluded_genes"]:
            lines.append(f"Excluded: {len(excluded):,} genes (such as ribosomal and mitochondrial; see exclude)")
        if n_flagged := (self._shared_reads & self._shown).sum():
            lines.append(
                f"Pairs with shared reads: {n_flagged:,}, left out of hubs, modules and plots; see consensus()"
            )
        if factors := describe_factors(self.params):
            lines.append(f"Hidden factors: {factors}; see factors()")
        return "\n".join([*lines, *(f"Failed check: {advice}" for advice in failures(self._diagnostics.checks))])

    def write(
        self, path: str | PathLike[str], group: object = None, *, isolated: bool = True, reference: Any = None
    ) -> list[Path]:
        """Write the edges, and beside them a node table named ``<name>.nodes.<suffix>``, ready for Cytoscape.

        Existing files are replaced, but only once all new ones are complete.

        Parameters
        ----------
        path
            Ends in ``.tsv``, ``.csv``, ``.parquet``, ``.graphml`` or ``.sif``. The node table of the last two is TSV.
            If that would replace the one of another format, it is named like ``<name>.sif.nodes.tsv``.
            GraphML also holds each edge's ``pattern``, ``shared_reads`` and ``module``, to style by.
        group
            One group, or ``"consensus"`` for each pair once; by default all groups, with parallel edges in a graph.
        isolated
            Whether to list the genes that have no edge.
        reference
            As in :func:`fasjem_bio.validate`, to add the columns of :func:`fasjem_bio.annotate`.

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
        edges = self.consensus() if self._means_consensus(group) else self.edges(group)
        nodes = self._node_table(group, isolated=isolated)
        if Path(path).suffix.lower() == ".graphml":
            edges = self._described(edges, nodes)
        if reference is not None:
            references = named_references(reference).items()
            edges = with_support(edges, {name: match(self.gene_table(), each, None) for name, each in references})
        return write_network(Path(path), edges, nodes)
