"""One function a command."""

from __future__ import annotations

import inspect
import sys
from argparse import Namespace
from dataclasses import fields
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from .._utils.arguments import as_list
from .._utils.messages import listing
from ..compute.backends import import_scanpy
from ..compute.machine import Resources
from ..db.gene_sets import read_modules
from ..get import comparison, networks
from ..io.atomic import replacing
from ..io.expression import read
from ..io.spreadsheet import write_delimited
from ..report import Contents, render
from ..results import Networks
from ..tl._common import read_options
from ..tl._compare import compare as compare_conditions
from ..tl._infer import infer as infer_networks
from ..tl._membership import membership
from ..validation import Validator
from .doctor import doctor
from .helper import helper
from .inputs import read_input, read_references, read_regulons, read_sets
from .outputs import (
    COMPARISON_FILE,
    COMPARISON_FILES,
    MEMBERS_FILE,
    RESULT_FILE,
    refuse_overwriting,
    result_files,
    write_comparison,
    write_results,
)
from .parser import name_or_none

__all__ = ["compare", "demo", "doctor", "infer", "report", "validate"]


def compare(arguments: Namespace) -> None:
    """Check the settings and the output folder, read, compare and write."""
    arguments.groupby = arguments.groupby and _groupby(arguments.groupby)
    names = ("condition", "interaction", "sample", "paired", "modules", "pairs")
    factors = [*arguments.condition, *as_list(arguments.interaction)]
    design: dict[str, Any] = {name: getattr(arguments, name) for name in names} | {
        "reference": _reference(arguments.reference, factors)
    }
    options = {name: value for name, value in _options(arguments).items() if name not in design}
    refuse_overwriting(result_files(arguments.out, COMPARISON_FILES), arguments.force, keep=arguments.input)
    adata = read_input(arguments, [*factors, *as_list(arguments.paired)])
    change = compare_conditions(adata, **design, **options, inplace=False)
    write_comparison(change, arguments.out, force=arguments.force)
    print(f"{change!r}\nThe tables are in {arguments.out}")


def infer(arguments: Namespace) -> None:
    """Check the settings and the output folder, read, infer and write."""
    if arguments.groupby is None and (len(arguments.input) == 1 or arguments.samples):
        raise ValueError("--groupby is needed, to name the column with the groups. Give none for a single group.")
    arguments.groupby = _groupby(arguments.groupby or ["group"])
    if len(vars(arguments).get("sample", ())) == 1:
        arguments.sample = name_or_none(arguments.sample[0])
    options = _options(arguments)
    refuse_overwriting(result_files(arguments.out), arguments.force, keep=arguments.input)
    with helper(wanted=arguments.own_process and Resources(n_jobs=options.get("n_jobs")).n_threads() > 1) as order:
        references, hgnc = read_references(arguments)
        sets = read_sets(arguments)
        regulons, adata = read_regulons(arguments), read_input(arguments)
        net = infer_networks(adata, **options, inplace=False)
        fetch_pictures = order(net)
        validator = Validator(net, references, adata=adata, hgnc=hgnc) if references else None
        contents = Contents(net, validator, None, _members(net, adata, options), sets, regulons, adata)
        write_results(contents, arguments.out, force=arguments.force, fetch_pictures=fetch_pictures)
    print(f"{net!r}\nOpen {arguments.out / 'report.html'}")


def validate(arguments: Namespace) -> None:
    """Write or print the validation table."""
    refuse_overwriting([arguments.out] if arguments.out else [], arguments.force, keep=[arguments.result])
    net = _stored(arguments)
    references, hgnc = read_references(arguments)
    table = Validator(net, references, hgnc=hgnc, direct=arguments.direct).table()
    if arguments.out is None:
        write_delimited(table, sys.stdout)
        return
    with replacing(arguments.out, overwrite=arguments.force) as (draft,):
        write_delimited(table, draft)


def report(arguments: Namespace) -> None:
    """Write the report of a stored result."""
    refuse_overwriting([arguments.out], arguments.force, keep=[arguments.result])
    net = _stored(arguments)
    references, hgnc = read_references(arguments)
    regulons, members = read_regulons(arguments), None
    if (table := arguments.result / MEMBERS_FILE).is_file():
        members = read_modules(table) if len(net.modules()) else None
    contents = Contents(
        net,
        Validator(net, references, hgnc=hgnc) if references else None,
        arguments.comparison and comparison(_open_result(arguments.comparison, COMPARISON_FILE)),
        members,
        read_sets(arguments),
        regulons,
    )
    page = render(contents)
    with replacing(arguments.out, overwrite=arguments.force) as (draft,):
        draft.write_text(page, "utf-8")
    print(f"Open {arguments.out}")


def demo(arguments: Namespace) -> None:
    """Run on 700 real blood cells."""
    sc = import_scanpy()
    names = (Path("fasjem-demo" if number == 1 else f"fasjem-demo-{number}") for number in count(1))
    folder = arguments.out or next(name for name in names if arguments.force or not name.exists())
    refuse_overwriting(result_files(folder), arguments.force)
    options: dict[str, Any] = {"progress": False if arguments.quiet else None}
    net = infer_networks(adata := sc.datasets.pbmc68k_reduced(), "bulk_labels", **options)
    write_results(Contents(net, modules=_members(net, adata, options)), folder, force=arguments.force)
    print(f"700 blood cells (10x Genomics).\n{net!r}\n\nThe leading edges that pass the tests:")
    for group in net.groups:
        if len(edges := net._without_shared_reads(net.edges(group))[0].head(5)):
            print(f"\n{group}")
        for edge in edges.itertuples():
            print(f"  {edge.source:>10} - {edge.target:<10} weight {edge.weight:+.2f}  q {edge.qvalue:.2g}")
    print(f"\nOpen {folder / 'report.html'}")


def _groupby(columns: list[str]) -> list[str] | None:
    return list(filter(name_or_none, columns)) or None


def _members(net: Networks, adata: AnnData, options: dict[str, Any]) -> pd.DataFrame | None:
    if all(net.params["tests_withheld"]):
        return None
    return membership(
        net, adata, **{each.name: options[each.name] for each in fields(Resources) if each.name in options}
    )


def _options(arguments: Namespace) -> dict[str, Any]:
    """Give the keywords of ``infer``, checked before any cell is read."""
    keywords = inspect.signature(infer_networks).parameters
    options = {name: value for name, value in vars(arguments).items() if name in keywords}
    return options | {"prior": read_options(options)[0].prior, "progress": False if arguments.quiet else None}


def _stored(arguments: Namespace) -> Networks:
    return networks(_open_result(arguments.result, RESULT_FILE), arguments.key)


def _open_result(path: Path, usual_file: str) -> AnnData:
    return read(path / usual_file if (path / usual_file).exists() else path, backed=path.is_file())


def _reference(words: list[str] | None, factors: list[str]) -> object:
    """Read one level, or those of several columns. A level may itself hold an equals sign."""
    named = {
        column: level
        for column, _, level in (word.partition("=") for word in words or ())
        if column in factors and level
    }
    if words and len(named) == len(words):
        return named
    if words and len(words) > 1:
        raise ValueError(f"Give --reference one level, or COLUMN=LEVEL for some of {listing(factors)}.")
    return words and words[0]
