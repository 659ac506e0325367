"""The figures and tables of each section that is about the networks."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from .. import pl
from .._utils.messages import some_of
from ..results import Networks
from ..results.diagnostics import GENES_PER_FACTOR
from .contents import Contents
from .parts import Block, Parts, Table
from .pictures import LEADING_MODULES, Pictures

_BETWEEN_GROUPS = ["n_groups", "n_tested", "heterogeneity_pvalue", "heterogeneity_qvalue", "pattern", "specific_to"]
_VALIDATION_COLUMNS = [
    *("reference", "group", "enrichment", "enrichment_low", "enrichment_high", "correlation_enrichment"),
    *("degree_enrichment", "n_edges", "n_testable", "n_known", "pvalue", "degree_pvalue", "coverage"),
]
_TWO_GROUPS_COLUMNS = [
    *("source", "target", "verdict", "edge_first", "edge_second", "weight_first", "weight_second"),
    *("difference_qvalue", "reason", "caveat"),
]


def summary(contents: Contents, parts: Parts, pictures: Pictures) -> Block:
    """Lead with the picture that this kind of study calls for."""
    if "spatial" in pictures:
        return Block([parts.drawn("spatial", pictures["spatial"].pop(0))], [])
    if contents.activity is not None and len(contents.activity):
        return Block([parts.figure("activity", pl.activity, contents.comparison, n=LEADING_MODULES)], [])
    name = next((name for name in ("cohort", "modules") if name in pictures), None)
    return Block(parts.take(pictures, name) if name else [], [])


def network(contents: Contents, parts: Parts) -> Block:
    """Give the tables that follow the controls. One group needs only the first."""
    net, pairs = contents.net, contents.pairs
    annotate: Callable[[pd.DataFrame], pd.DataFrame] = (
        contents.validator.annotate if contents.validator else pd.DataFrame
    )
    edges = contents.edges.merge(pairs.filter(["source", "target", "pattern", "shared_reads"]), "left")
    if len(net.groups) == 1:
        pairs = pairs.drop(columns=_BETWEEN_GROUPS, errors="ignore")
    tables = [
        parts.table("consensus", annotate(pairs), "Each chosen gene pair once, with the clearest first."),
        parts.table("edges", annotate(edges), "Each chosen pair in each group that has it."),
    ]
    return Block([], tables[: len(net.groups)])


def modules(contents: Contents, parts: Parts, pictures: Pictures) -> list[Block]:
    """Give the modules, what they are, where they are, and the hubs."""
    net, blocks = contents.net, list[Block]()
    if contents.programmes:
        caption = "The modules, with their genes from the core outward."
        blocks.append(Block([], [parts.table("modules", _module_table(contents), caption)]))
        for name, heading, table in (
            ("enrichment", "What do they do?", contents.enrichment),
            ("regulators", "What may drive them?", contents.regulators),
        ):
            if table is not None:
                shown = table.loc[
                    table["overlap"] > 0, ["name", *table.columns.drop(["module", "name", "module_size"])]
                ]
                tests = parts.table(name, shown, f"All {name} tests in which a module has a gene.")
                blocks.append(Block([parts.figure(name, getattr(pl, name), table)], [tests], heading))
    if len(found := contents.found_modules):
        figures, tables = parts.take(pictures, "spatial", "cohort", "modules"), []
        if len(net.groups) > 1:
            rows = found.filter(regex="^coherence_").set_axis(net.groups, axis=1).rename_axis(columns="group")
            rows = rows.stack(future_stack=True).reset_index(name="coherence")
            tables.append(parts.table("coherence", rows, "Every module in every group."))
        blocks += [Block(figures, tables, "Where are they?")] * bool(figures or tables)
    if len(contents.pairs):
        hubs = net.hubs(n=len(net.genes), by="excess" if "hubs" in pictures else "degree")
        table = parts.table(
            "hubs", hubs.rename(columns={"expected": "expected_degree"}), "Every gene that has a partner."
        )
        blocks.append(Block(parts.take(pictures, "hubs", "hubs-by-degree"), [table], "Which genes are hubs?"))
    return blocks


def _module_table(contents: Contents) -> pd.DataFrame:
    rows, has_members = [], not contents.members["core"].all()
    for each in contents.programmes:
        row = {"name": each["name"], "n_genes" if contents.has_own_sets else "n_core_genes": len(each["core"])}
        row |= {"n_further_members": len(each["joined"])} if has_members else {}
        row |= {"genes": ", ".join(each["core"] + each["joined"])}
        row |= {"active_in": each["active_in"]} if len(contents.net.groups) > 1 else {}
        row |= {"caveat": each["caveat"]} | ({"morans_i": each["morans_i"] or np.nan} if "morans_i" in each else {})
        for kind in ("functions", "regulators"):
            row |= {} if each[kind] is None else {kind: ", ".join(test["name"] for test in each[kind])}
        rows.append(row)
    return pd.DataFrame(rows)


def groups(contents: Contents, parts: Parts, pictures: Pictures) -> Block:
    """Set all groups side by side."""
    net, edges = contents.net, contents.edges
    counts = {"edges": edges} | ({"own edges": edges[edges["own"]]} if "own" in edges else {})
    columns = {"group": net.groups, f"{contents.row_noun}s": net.params["n_cells"]}
    columns |= {
        name: each["group"].value_counts().reindex(net.groups, fill_value=0).tolist() for name, each in counts.items()
    }
    table = parts.table("groups", pd.DataFrame(columns | {"silent genes": net.params["n_silent_genes"]}), "The groups.")
    return Block(parts.take(pictures, "heatmap", "sharing", "similarity"), [table], "All groups")


def two_groups(parts: Parts) -> Table:
    """Give a table that the script fills."""
    return parts.table("two-groups", pd.DataFrame(columns=_TWO_GROUPS_COLUMNS), "The pairs of either group.")


def validation(table: pd.DataFrame | None, parts: Parts) -> Block:
    """Show each reference."""
    if table is None:
        return Block([], [])
    figures = [parts.figure("validation", pl.validation, table, name) for name in table["reference"].unique()]
    caption = (
        "Report enrichment with its interval. Most true edges are in no database, so a new edge is not a false one."
    )
    return Block(figures, [parts.table("validation", table.filter(_VALIDATION_COLUMNS), caption)])


def checks(net: Networks, parts: Parts, pictures: Pictures) -> Block:
    """Give the checks, and what was removed before the tests."""
    tables = [parts.table("checks", net.checks(), "All checks. An empty group means all groups together.")]
    if len(factors := net.factors()):
        genes = some_of(min(GENES_PER_FACTOR, len(net.genes)), len(net.genes), "gene")
        tables.append(parts.table("factors", factors, f"The hidden factors, each with the leading {genes}."))
    if len(spilt := net.spillover()):
        tables.append(parts.table("spillover", spilt, "The genes that a group has only from its neighbours."))
    return Block(parts.take(pictures, "checks"), tables)


def parameters(net: Networks, parts: Parts) -> Table:
    """List ``net.params``."""
    table = pd.DataFrame({"parameter": list(net.params), "value": list(map(str, net.params.values()))})
    return parts.table("parameters", table, "Every setting and decision.")
