"""What a report is about, and the tables that several of its sections need."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
from anndata import AnnData

from ..core.constants import REFERENCE_FDR
from ..results import Comparison, Networks
from ..results.membership import Members
from ..validation import Validator

#: Two modules are one programme if they share this much of the smaller one.
_SAME_PROGRAMME = 0.5
_MOST_LISTED = 5


@dataclass(frozen=True)
class Contents:
    """A result, and whatever else is known of it."""

    net: Networks
    validator: Validator | None = None
    comparison: Comparison | None = None
    #: Anything that `modules` takes elsewhere; by default those of the networks.
    modules: Any = None
    enrichment: pd.DataFrame | None = None
    regulators: pd.DataFrame | None = None
    #: The cells, to draw the modules of a section.
    adata: AnnData | None = None

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """The consensus."""
        return self.net.consensus()

    @cached_property
    def validation(self) -> pd.DataFrame | None:
        """The table of :func:`fasjem_bio.validate`."""
        return self.validator.table() if self.validator else None

    @cached_property
    def members(self) -> pd.DataFrame:
        """List each ``module`` with its ``name`` and each ``gene``, which is ``core`` unless it joined later."""
        genes = self.net._background()
        table = Members.find(self.net.modules() if self.modules is None else self.modules, genes, "The result").table
        return table.assign(gene=genes.index.to_numpy()[table["row"]], core=table.get("core", True))

    @cached_property
    def programmes(self) -> list[dict[str, Any]]:
        """Describe each module by its genes, its significant functions and regulators, and its activity."""
        activity, compared = pd.DataFrame(columns=["module"]), {}
        if self.comparison and self.comparison._of_activity.pvalue.size:
            activity = self.comparison.activity().query("tested")
            compared = self.comparison.module_genes().groupby("module", sort=False)["gene"].agg(set).to_dict()
        described, own = [], self.net.modules().drop_duplicates("name").set_index("name")
        own = own.filter(["active_in", "caveat", "morans_i"]).astype(object)
        for module, rows in self.members.groupby("module", sort=False):
            core = rows["gene"][rows["core"].astype(bool)].tolist()
            same = activity[activity["module"] == _counterpart(set(core), compared)]
            columns = ["name", "group", "level", "log2_fold_change", "qvalue", "significant"]
            described.append(
                {
                    "name": str(rows["name"].iloc[0]),
                    **own.reindex([rows["name"].iloc[0]], fill_value="").iloc[0],
                    "core": core,
                    "joined": rows["gene"][~rows["core"].astype(bool)].tolist(),
                    "functions": _best(self.enrichment, module, "set"),
                    "regulators": _best(self.regulators, module, "regulator"),
                    "activity": same.filter(columns).to_dict("records"),
                }
            )
        return described


def _best(table: pd.DataFrame | None, module: object, column: str) -> list[dict[str, Any]] | None:
    if table is None:
        return None
    rows = table[(table["module"] == module) & (table["qvalue"] <= REFERENCE_FDR)].head(_MOST_LISTED)
    return rows[[column, "overlap", "qvalue"]].rename(columns={column: "name"}).to_dict("records")


def _counterpart(genes: set[str], others: dict[Any, set[str]]) -> object:
    """Find a module among those of a comparison, which finds and numbers its own."""
    alike = [key for key, each in others.items() if len(genes & each) >= _SAME_PROGRAMME * min(len(genes), len(each))]
    return max(alike, key=lambda key: len(genes & others[key]) / len(genes | others[key]), default=None)
