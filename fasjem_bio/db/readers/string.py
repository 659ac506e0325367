"""STRING's links files, read a block at a time by pandas' C parser."""

from __future__ import annotations

import csv
import io
import re
from functools import cache

import numpy as np
import pandas as pd

from ...core.messages import warn
from ...files.archives import FileFormatError
from ...files.text import TextFile
from .collector import Collector
from .native import records

#: The chance that two random proteins interact, which each channel's score includes.
_PRIOR = 0.041
_NOT_EVIDENCE = ("protein1", "protein2", "combined_score", "homology")
_ALIAS_SOURCES = (
    "Ensembl_HGNC_symbol",
    "BioMart_HUGO",
    "Ensembl_HGNC",
    "Ensembl_MGI",
    "UniProt_GN_Name",
    "Ensembl_gene",
)


def read_string(file: TextFile, pairs: Collector, info: TextFile | None, coexpression: bool) -> str:
    """Read any links file, naming proteins from an info or alias file. Gives a description of the scores."""
    header_line = next((line for line in file.head if "protein1" in line.lower()), "")
    header = [name.strip(' #"') for name in header_line.lower().strip().split(file.delimiter)]
    if header[:2] != ["protein1", "protein2"] or "combined_score" not in header or len(set(header)) < len(header):
        raise file.fault(1, f"expected the header of a STRING links file, but it starts {file.head[0][:120]!r}.")
    channels = [name for name in header if name and name not in _NOT_EVIDENCE and not name.startswith("coexpression")]
    recombine = "coexpression" in header and not coexpression
    if not channels and not coexpression and "physical" not in file.name:
        warn(
            f"{file.name} has only combined scores, which include co-expression. "
            "Use the 'detailed' file to leave it out."
        )
    names = None if info is None else _protein_names(info)
    if names is None:
        warn("Without info=, STRING's proteins keep their ids and match no gene name. Pass its protein.info file.")

    @cache
    def describe(protein: str) -> tuple[int, int]:
        """Give the index of the protein's gene, -1 if it has no name, and its taxon, 0 if unknown."""
        gene = protein if names is None else names.get(protein)
        taxon = re.match(r"(\d{1,9})\.", protein)
        return pairs.index(gene) if gene else -1, int(taxon[1]) if taxon else 0

    started = False
    for block in file.blocks():
        if not started:
            _, found, block = block.partition(header_line + "\n")
            started = bool(found)
        if block.strip(f" \n{file.delimiter}"):
            table = _parse(block, header, file)
            scores = _combine(table[channels].to_numpy()) if recombine else table["combined_score"].to_numpy()
            codes, proteins = pd.factorize(table[header[:2]].to_numpy(object).ravel())
            described = np.array([describe(each.strip()) for each in proteins], np.int64).reshape(-1, 2)
            ends, taxa = described[codes].T.reshape(2, -1, 2)
            _collect(ends, taxa, scores, pairs)
    return "recombined without co-expression" if recombine else "as published"


def _parse(block: str, header: list[str], file: TextFile) -> pd.DataFrame:
    types = {name: object if name in header[:2] else np.float64 for name in header}
    try:
        table = pd.read_csv(
            io.StringIO(block),
            sep=r"\s+" if file.delimiter == " " else file.delimiter,
            names=header,
            usecols=range(len(header)),
            dtype=types,
            comment="#",
            quoting=csv.QUOTE_MINIMAL if block.startswith('"') else csv.QUOTE_NONE,
            keep_default_na=False,
            na_values={name: [""] for name in header[2:]},
            low_memory=False,
        )
    except ValueError as error:
        raise FileFormatError(
            f"{file.name} has a row that is not two proteins and their scores ({error}). It may be cut off."
        ) from None
    gappy = table[table[[name for name in header[2:] if name]].isna().any(axis=1)]
    if (gappy["protein1"].str.strip() != "").any():
        raise FileFormatError(f"{file.name} has a row with too few fields. It may be cut off; download it again.")
    return table.drop(gappy.index) if len(gappy) else table


def _combine(channels: np.ndarray) -> np.ndarray:
    """Merge channels as independent evidence, counting the prior once, and truncate as STRING does."""
    doubt = np.prod((1 - np.clip(channels / 1000, _PRIOR, 1)) / (1 - _PRIOR), axis=1)
    return np.floor(1000 * (1 - (1 - _PRIOR) * doubt) + 1e-6)


def _collect(ends: np.ndarray, taxa: np.ndarray, scores: np.ndarray, pairs: Collector) -> None:
    named, one_species = (ends >= 0).all(axis=1), taxa[:, 0] == taxa[:, 1]
    pairs.dropped.update(
        {"without a gene name": int((~named).sum()), "of other species": int((named & ~one_species).sum())}
    )
    for taxon in pd.unique(taxa[:, 0]):
        kept = named & one_species & (taxa[:, 0] == taxon)
        pairs.add_many(ends[kept], scores[kept], int(taxon) or None)


def _protein_names(info: TextFile) -> dict[str, str]:
    columns = (["string_protein_id", "protein_external_id"], ["preferred_name", "alias"], ["source", ""])
    preference = {source: rank for rank, source in enumerate(("", *_ALIAS_SOURCES))}
    best: dict[str, tuple[int, str]] = {}
    for protein, name, source in records(info, "STRING info or alias", *columns, quoted=info.delimiter != "\t"):
        if source in preference and preference[source] < best.get(protein, (len(preference), ""))[0]:
            best[protein] = (preference[source], name)
    return {protein: name for protein, (_, name) in best.items()}
