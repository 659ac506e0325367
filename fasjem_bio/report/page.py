"""Assemble the page. Users' text enters only through ``escape`` or as JSON that the script shows as text."""

from __future__ import annotations

import base64
import hashlib
import io
import json
from collections.abc import Iterator
from dataclasses import asdict
from html import escape
from importlib.resources import files
from os import PathLike
from pathlib import Path
from string import Template
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from anndata import AnnData

from .. import pl
from .._annotations import as_list
from ..files.atomic import replacing
from ..networks import Networks
from ..networks.diagnostics import describe_factors, describe_values
from ..pl._common import networks_of
from ..pl._layout import lay_out
from ..validation import Validator

#: Beyond this the file would open slowly; the exported tables are complete.
_MOST_ROWS = 50_000
_EDGES_IN_VIEW = 60
_VALIDATION_COLUMNS = [
    *("reference", "group", "n_edges", "n_testable", "n_known", "expected", "enrichment", "pvalue"),
    *("degree_enrichment", "degree_pvalue", "correlation_n_known", "coverage"),
]


def write_report(
    net: Networks | AnnData, path: str | PathLike[str], *, reference: Any = None, adata: AnnData | None = None
) -> Path:
    """Write one HTML file that works offline, with the decisions, plots, a network view and the edge table.

    Parameters
    ----------
    net
        The networks, or an AnnData that holds them.
    path
        The file, which is replaced only once the new one is complete.
    reference, adata
        As in :func:`fasjem_bio.validate`, to add a section on known interactions.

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
    net, target = networks_of(net)[0], Path(path).expanduser()
    page = render(net, None if reference is None else Validator(net, reference, adata=adata))
    with replacing(target) as (draft,):
        draft.write_text(page, "utf-8")
    return target


def render(net: Networks, validator: Validator | None) -> str:
    """Give the page as text."""
    edges, consensus = validator.annotate(net.edges()) if validator else net.edges(), net.consensus()
    if "pattern" in consensus:
        edges = edges.merge(consensus[["source", "target", "pattern"]], how="left")
    assets = {
        name: files(__package__).joinpath(name).read_text("utf-8") for name in ("page.html", "page.css", "page.js")
    }
    groups = {"group": net.groups, "cells": net.params["n_cells"], "edges": net.degree().sum().to_numpy() // 2}
    parameters = pd.DataFrame({"parameter": list(net.params), "value": [str(value) for value in net.params.values()]})
    with plt.ioff():
        plots = {
            "Strongest edges by group": pl.heatmap,
            "Shared and specific edges": pl.sharing,
            "Hubs": pl.hubs,
            "Similarity between groups": pl.similarity,
        }
        figures = "".join(_image(plot(net, show=False), title) for title, plot in plots.items())
        validation = "".join(_validation(validator))
    return Template(assets["page.html"]).substitute(
        style=assets["page.css"],
        script=assets["page.js"],
        script_hash=base64.b64encode(hashlib.sha256(assets["page.js"].encode()).digest()).decode(),
        groupby=escape(" and ".join(as_list(net.params["groupby"]))),
        summary=escape(repr(net).splitlines()[0]),
        checks="".join(_checks(net)),
        decisions="".join(f"<li>{escape(line)}</li>" for line in _decisions(net.params)),
        groups=_table(pd.DataFrame(groups | {"silent genes": net.params["n_silent_genes"]})),
        figures=figures,
        validation=validation,
        cut=f"Only the {_MOST_ROWS:,} strongest of {len(edges):,} edges are listed." if len(edges) > _MOST_ROWS else "",
        parameters=_table(parameters),
        version=escape(net.params["version"]),
        data=_data(net, edges.head(_MOST_ROWS), consensus),
    )


def _checks(net: Networks) -> Iterator[str]:
    checks = net.checks()
    if checks.empty:
        yield "<p>This result was stored without checks. Run <code>infer</code> again to get them.</p>"
        return
    for advice in checks.loc[~checks["passed"], "advice"].unique():
        yield f'<p class="failed" role="alert"><b>Failed.</b> {escape(advice)}</p>'
    summary = f"{checks['passed'].sum()} of {len(checks)} checks passed"
    yield f"<details><summary>{summary}</summary>{_table(checks)}</details>"


def _decisions(params: dict[str, Any]) -> Iterator[str]:
    yield f"Values: {describe_values(params)}."
    if params.get("n_other_features"):
        yield f"{params['n_other_features']:,} features are no genes: {', '.join(params['other_feature_types'])}."
    if params["mask_var"] is not None:
        yield f"Genes were chosen by the mask ({params['mask_var']})."
    elif params["n_top_genes"] is not None:
        yield f"Genes: up to {params['n_top_genes']:,} that vary most within groups."
    if excluded := params["excluded_genes"]:
        yield f"{len(excluded):,} genes were excluded, such as {', '.join(excluded[:6])}; the parameters list them all."
    if params["covariates"]:
        yield f"Regressed out within each group: {', '.join(params['covariates'])}."
    if factors := describe_factors(params):
        yield f"Hidden factors: {factors}."
    if small := [
        f"{name} ({size})" for name, size in zip(params["left_out_groups"], params["left_out_sizes"], strict=True)
    ]:
        yield f"Groups left out for having under {params['min_cells']} cells: {', '.join(small)}."
    for key, what in (("n_unlabelled_cells", "label"), ("n_empty_cells", "counts")):
        if params[key]:
            yield f"{params[key]:,} cells with no {what} were left out."
    if params["sparsity"] == "fdr":
        yield f"Edges are those that pass a false discovery rate of {params['fdr']:g}."
    else:
        yield f"Edges were chosen by {params['sparsity']}, not by a test" + (
            ": read the q-values." if params["fdr"] else "."
        )


def _validation(validator: Validator | None) -> Iterator[str]:
    if validator is None:
        yield (
            "<p>No reference was given. Add <code>--reference</code> to compare the edges with known interactions.</p>"
        )
        return
    table, curve = validator.table(), validator.curve()
    for name in table["reference"].unique():
        yield _image(pl.validation(table, name, show=False), f"Known pairs in {name}")
        yield _image(pl.precision(curve[curve["reference"] == name], show=False), f"Precision against rank in {name}")
    yield _table(table[[column for column in _VALIDATION_COLUMNS if column in table]])


def _table(table: pd.DataFrame) -> str:
    html = table.to_html(index=False, escape=True, border=0, na_rep="", float_format="{:.3g}".format)
    return f'<div class="scroll">{html}</div>'


def _image(axes: Any, description: str) -> str:
    buffer = io.BytesIO()
    axes.figure.savefig(buffer, format="png", dpi=160, bbox_inches="tight")
    plt.close(axes.figure)
    return (
        f'<img alt="{escape(description)}" '
        f'srcset="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()} 2x">'
    )


def _data(net: Networks, edges: pd.DataFrame, consensus: pd.DataFrame) -> str:
    def view(name: str, table: pd.DataFrame) -> dict[str, Any]:
        top = table.head(_EDGES_IN_VIEW)
        layout = asdict(lay_out(top))
        layout["centres"] = list(layout["centres"].items())  # As keys, names such as __proto__ would not be safe.
        return {
            "name": name,
            "total": len(table),
            "edges": top[["source", "target", "weight"]].to_numpy().tolist(),
            **layout,
        }

    def compact(value: object) -> object:
        return (None if pd.isna(value) else float(f"{value:.4g}")) if isinstance(value, float) else value

    data = {
        "columns": list(edges.columns),
        "rows": [list(map(compact, row)) for row in edges.itertuples(index=False)],
        "views": [view("All groups (consensus)", consensus), *(view(name, net.edges(name)) for name in net.groups)],
        "genes": net.genes,
    }
    return json.dumps(data, separators=(",", ":")).translate({ord(char): f"\\u{ord(char):04x}" for char in "<>&"})
