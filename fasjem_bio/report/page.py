"""Assemble the page."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Callable
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get, pl
from ..io.atomic import replacing
from ..results import Comparison, Networks
from ..tl._enrich import enrich, regulators
from ..tl._sections import Sections
from ..validation import Validator
from . import findings, methods, terms
from .contents import Contents
from .explorer import network_data, two_groups_data
from .parts import Figure, Parts, Table
from .pictures import Picture, picture_of, pictures_of_networks

_SCRIPTS = ("common.js", "filter.js", "tables.js", "drawing.js", "network.js", "details.js", "groups.js", "start.js")
_DRAWN_MODULES, _DRAWN_SECTIONS, _FAINTEST_PATTERN = 4, 9, 0.05
#: A screen has millions of tests, which no browser could hold. All that are significant are shown in any case.
_MOST_TESTS = 50_000
_VALIDATION_COLUMNS = [
    *("reference", "group", "enrichment", "enrichment_low", "enrichment_high", "correlation_enrichment"),
    *("degree_enrichment", "n_edges", "n_testable", "n_known", "pvalue", "degree_pvalue", "coverage"),
]
_TWO_GROUPS_COLUMNS = [
    "source",
    "target",
    "verdict",
    "edge_in",
    "weight_first",
    "weight_second",
    "difference_qvalue",
    "caveat",
]

Pictures = dict[str, Picture]


class _Block(NamedTuple):
    """Figures, and the tables below them."""

    figures: list[Figure]
    tables: list[Table]
    heading: str = ""
    text: str = ""


def write_report(
    net: Networks | AnnData,
    path: str | PathLike[str],
    *,
    key: str = "fasjem",
    reference: Any = None,
    adata: AnnData | None = None,
    gene_sets: Any = None,
    comparison: Comparison | AnnData | None = None,
    modules: Any = None,
    regulons: Any = None,
) -> Path:
    """Write one HTML file that works offline, with the findings, a network to explore, tables, figures and methods.

    Parameters
    ----------
    net, key
        The networks, or an AnnData and the key under which it holds them.
    path
        The file, which is replaced only once the new one is complete.
    reference, adata
        As in :func:`fasjem_bio.validate`, to add a section on known interactions. With the cells of a tissue, here or
        as `net`, the report also draws the modules that have the clearest patterns.
    gene_sets
        The `sets` of :func:`fasjem_bio.enrich`, to say what the modules are.
    comparison
        From :func:`fasjem_bio.compare`; by default the one that `net` holds, if it is an AnnData with one.
    modules
        As in :func:`fasjem_bio.membership`, whose table adds all genes of each; by default those of the consensus.
    regulons
        The `network` of :func:`fasjem_bio.regulators`, to say what may drive the modules.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> import tempfile
    >>> import fasjem_bio as fb
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fb.write_report(fb.datasets.example_networks(), f"{folder}/report.html").name
    'report.html'
    """
    if comparison is None and isinstance(net, AnnData) and "fasjem_comparison" in net.uns:
        comparison = net
    cells = net if adata is None and isinstance(net, AnnData) else adata
    net, target = get.networks_in(net, key), Path(path).expanduser()
    contents = Contents(
        net,
        None if reference is None else Validator(net, reference, adata=adata),
        None if comparison is None else get.comparison_in(comparison),
        modules,
        None if gene_sets is None else enrich(net, gene_sets, modules),
        None if regulons is None else regulators(net, regulons, modules),
        cells,
    )
    page = render(contents)
    with replacing(target) as (draft,):
        draft.write_text(page, "utf-8")
    return target


def render(contents: Contents, fetch_pictures: Callable[[], Pictures | None] = lambda: None) -> str:
    """Give the page as text. Users' text is escaped by the template, or is JSON that the script shows as text.

    Another process may have drawn the pictures of the networks meanwhile.
    """
    net, change, parts = contents.net, contents.comparison, Parts()
    parts.data |= network_data(contents) | {"twoGroups": two_groups_data(net)}
    blocks: dict[str, Any] = {"network": _network(contents, parts)}
    pictures = fetch_pictures() or pictures_of_networks(net)
    blocks |= {
        "modules": _modules(contents, parts, pictures),
        "conditions": _conditions(change, parts) if change else [],
        "groups": _groups(net, parts, pictures),
        "validation": _validation(contents.validation, parts),
        "checks": _checks(net, parts, pictures),
    }
    parameters = pd.DataFrame({"parameter": list(net.params), "value": list(map(str, net.params.values()))})
    script = "".join(map(_asset, _SCRIPTS))
    jinja = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    jinja.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return jinja.from_string(_asset("page.html.jinja")).render(
        contents=contents,
        findings=findings,
        methods=methods,
        terms=terms,
        blocks=blocks,
        two_groups=parts.table("two-groups", pd.DataFrame(columns=_TWO_GROUPS_COLUMNS), "The pairs of either group."),
        parameters=parts.table("parameters", parameters, "Every setting and decision."),
        data=parts.data,
        style=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def _network(contents: Contents, parts: Parts) -> _Block:
    net, pairs = contents.net, contents.pairs
    annotate: Callable[[pd.DataFrame], pd.DataFrame] = (
        contents.validator.annotate if contents.validator else pd.DataFrame
    )
    edges = net.edges().merge(pairs.filter(["source", "target", "pattern", "shared_reads"]), "left")
    follows = "The table follows the controls above."
    return _Block(
        [],
        [
            parts.table("consensus", annotate(pairs), f"Each gene pair once, by its evidence in all groups. {follows}"),
            parts.table("edges", annotate(edges), f"Each pair in each group that has it. {follows}"),
        ],
    )


def _modules(contents: Contents, parts: Parts, pictures: Pictures) -> _Block:
    if not contents.programmes:
        return _Block([], [])
    rows = [
        {"name": each["name"], "n_genes": len(genes := each["core"] + each["joined"]), "genes": ", ".join(genes)}
        | {"active_in": each["active_in"], "caveat": each["caveat"]}
        | ({"morans_i": each["morans_i"] or np.nan} if "morans_i" in each else {})
        | {
            kind: ", ".join(row["name"] for row in each[kind])
            for kind in ("functions", "regulators")
            if each[kind] is not None
        }
        for each in contents.programmes
    ]
    block = _Block(
        [], [parts.table("modules", pd.DataFrame(rows), "The modules, with their genes from the core outward.")]
    )
    for name, table in (
        ("enrichment", contents.enrichment),
        ("regulators", contents.regulators),
    ):
        if table is not None:
            block.figures.append(parts.figure(name, getattr(pl, name), table))
            shown = table.loc[table["overlap"] > 0, ["name", *table.columns.drop(["module", "name"])]]
            block.tables.append(parts.table(name, shown, f"All {name} tests in which a module has a gene."))
    block.figures.append(parts.drawn("modules", pictures["modules"]))
    block.figures.extend(parts.drawn("spatial", each) for each in _on_the_tissue(contents.net, contents.adata))
    return block


def _on_the_tissue(net: Networks, adata: AnnData | None) -> list[Picture]:
    """Draw the modules with the clearest patterns on the largest sections, if the cells are at hand."""
    if adata is None or net.params["spatial"] not in adata.obsm or not adata.n_obs:
        return []
    modules = net.modules().drop_duplicates("module")
    modules = modules[modules["morans_i"] > _FAINTEST_PATTERN]
    if modules.empty:
        return []
    import matplotlib.pyplot as plt

    from ..pl._spatial import draw_modules

    sections, drawn = Sections.of(net, adata), modules.nlargest(_DRAWN_MODULES, "morans_i")["module"].tolist()
    largest = sorted(sections.cells, key=lambda name: -len(sections.cells[name]))[:_DRAWN_SECTIONS]
    with plt.ioff():
        return [picture_of("spatial", axes[0]) for axes in draw_modules(sections, drawn, largest)]


def _conditions(change: Comparison, parts: Parts) -> list[_Block]:
    blocks, links = [], f"a change in {change.params['tested_quantity']}"

    def add(name: str, heading: str, table: pd.DataFrame, quantity: str, figures: list[Figure]) -> None:
        table = table[table.get("tested", table["pvalue"].notna())].drop(columns=["tested", "reason"], errors="ignore")
        if "name" in table:
            table = table[["name", *table.columns.drop(["module", "name"])]]
        caption, n_shown = (
            "Samples are the replicates, and the clearest change is first.",
            max(_MOST_TESTS, table["significant"].sum()),
        )
        caption += f" These are the first {n_shown:,} of {len(table):,} tests." * int(len(table) > n_shown)
        shown = parts.table(f"changed-{name}", table.head(n_shown), caption)
        blocks.append(_Block(figures, [shown], heading, findings.outcome(table, quantity)))

    if change._of_activity.pvalue.size:
        table, figures = change.activity(), [parts.figure("activity", pl.activity, change)]
        for row in table.query("significant").head(1).itertuples():
            figures.append(parts.figure("sample-activity", pl.activity, change, row.module, row.group))
        scale = "a log2 fold change" if change.params["activity_in_log2"] else "a difference"
        add("activity", "Which modules go up or down?", table, scale, figures)
    figures = [parts.figure("comparison-modules", pl.comparison, change, modules=True)]
    add("modules", "Which modules are rewired?", change.modules(), links, figures)
    if change._of_genes:
        add("genes", "Around which genes do links change?", change.genes(), links, [])
    table, figures = change.edges(), [parts.figure("comparison-edges", pl.comparison, change)]
    for row in table.query("significant").head(1).itertuples():
        figures.append(
            parts.figure(
                "pair-across" if change.params["rows_are_samples"] else "pair",
                pl.pair,
                change,
                row.source,
                row.target,
                row.group,
            )
        )
    add("edges", "Which pairs change?", table, links, figures)
    return blocks


def _groups(net: Networks, parts: Parts, pictures: Pictures) -> _Block:
    names = ("heatmap", "sharing", "similarity", "hubs", "hubs-by-degree")
    figures = [parts.drawn(name, pictures[name]) for name in names if name in pictures]
    columns = {"group": net.groups, "cells": net.params["n_cells"], "edges": net.degree().sum().to_numpy() // 2}
    table = pd.DataFrame(columns | {"silent genes": net.params["n_silent_genes"]})
    return _Block(figures, [parts.table("groups", table, "The groups.")], "All groups")


def _validation(table: pd.DataFrame | None, parts: Parts) -> _Block:
    if table is None:
        return _Block([], [])
    figures = [parts.figure("validation", pl.validation, table, name) for name in table["reference"].unique()]
    caption = (
        "Report enrichment with its interval. Most true edges are in no database, so a new edge is not a false one."
    )
    return _Block(figures, [parts.table("validation", table.filter(_VALIDATION_COLUMNS), caption)])


def _checks(net: Networks, parts: Parts, pictures: Pictures) -> _Block:
    tables = [parts.table("checks", net.checks(), "All checks. An empty group means all groups together.")]
    if len(factors := net.factors()):
        tables.append(parts.table("factors", factors, "The hidden factors that were removed, with their main genes."))
    if len(spilt := net.spillover()):
        tables.append(parts.table("spillover", spilt, "The genes that a group has only from its neighbours."))
    return _Block([parts.drawn("checks", pictures["checks"])], tables)
