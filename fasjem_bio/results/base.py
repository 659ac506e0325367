"""What a result holds, and how its groups and pairs are looked up."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._utils.annotations import group_name
from .._utils.messages import UnknownNameError
from ..core.edges import Estimate
from ..core.pairs import n_pairs
from ..core.programmes.correlates import Correlates
from ..core.testing.contrasts import Differences
from ..core.testing.replication import Replication
from ..genes.labels import Genes, labels_beside
from .diagnostics import Diagnostics


class NetworkData:
    """The attributes are documented with :class:`Networks`."""

    def __init__(
        self,
        estimate: Estimate,
        correlates: Correlates,
        genes: Genes,
        groups: list[str],
        params: dict[str, Any],
        diagnostics: Diagnostics,
    ) -> None:
        self._diagnostics = diagnostics
        self._estimate = estimate
        self._correlates = correlates
        self._genes = genes
        self._shown = np.isin(estimate.first, genes.shown) & np.isin(estimate.second, genes.shown)
        self.genes: list[str] = genes.labels[genes.shown].tolist()
        self.groups = list(groups)
        self.params = params

    @cached_property
    def _present(self) -> np.ndarray:
        return (self._estimate.weight != 0) & self._shown[:, None]

    @property
    def _shared_reads(self) -> np.ndarray:
        flags = self._estimate.shared_reads
        return np.zeros(len(self._shown), bool) if flags is None else flags

    def _all_genes(self) -> pd.DataFrame:
        """List by label the genes of the data.

        The columns are ``id``, ``symbol``, ``in_model``, a ``level`` that rises with abundance, ``expressed``,
        ``excluded`` and ``id_at_fit``.
        """
        genes, known = self._genes, self._diagnostics
        table = pd.DataFrame({"id": genes.ids, "symbol": genes.symbols, "in_model": True}, genes.labels)
        columns = {"id": known.unchosen_ids, "symbol": known.unchosen, "in_model": False}
        others = pd.DataFrame(columns, labels_beside(genes.labels, known.unchosen, known.unchosen_ids))
        table = pd.concat([table, others]).assign(level=known.levels, expressed=known.expressed)
        return table.assign(
            excluded=table["symbol"].isin(self.params["excluded_genes"]) & ~table["in_model"],
            id_at_fit=table["id"] if genes.ids_at_fit is None else genes.ids_at_fit,
        )

    def _background(self) -> pd.DataFrame:
        """List those that could be in a module."""
        table = self._all_genes()
        others = ~table["in_model"] & ~table["excluded"] & table["level"].notna()
        return table.iloc[np.append(self._genes.shown, np.flatnonzero(others))]

    @cached_property
    def _differences(self) -> Differences:
        known, tests = self._diagnostics, self._estimate.tests
        assert tests is not None
        replication = None
        if known.sample_cells is not None and known.sample_donors is not None:
            replication = Replication(known.sample_cells, known.sample_donors)
        return Differences(tests, n_pairs(len(self._genes.labels)), replication)

    def _pairs(self, rows: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        labels, estimate = self._genes.labels, self._estimate
        return pd.DataFrame(
            {"source": labels[estimate.first[rows]], "target": labels[estimate.second[rows]], **columns}
        )

    def _means_consensus(self, group: object) -> bool:
        return isinstance(group, str) and group == "consensus" and group not in self.groups

    def _group_indices(self, group: object) -> np.ndarray:
        everything = group is None or self._means_consensus(group)
        return np.arange(len(self.groups)) if everything else np.array([self._group_index(group)])

    def _group_index(self, group: object) -> int:
        name = group_name(group)
        if name in self.params["left_out_groups"]:
            raise ValueError(
                f"Group {name!r} was left out for having under {self.params['min_cells']} cells. Lower min_cells."
            )
        if name not in self.groups:
            raise UnknownNameError("group", group, self.groups)
        return self.groups.index(name)
