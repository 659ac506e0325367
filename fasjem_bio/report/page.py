"""Assemble the page."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Callable
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
from anndata import AnnData

from .. import get
from ..db.gene_sets import read_collections
from ..db.regulons import read_regulons
from ..io.atomic import replacing
from ..results import Comparison, Networks
from ..validation import Validator
from . import decisions, findings, methods, sections, terms
from .changes import changes
from .contents import Contents
from .explorer import network_data, two_groups_data
from .parts import Parts
from .pictures import Pictures, pictures_of_networks, pictures_of_rows

_SCRIPTS = ("common.js", "filter.js", "tables.js", "drawing.js", "network.js", "details.js", "groups.js", "start.js")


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
        As in :func:`fasjem_bio.validate`, to add a section on known interactions. With the cells, here or as `net`,
        the report also draws the modules on a tissue section, or in each sample of a cohort.
    gene_sets
        The `sets` of :func:`fasjem_bio.enrich`, to say what the modules are.
    comparison
        From :func:`fasjem_bio.compare`; by default the one that `net` holds, if it is an AnnData with one.
    modules
        As in :func:`fasjem_bio.membership`, whose table adds all genes of each; by default those of the networks.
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
        None if gene_sets is None else read_collections(gene_sets),
        None if regulons is None else read_regulons(regulons),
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
    net, parts = contents.net, Parts()
    parts.data |= network_data(contents) | {"twoGroups": two_groups_data(net)}
    blocks: dict[str, Any] = {"network": sections.network(contents, parts)}
    pictures = pictures_of_rows(contents) | (fetch_pictures() or pictures_of_networks(net))
    # Figures are numbered as they are added, and each picture is taken by the first section that wants it.
    blocks |= {
        "summary": sections.summary(contents, parts, pictures),
        "modules": sections.modules(contents, parts, pictures),
        "changes": changes(contents, parts),
        "groups": sections.groups(contents, parts, pictures),
        "validation": sections.validation(contents.validation, parts),
        "checks": sections.checks(net, parts, pictures),
        "two_groups": sections.two_groups(parts),
        "parameters": sections.parameters(net, parts),
    }
    script = "".join(map(_asset, _SCRIPTS))
    jinja = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    jinja.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return jinja.get_template("page.html.jinja").render(
        contents=contents,
        net=net,
        change=contents.comparison,
        decisions=decisions,
        findings=findings,
        methods=methods,
        terms=terms,
        blocks=blocks,
        data=parts.data,
        style=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")
