"""The sets and the pairs of genes that users give, as a file, a mapping, a list or a table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arguments import as_list
from ..io.archives import FileFormatError
from .readers import read
from .reference import Reference
from .set_tables import long_form, read_set_file


@dataclass(frozen=True, repr=False, eq=False)
class GeneSets(Mapping[str, list[str]]):
    """A mapping from the names of sets to their genes, as from :func:`fasjem_bio.db.hallmark`.

    Attributes
    ----------
    name : str
        The name of the collection.
    taxon : int or None
        The species, if the source says.
    metadata : dict
        For a download, its ``source``, ``release``, ``sha256``, ``date``, ``licence`` and ``citation``.
    """

    _genes: dict[str, list[str]]
    name: str = "the sets"
    taxon: int | None = None
    metadata: dict[str, Any] = field(default_factory=dict)

    def __getitem__(self, name: str) -> list[str]:
        return self._genes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._genes)

    def __len__(self) -> int:
        return len(self._genes)

    def __repr__(self) -> str:
        about = "".join(f", {name} {self.metadata[name]}" for name in ("release", "licence") if name in self.metadata)
        return f"GeneSets {self.name!r}: {len(self):,} sets{about}"


def read_modules(source: Any) -> pd.DataFrame:
    """Give a row to each ``module`` and ``gene``, with the module's ``name``. A long table keeps its other columns."""
    if isinstance(source, str | PathLike):
        source = read_set_file(Path(source))
    if isinstance(source, pd.DataFrame | pd.Series):
        table = long_form(source)
    elif isinstance(source, Mapping):
        rows = [(key, gene) for key, genes in source.items() for gene in as_list(genes)]
        table = pd.DataFrame(rows, columns=["module", "gene"])
        if table.empty:
            raise FileFormatError("The gene sets have no genes. Give a mapping from names to lists of genes.")
    else:
        raise TypeError(
            "Sets of genes must be a table, a mapping from names to genes, or a file such as a GMT file, not a "
            f"{type(source).__name__}."
        )
    plain = table["module"].astype(str).astype(object)
    names = (
        table["name"].astype(object).groupby(table["module"], sort=False).transform("first")
        if "name" in table
        else plain
    )
    table = table.assign(gene=table["gene"].astype(str).astype(object), name=names.where(names.notna(), plain))
    return table.drop_duplicates(["module", "gene"], ignore_index=True)


def read_gene_sets(source: Any) -> GeneSets:
    """Give the genes of each set, from anything that :func:`read_modules` takes."""
    if isinstance(source, GeneSets):
        return source
    sets = {str(name): list(genes) for name, genes in read_modules(source).groupby("module", sort=False)["gene"]}
    if not sets:
        raise FileFormatError("The gene sets have no genes. Give a GMT file, a table or a mapping that has some.")
    return GeneSets(sets, Path(source).name) if isinstance(source, str | PathLike) else GeneSets(sets)


def read_collections(sources: Any) -> list[GeneSets]:
    """Read one collection of sets, or a list of them."""
    return list(map(read_gene_sets, sources if isinstance(sources, list | tuple) else [sources]))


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
