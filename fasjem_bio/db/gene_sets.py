"""The sets and the pairs of genes that users give, as a file, a mapping, a list or a table."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arguments import as_list
from ..io.archives import FileFormatError
from ..io.text import TextFile, split_line
from .readers import read
from .readers.native import heading, records
from .reference import Reference


def read_modules(source: Any) -> pd.DataFrame:
    """Give a row to each ``module`` and ``gene``, with the module's ``name``. A table keeps its other columns."""
    if isinstance(source, str | PathLike):
        file = TextFile(source)
        if {"module", "gene"} <= set(map(heading, split_line(file.head[0], file.delimiter))):
            rows = records(file, "modules", ["module"], ["gene"], ["name", ""])
            source = pd.DataFrame(list(rows), columns=["module", "gene", "name"]).replace("", None)
            if source["module"].str.fullmatch(r"0|[1-9]\d{0,8}").all():
                source = source.astype({"module": int})
    if isinstance(source, pd.DataFrame):
        if not {"gene", "module"} <= set(source.columns):
            raise TypeError("modules must be a table with the columns 'gene' and 'module', as from net.modules().")
        table = source.dropna(subset=["gene", "module"]).reset_index(drop=True)
        # The order of a grouping, which also copes with categories and with numbers among names.
        table = table.iloc[table.groupby("module", observed=True).ngroup().argsort(kind="stable")]
        table["module"] = table["module"].to_numpy()
    elif isinstance(source, Mapping | str | PathLike):
        keys = list(source) if isinstance(source, Mapping) else None
        sets = read_gene_sets(source)
        named = zip(keys or sets, sets.values(), strict=True)
        table = pd.DataFrame([(key, gene) for key, genes in named for gene in genes], columns=["module", "gene"])
    else:
        raise TypeError(
            "modules must be a table with the columns 'gene' and 'module', a mapping from names to genes, or a GMT "
            f"file, not a {type(source).__name__}."
        )
    plain = table["module"].astype(str).astype(object)
    names = (
        table["name"].astype(object).groupby(table["module"], sort=False).transform("first")
        if "name" in table
        else plain
    )
    table = table.assign(gene=table["gene"].astype(str).astype(object), name=names.where(names.notna(), plain))
    return table.drop_duplicates(["module", "gene"], ignore_index=True)


def read_gene_sets(source: Any) -> dict[str, list[str]]:
    """Give the genes of each set. A GMT line has a name, a description and the genes, separated by tabs."""
    if isinstance(source, pd.DataFrame):
        sets = {str(name): list(genes) for name, genes in read_modules(source).groupby("module", sort=False)["gene"]}
    elif isinstance(source, Mapping):
        sets = {str(name): [str(gene) for gene in as_list(genes)] for name, genes in source.items()}
    elif isinstance(source, str | PathLike):
        file, sets = TextFile(source), {}
        for line, (name, *others) in file.rows("\t" if "\t" in "".join(file.head) else None):
            if name.startswith("#") or not any(others[1:]):
                continue
            if name in sets:
                raise file.fault(line, f"the set {name!r} was named before. Give each set its own name.")
            sets[name] = [gene.partition(",")[0] for gene in others[1:] if gene]  # Enrichr puts a weight after a comma.
    else:
        raise TypeError(f"sets must be a GMT file, or a mapping from names to genes, not a {type(source).__name__}.")
    if not any(sets.values()):
        raise FileFormatError(
            "The gene sets have no genes. Give a GMT file, or a mapping from names to lists of genes."
        )
    return sets


def read_pairs(source: Any) -> pd.DataFrame:
    """Give ``source`` and ``target`` from a list of pairs, a table, a reference or a file."""
    if isinstance(source, list | tuple | set | np.ndarray):
        if not len(source) or any(isinstance(pair, str) or len(pair) != 2 for pair in source):
            raise ValueError(
                "pairs must list pairs of genes, as in [('ISG15', 'MX1')], or be a table or a file of them."
            )
        source = pd.DataFrame([list(pair) for pair in source], columns=["source", "target"])
    if not (isinstance(source, pd.DataFrame) and {"source", "target"} <= set(source.columns)):
        source = (source if isinstance(source, Reference) else read(source)).edges()
    return source[["source", "target"]].dropna().astype(str).astype(object).reset_index(drop=True)
