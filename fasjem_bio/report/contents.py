"""What a report is about, and the tables that several of its sections need."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.constants import REFERENCE_FDR
from ..db.gene_sets import GeneSets
from ..db.regulons import Regulons
from ..results import Comparison, Networks
from ..results.membership import Members
from ..tl._enrich import enrich, regulators
from ..tl._pairing import rows_are_samples
from ..validation import Validator

#: Two modules are one programme if they share this much of the smaller one.
_SAME_PROGRAMME = 0.5


@dataclass(frozen=True)
class Contents:
    """A result, and whatever else is known of it."""

    net: Networks
    validator: Validator | None = None
    comparison: Comparison | None = None
    #: Anything that `modules` takes elsewhere; by default those of the networks.
    modules: Any = None
    gene_sets: list[GeneSets] | None = None
    regulons: Regulons | None = None
    #: The cells, to draw the modules on a section or in a cohort.
    adata: AnnData | None = None

    @cached_property
    def row_noun(self) -> str:
        """What one row of the data is: a location, a cell, a sample or, where nothing at hand tells, an observation."""
        net, params = self.net, self.net.params
        if params["spatial"]:
            return "location"  # A spot holds many cells.
        # No bulk sample has under one count of a typical gene. The oldest results lack the means, which are NaN.
        if params["transform"] == "pearson" and not np.median(net._diagnostics.abundance) >= 1:
            return "cell"
        if self.comparison:
            return "sample" if self.comparison.params["rows_are_samples"] else "cell"
        with suppress(ValueError):  # The object may have lost its values since the fit, and nothing else needs them.
            if self.adata is not None and self.adata.n_obs:
                return "sample" if rows_are_samples(self.adata, net) else "cell"
        return "observation"

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """The consensus."""
        return self.net.consensus()

    @cached_property
    def edges(self) -> pd.DataFrame:
        """The edges of all groups."""
        return self.net.edges()

    @cached_property
    def validation(self) -> pd.DataFrame | None:
        """The table of :func:`fasjem_bio.validate`."""
        return self.validator.table() if self.validator else None

    @cached_property
    def enrichment(self) -> pd.DataFrame | None:
        """The table of :func:`fasjem_bio.enrich`."""
        return enrich(self.net, self.gene_sets, self.modules) if self.gene_sets else None

    @cached_property
    def regulators(self) -> pd.DataFrame | None:
        """The table of :func:`fasjem_bio.regulators`."""
        return None if self.regulons is None else regulators(self.net, self.regulons, self.modules)

    @cached_property
    def activity(self) -> pd.DataFrame | None:
        """The tests of activity that the comparison made."""
        change = self.comparison
        return change.activity().query("tested") if change and change._of_activity.pvalue.size else None

    @cached_property
    def link_tests(self) -> dict[str, pd.DataFrame]:
        """The tests of ``modules`` and of ``edges`` that the comparison made. A screen has millions."""
        change = self.comparison
        return {name: getattr(change, name)().query("tested") for name in ("modules", "edges")} if change else {}

    @cached_property
    def trends(self) -> pd.DataFrame | None:
        """The tests along a time, if the groups are its windows."""
        return self.net.trends() if len(self.net.params["window_times"]) > 1 and self.net.params["fdr"] else None

    @cached_property
    def found_modules(self) -> pd.DataFrame:
        """A row for each module of the networks, by its name."""
        return self.net.modules().drop_duplicates("name").set_index("name")

    @cached_property
    def members(self) -> pd.DataFrame:
        """List each ``module`` with its ``name`` and each ``gene``, which is ``core`` unless it joined later."""
        genes = self.net._background()
        table = Members.find(self.net.modules() if self.modules is None else self.modules, genes, "The result").table
        core = table["core"].astype(bool) if "core" in table else True
        return table.assign(gene=genes.index.to_numpy()[table["row"]], core=core)

    @cached_property
    def has_own_sets(self) -> bool:
        """Whether the modules are the user's, and so no finding."""
        return not self.members["name"].isin(self.found_modules.index).all()

    @cached_property
    def programmes(self) -> list[dict[str, Any]]:
        """Describe each module by its genes, its significant functions and regulators, and its activity."""
        activity, compared = pd.DataFrame(columns=["module"]), {}
        if self.comparison and self.activity is not None:
            activity = self.activity
            compared = self.comparison.module_genes().groupby("module", sort=False)["gene"].agg(set).to_dict()
        described, found = [], self.found_modules.filter(["active_in", "caveat", "morans_i"]).astype(object)
        for module, rows in self.members.groupby("module", sort=False):
            core = rows["gene"][rows["core"]].tolist()
            same = activity[activity["module"] == _counterpart(set(core), compared)]
            columns = ["name", "group", "level", "log2_fold_change", "qvalue", "significant"]
            described.append(
                {
                    "name": str(rows["name"].iloc[0]),
                    **found.reindex([rows["name"].iloc[0]], fill_value="").iloc[0],
                    "core": core,
                    "joined": rows["gene"][~rows["core"]].tolist(),
                    "functions": _significant(self.enrichment, module, "set"),
                    "regulators": _significant(self.regulators, module, "regulator"),
                    "activity": same.filter(columns).to_dict("records"),
                }
            )
        return described


def _significant(table: pd.DataFrame | None, module: object, column: str) -> list[dict[str, Any]] | None:
    if table is None:
        return None
    rows = table[(table["module"] == module) & (table["qvalue"] <= REFERENCE_FDR)]
    return rows[[column, "overlap", "qvalue"]].rename(columns={column: "name"}).to_dict("records")


def _counterpart(genes: set[str], others: dict[Any, set[str]]) -> object:
    """Find a module among those of a comparison, which finds and numbers its own."""
    alike = [key for key, each in others.items() if len(genes & each) >= _SAME_PROGRAMME * min(len(genes), len(each))]
    return max(alike, key=lambda key: len(genes & others[key]) / len(genes | others[key]), default=None)
