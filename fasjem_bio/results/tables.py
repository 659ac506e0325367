"""The tables of a result: edges, pairs, differences, genes and checks."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from .._utils.messages import warn
from ..core.caveats import Caveat, in_words
from .base import NetworkData
from .patterns import classify, kinds


class EdgeTables(NetworkData):
    """The methods of :class:`Networks` that list what was estimated and tested."""

    def edges(self, group: object = None) -> pd.DataFrame:
        """List edges: first the direct ones, and within each kind the strongest first.

        Parameters
        ----------
        group
            One group; by default all, with a row for each (pair, group).

        Returns
        -------
        pandas.DataFrame
            ``source``, ``target``, ``group``, ``weight`` (signed partial correlation), ``score`` (evidence, comparable
            across groups) and, where tested, ``pvalue``, ``qvalue``, ``own`` and ``direct``. The p-value is from the
            group's own cells, and the q-value has the other groups' help. ``own`` marks the rows that need no help,
            and ``direct`` those that also hold with the programmes held constant. Last, ``caveat`` is empty, or says
            in a few words why the edge may be technical.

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
            table["own"] = estimate.tests.alone[at] <= self.params["fdr"]
        if estimate.direct_rows is not None:
            table["direct"] = estimate.direct_rows[at]
        table["caveat"] = in_words(self._caveats[at])
        return table.sort_values(
            [*table.filter(["direct", "score"])], ascending=False, ignore_index=True, kind="stable"
        )

    def consensus(self) -> pd.DataFrame:
        """List each gene pair once: first the direct ones, and then by its signed evidence summed over groups.

        Returns
        -------
        pandas.DataFrame
            ``source``, ``target``, the pooled ``weight`` and ``score``, and ``n_groups`` with the edge, which is zero
            if only all cells together prove the pair. Tests add the pair's ``pvalue`` and ``qvalue``,
            ``n_tested`` groups, ``heterogeneity_pvalue``, ``heterogeneity_qvalue``,
            ``pattern`` (shared, specific, differential, undetermined or untested), ``specific_to``, and ``direct``,
            which marks the pairs that also pass with the programmes held constant. Then
            ``shared_reads`` marks pairs whose counts covary more than separate molecules can, such as a gene and its
            pseudogene; it is false where there are no counts. ``caveat`` has the reasons to doubt the pair that hold
            in every group which proves it.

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
            **({} if self._estimate.direct is None else {"direct": self._estimate.direct}),
            "shared_reads": self._shared_reads,
            "caveat": in_words(np.bitwise_and.reduce(self._caveats, axis=1, where=self._proving)),
        }
        return self._pairs(self._shown, **{name: values[self._shown] for name, values in columns.items()})

    def differential(self, a: object, b: object = None) -> pd.DataFrame:
        """Test each pair that is an edge on either side for a difference in partial correlation.

        As far as the two sides are separate samples, their donors are the replicates. Otherwise their cells are.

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
            one side. The smallest q-value comes first. What depth or a gene's mean could explain does not pass.

        Warns
        -----
        FasjemWarning
            If each side is a single sample, so that nothing can be tested.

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
        self._warn_of_separate_samples(left, right)
        result = self._differences.contrast(left, right)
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
        return table.sort_values(["qvalue", "pvalue"], ignore_index=True)

    def trends(self) -> pd.DataFrame:
        """Test each pair for growing or fading along the windows of a continuous `groupby`, such as a pseudotime.

        Returns
        -------
        pandas.DataFrame
            ``source``, ``target``, the ``slope`` for a unit of time, ``pvalue``, ``qvalue``, and ``significant`` at the
            result's `fdr`. The smallest q-value comes first. In single cells the slope is that of the covariance of
            relative expression, as in :func:`fasjem_bio.compare`, and otherwise that of the partial correlation on
            Fisher's scale. ``follows_means`` marks the pairs that are not significant although their measured
            correlation has a trend, since counting hides the link of genes that are expressed little. The ``kind`` of
            a significant trend is ``"coupling"``, or ``"spread"`` if the genes only vary more or less.

        Examples
        --------
        >>> import numpy as np
        >>> import fasjem_bio as fb
        >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[600, 600], shared=0.5)
        >>> adata.obs["time"] = np.linspace(0, 1, adata.n_obs)
        >>> bool(fb.infer(adata, "time").trends()["significant"].iloc[0])
        True
        """
        if len(times := self.params["window_times"]) < 2:
            raise ValueError("Trends need windows of time. Run infer with a continuous groupby, or give it n_windows.")
        if self._estimate.tests is None:
            raise ValueError("Trends need tests, which fdr=None skipped. Run infer again with fdr=0.05.")
        slope, pvalue, qvalue, coupling, plain = (
            each[self._shown] for each in self._differences.trend(np.array(times))
        )
        passes = qvalue <= self.params["fdr"]
        columns = {"slope": slope, "pvalue": pvalue, "qvalue": qvalue, "significant": passes}
        fades = (plain <= self.params["fdr"]) & ~passes
        table = self._pairs(self._shown, **columns, follows_means=fades, kind=kinds(passes, coupling))
        return table.sort_values(["qvalue", "pvalue"], ignore_index=True)

    def checks(self) -> pd.DataFrame:
        """Say whether the edges can be trusted.

        Returns
        -------
        pandas.DataFrame
            A row for each ``check`` and, where that applies, each ``group``; an empty ``group`` means all together.
            If ``passed`` is false, ``advice`` gives the likely cause and the remedy. ``value`` is the width of the
            z scores for ``"random_pairs"`` and ``"hubs"``, where 1 is ideal; the share of genes that rest on a few
            cells for ``"zeros"``; the number of copied cells for ``"repeats"``; the z score that an unmodelled sample
            could give a pair for ``"samples"``; the share of the edges that a doublet call, a contamination or a
            mitochondrial share in ``obs`` accounts for, for ``"technical"``;
            and the share of the counts that the matrix holds for ``"depth"``.
            A result from before there were checks has no rows.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> bool(fb.datasets.example_networks().checks()["passed"].all())
        True
        """
        return self._diagnostics.check_table()

    def factors(self) -> pd.DataFrame:
        """List the hidden factors that were removed from the edges, with the 30 genes that load most on each.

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

    def spillover(self) -> pd.DataFrame:
        """List the genes that a group on a section has only from its neighbours, and that are silent in it.

        Returns
        -------
        pandas.DataFrame
            ``group``, ``gene``, and ``spilt_from``, the group whose RNA accounts for it. Empty without coordinates.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> net = fb.infer(fb.datasets.section(n_cells=1500), "cell_type")
        >>> net.spillover().iloc[0].tolist()
        ['type 1', 'marker 2.0', 'type 2']
        """
        return self._diagnostics.spillover_table(self.groups, self._genes)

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

    @property
    def _caveats(self) -> np.ndarray:
        estimate = self._estimate
        caveats = np.zeros(estimate.weight.shape, np.uint8) if estimate.caveats is None else estimate.caveats
        return caveats | (self._shared_reads[:, None] * int(Caveat.SHARED_READS)).astype(np.uint8)

    @property
    def _proving(self) -> np.ndarray:
        """Marks the rows that a pair rests on: those that need no help, or else those listed, or else its best."""
        listed, tests = self._estimate.weight != 0, self._estimate.tests
        if tests is None:
            return listed
        own, pvalue = listed & (tests.alone <= self.params["fdr"]), np.nan_to_num(tests.pvalue, nan=1)
        best = pvalue == pvalue.min(axis=1, keepdims=True)
        return np.select([own.any(axis=1, keepdims=True), listed.any(axis=1, keepdims=True)], [own, listed], best)

    @cached_property
    def _patterns(self) -> dict[str, np.ndarray]:
        tests, weight = self._estimate.tests, self._estimate.weight
        return classify(tests, self._differences, weight, self.groups, self.params["fdr"]) if tests else {}

    def _warn_of_separate_samples(self, left: int, right: list[int]) -> None:
        name = self.params["sample_column"]
        if self._differences.lacks_replicates(left, right):
            warn(
                f"Nothing was tested: each side is a single sample (obs[{name!r}]), so a difference cannot be told "
                "from the variation between samples. To compare just these samples, run infer with sample=None."
            )

    def _described(self, edges: pd.DataFrame, nodes: pd.DataFrame) -> pd.DataFrame:
        """Add what is known of each pair as a whole, and the module that it lies within."""
        pairs, module = self.consensus(), nodes.set_index("gene")["module"]
        wanted = [name for name in ("pattern", "shared_reads") if name in pairs and name not in edges]
        left, right = (edges[end].map(module).to_numpy(np.int64) for end in ("source", "target"))
        described = edges.merge(pairs[["source", "target", *wanted]], "left")
        return described.assign(module=np.where(left == right, left, -1))

    def _was_tested(self, pairs: pd.DataFrame) -> np.ndarray:
        """Mark, as (pairs, groups), where an edge could have been found."""
        estimate = self._estimate
        rows = pairs[["source", "target"]].merge(self._pairs(self._shown, row=np.flatnonzero(self._shown)))["row"]
        return (
            np.isfinite(estimate.tests.partial[rows])
            if estimate.tests
            else np.zeros((len(rows), len(self.groups)), bool)
        )

    def _one_network(self, group: object) -> pd.DataFrame:
        return self.consensus() if group is None or self._means_consensus(group) else self.edges(group)

    def _only_direct(self, table: pd.DataFrame) -> pd.DataFrame:
        if "direct" not in table:
            raise ValueError(
                "This result does not say which links are direct, since it has no tests or is from an earlier release. "
                "Run infer again, with a number as fdr."
            )
        return table[table["direct"]].reset_index(drop=True)

    def _without_shared_reads(self, table: pd.DataFrame, *, keep: bool = False) -> tuple[pd.DataFrame, int]:
        """Leave the flagged pairs out of a table, unless they are to be kept, and count them."""
        flagged = pd.MultiIndex.from_frame(self._pairs(self._shared_reads & (not keep)))
        marked = pd.MultiIndex.from_frame(table[["source", "target"]]).isin(flagged)
        marked |= pd.MultiIndex.from_frame(table[["target", "source"]]).isin(flagged)
        return table[~marked], len(table.loc[marked, ["source", "target"]].drop_duplicates())
