"""The output folder."""

from __future__ import annotations

import json
import platform
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from anndata import AnnData

from .._version import __version__
from ..io.atomic import replacing, write_h5ad
from ..io.spreadsheet import write_delimited
from ..report import Contents, render
from ..results import Comparison, Networks, comparison_storage, storage
from .helper import Fetch

RESULT_FILE, MEMBERS_FILE = "networks.h5ad", "members.tsv"
_FILES = (
    *("edges.tsv", "consensus.tsv", "nodes.tsv", "modules.tsv", "checks.tsv", "parameters.json", RESULT_FILE),
    *("report.html", "validation.tsv", "enrichment.tsv", MEMBERS_FILE, "regulators.tsv", "trends.tsv"),
    "spillover.tsv",
)
COMPARISON_FILE = "comparison.h5ad"
#: The methods of a comparison, which give their names to its files.
_TABLES = ("activity", "modules", "genes", "edges", "module_genes", "samples", "sample_activity", "untested", "checks")
COMPARISON_FILES = (*(f"{name}.tsv" for name in _TABLES), "parameters.json", COMPARISON_FILE)
_PACKAGES = ("anndata", "scanpy", "numpy", "scipy", "pandas", "numba")


def versions() -> dict[str, str]:
    """Give the versions that a result depends on."""
    others = {name: version(name) for name in _PACKAGES}
    return {"python": platform.python_version(), "fasjem-bio": __version__, **others}


def result_files(folder: Path, names: Sequence[str] = _FILES) -> list[Path]:
    """List every file that a run may write."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, but --out needs a folder.")
    return [folder / name for name in names]


def refuse_overwriting(targets: Sequence[Path], force: bool, keep: Sequence[Path] = ()) -> None:
    """Raise if a target exists, unless forced. The inputs in `keep` are never replaced."""
    for target in filter(Path.exists, targets):
        if any(path.exists() and target.samefile(path) for path in keep):
            raise FileExistsError(f"{target} is also an input. Choose another --out.")
        if not force:
            raise FileExistsError(f"{target} already exists. Add --force to replace it, or choose another --out.")


def write_results(found: Contents, folder: Path, *, force: bool, fetch_pictures: Fetch = lambda: None) -> None:
    """Write all files, replacing earlier ones only when every new one is complete."""
    net, annotate = found.net, found.validator.annotate if found.validator else lambda table: table
    holder = AnnData(var=pd.DataFrame(index=net.gene_table()["id"].to_numpy()))
    storage.store(holder, net, "fasjem")
    contents = (
        annotate(net.edges()),
        annotate(net.consensus()),
        net._node_table(isolated=False),
        net.modules(),
        net.checks(),
        partial(_parameters, net),
        holder,
        partial(render, found, fetch_pictures),
        found.validation,
        found.enrichment,
        found.modules,
        found.regulators,
        found.trends,
        net.spillover() if net.params["spatial"] else None,
    )
    _write_all(folder, dict(zip(_FILES, contents, strict=True)), force)


def write_comparison(change: Comparison, folder: Path, *, force: bool) -> None:
    """Write all files of a comparison likewise."""
    holder = AnnData()
    comparison_storage.store(holder, change, "fasjem_comparison")
    tables = (getattr(change, name)() for name in _TABLES)
    _write_all(folder, dict(zip(COMPARISON_FILES, (*tables, partial(_parameters, change), holder), strict=True)), force)


def _parameters(result: Networks | Comparison) -> str:
    record = {"groups": result.groups, "parameters": result.params, "versions": versions()}
    return json.dumps(record, indent=2, ensure_ascii=False) + "\n"


def _write_all(folder: Path, files: dict[str, pd.DataFrame | AnnData | Callable[[], str] | None], force: bool) -> None:
    """Texts are made last, when their pictures are most likely to be ready."""
    contents = {
        name: each for name, each in sorted(files.items(), key=lambda item: callable(item[1])) if each is not None
    }
    with replacing(*(folder / name for name in contents), overwrite=force) as drafts:
        for draft, content in zip(drafts, contents.values(), strict=True):
            if callable(content):
                draft.write_text(content(), "utf-8")
            elif isinstance(content, pd.DataFrame):
                write_delimited(content, draft)
            else:
                write_h5ad(content, draft)
    for name in files.keys() - contents.keys():
        (folder / name).unlink(missing_ok=True)  # It described the result that was just replaced.
