"""The output folder."""

from __future__ import annotations

import json
import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from anndata import AnnData

from ..files.atomic import replacing
from ..files.spreadsheet import write_delimited
from ..networks import Networks, storage
from ..networks.export import node_table
from ..report import render
from ..validation import Validator

RESULT_FILE = "networks.h5ad"
_FILES = ("edges.tsv", "consensus.tsv", "nodes.tsv", "parameters.json", RESULT_FILE, "report.html", "validation.tsv")
_PACKAGES = ("fasjem-bio", "anndata", "scanpy", "numpy", "scipy", "pandas", "numba")


def versions() -> dict[str, str]:
    """Give the versions that a result depends on."""
    return {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}}


def result_files(folder: Path) -> list[Path]:
    """List every file that a run may write."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, but --out needs a folder.")
    return [folder / name for name in _FILES]


def refuse_overwriting(targets: Sequence[Path], force: bool, keep: Sequence[Path] = ()) -> None:
    """Raise if a target exists, unless forced. The inputs in `keep` are never replaced."""
    for target in filter(Path.exists, targets):
        if any(path.exists() and target.samefile(path) for path in keep):
            raise FileExistsError(f"{target} is also an input. Choose another --out.")
        if not force:
            raise FileExistsError(f"{target} already exists. Add --force to replace it, or choose another --out.")


def write_results(net: Networks, folder: Path, validator: Validator | None) -> None:
    """Write all files, replacing earlier ones only when every new one is complete."""
    tables = {
        "edges.tsv": net.edges(),
        "consensus.tsv": net.consensus(),
        "nodes.tsv": node_table(net.gene_table(), net.degree()),
    }
    if validator:
        tables |= {"edges.tsv": validator.annotate(net.edges()), "validation.tsv": validator.table()}
    record = {"groups": net.groups, "parameters": net.params, "versions": versions()}
    texts = {
        "parameters.json": json.dumps(record, indent=2, ensure_ascii=False) + "\n",
        "report.html": render(net, validator),
    }
    holder = AnnData(var=pd.DataFrame(index=net.gene_table()["id"].to_numpy()))
    storage.store(holder, net, "fasjem")

    names = [*tables, *texts, RESULT_FILE]
    with replacing(*(folder / name for name in names)) as drafts:
        draft = dict(zip(names, drafts, strict=True))
        for name, table in tables.items():
            write_delimited(table, draft[name])
        for name, text in texts.items():
            draft[name].write_text(text, "utf-8")
        holder.write_h5ad(draft[RESULT_FILE])
    if not validator:
        (folder / "validation.tsv").unlink(missing_ok=True)  # It described the networks that were just replaced.
