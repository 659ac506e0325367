"""Networks matched to references once, and the tables that follow from that."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.arguments import check_count
from .._utils.messages import warn
from ..core.pairs import position_of
from ..db import GeneNames
from ..db.matching import match, named_references, with_support
from ..genes.universe import Universe
from ..results import Networks
from .correlation import most_correlated
from .statistics import Chance, against_like_pairs, against_rewired, enrichment_interval, running_mean

#: A reference is the prior if one of them holds this share of the other.
_SAME_PAIRS = 0.9
_BASELINE_COLUMNS = ("n_known", "precision", "enrichment", "early_precision_ratio", "auprc_ratio")


class Validator:
    """The arguments and tables are documented in :mod:`.tables`."""

    def __init__(
        self,
        net: Networks,
        reference: Any,
        *,
        adata: AnnData | None = None,
        hgnc: GeneNames | None = None,
        direct: bool = False,
    ) -> None:
        if not isinstance(net, Networks):
            raise TypeError(
                f"Expected Networks, not a {type(net).__name__}. For an AnnData use fb.get.networks(adata)."
            )
        if not isinstance(hgnc, GeneNames | None):
            raise TypeError(f"hgnc must come from fb.db.hgnc(), not be a {type(hgnc).__name__}.")
        self.references = named_references(reference)
        self._universes = {name: match(net.gene_table(), each, hgnc) for name, each in self.references.items()}
        levels, self._chances = net._background().query("in_model")["level"], {}
        for name, universe in self._universes.items():
            _warn_if_prior(net, name, universe)
            shared = levels.groupby(universe.numbers.to_numpy()).max().drop(-1, errors="ignore")
            self._chances[name] = Chance.of(universe, shared.to_numpy())
        label = "consensus"
        while label in net.groups:
            label += " of all"
        self._networks = {**{group: net.edges(group) for group in net.groups}, label: net.consensus()}
        if direct:
            self._networks = {group: net._only_direct(edges) for group, edges in self._networks.items()}
        counts = [len(edges) for edges in self._networks.values()]
        baselines = [] if adata is None else most_correlated(adata, net, counts)
        self._baselines = dict(zip(self._networks, baselines, strict=False))

    def table(self, n_draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Score each group against each reference."""
        check_count("n_draws", n_draws, minimum=0)
        rows = []
        for name, universe in self._universes.items():
            for group, edges in self._networks.items():
                ranked, chance = universe.testable(edges), self._chances[name]
                found = against_like_pairs(ranked, universe, chance)
                interval = enrichment_interval(int(found["n_known"]), len(ranked), found["expected"])
                row = {"reference": name, "group": group, "n_edges": len(edges), **found}
                if n_draws:
                    row |= against_rewired(ranked, universe, n_draws, seed)
                if self._baselines:
                    scores = against_like_pairs(universe.testable(self._baselines[group]), universe, chance)
                    row |= {f"correlation_{column}": scores[column] for column in _BASELINE_COLUMNS}
                rows.append({**row, "coverage": (universe.numbers >= 0).mean(), **interval})
        return pd.DataFrame(rows)

    def curve(self) -> pd.DataFrame:
        """Give precision against rank."""
        curves = []
        for name, universe in self._universes.items():
            for method, tables in (("fasjem", self._networks), ("correlation", self._baselines)):
                for group, edges in tables.items():
                    ranked = universe.testable(edges)
                    ranks = {
                        "rank": np.arange(1, len(ranked) + 1),
                        "precision": running_mean(np.isin(ranked, universe.known)),
                        "chance": running_mean(self._chances[name].of_pairs(ranked)),
                    }
                    curves.append(pd.DataFrame({"reference": name, "group": group, "method": method, **ranks}))
        return pd.concat(curves, ignore_index=True)

    def annotate(self, edges: pd.DataFrame) -> pd.DataFrame:
        """Add the references that support each edge."""
        return with_support(edges, self._universes)


def _warn_if_prior(net: Networks, name: str, universe: Universe) -> None:
    if (prior := net._diagnostics.prior) is None:
        return
    first, second = (net._genes.shown[rows] for rows in universe.pairs())
    n_common = np.isin(position_of(first, second, len(net._genes.labels)), prior).sum()
    if n_common and n_common >= _SAME_PAIRS * min(len(prior), len(first)):
        warn(
            f"{name} has the pairs that were the prior of these networks. They needed less evidence to become edges, "
            "so finding them is no validation. Use another reference, or run infer without the prior."
        )
