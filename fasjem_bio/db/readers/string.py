"""STRING's links files, read a block at a time by Arrow, and the tables that its site and its API export."""

from __future__ import annotations

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ..._utils.messages import warn
from ...io.archives import FileFormatError
from ...io.text import TextFile, is_number
from .collector import Collector
from .native import records
from .string_scores import without_coexpression

_ENDS = ["protein1", "protein2"]
#: The sources of an alias that make it a gene's symbol, best first.
_ALIAS_SOURCES = (
    *("Ensembl_HGNC_symbol", "BioMart_HUGO", "Ensembl_HGNC", "Ensembl_MGI", "Ensembl_RGD", "Ensembl_ZFIN_ID"),
    *("Ensembl_FlyBaseName_gene", "SGD_GENE_NAME", "UniProt_GN_Name", "Ensembl_EntrezGene", "Ensembl_UniProt_GN"),
    *("BLAST_UniProt_GN", "Ensembl_gene"),
)
#: Each score under its name in the links files, and then on the site and in the API.
_EXPORTED = (
    ("combined_score", "score"),
    ("neighborhood", "neighborhood_on_chromosome", "nscore", ""),
    ("fusion", "gene_fusion", "fscore", ""),
    ("cooccurence", "phylogenetic_cooccurrence", "pscore", ""),
    ("homology", ""),
    ("coexpression", "ascore", ""),
    ("experimental", "experimentally_determined_interaction", "escore", ""),
    ("database", "database_annotated", "dscore", ""),
    ("textmining", "automated_textmining", "tscore", ""),
)


def read_string(file: TextFile, pairs: Collector, info: TextFile | None, coexpression: bool) -> str:
    """Read any links file, naming proteins from an info or alias file, or an export. Describes the scores."""
    header_line = next((line for line in file.head if "protein1" in line.lower()), None)
    if header_line is None:
        recombined = _read_export(file, pairs, coexpression)
    else:
        recombined = _read_links(file, header_line, pairs, info, coexpression)
    return "recombined without co-expression" if recombined else "as published"


def _read_export(file: TextFile, pairs: Collector, coexpression: bool) -> bool:
    ends = (
        ["node1", "node 1", "preferredname_a"],
        ["node2", "node 2", "preferredname_b"],
        ["node1_string_id", "stringid_a", ""],
    )
    rows = list(records(file, "STRING", *ends, *_EXPORTED))
    columns = {}
    for at, (name, *_) in enumerate(_EXPORTED, start=len(ends)):
        if any(fields := [row[at] for row in rows]) or name == "combined_score":
            if wrong := [each for each in fields if not (is_number(each) and 0 <= float(each.replace(",", ".")) <= 1)]:
                raise FileFormatError(f"{file.name} has {wrong[0]!r} as its {name}, which is no score from 0 to 1.")
            columns[name] = np.array([float(each.replace(",", ".")) for each in fields])
    recombine = "coexpression" in columns and not coexpression
    for row, score in zip(rows, without_coexpression(columns) if recombine else columns["combined_score"], strict=True):
        pairs.add(row[0], row[1], score, [_taxon(row[2]) or None] * 2)
    return recombine


def _read_links(file: TextFile, header_line: str, pairs: Collector, info: TextFile | None, coexpression: bool) -> bool:
    header = [name.strip(' #"') for name in header_line.lower().strip(f" {file.delimiter}").split(file.delimiter)]
    if header[:2] != _ENDS or "combined_score" not in header or len(set(header) - {""}) < len(header):
        raise file.fault(1, f"expected the header of a STRING links file, but it starts {file.head[0][:120]!r}.")
    recombine = "coexpression" in header and not coexpression
    if len(header) == 3 and not coexpression and not re.search("physical|regulatory", file.name):
        warn(
            f"{file.name} has only combined scores, which include co-expression. "
            "Use the 'detailed' file to leave it out."
        )
    names = None if info is None else _protein_names(info)
    if names is None:
        warn("Without info=, STRING's proteins keep their ids and match no gene name. Pass its protein.info file.")

    # For each protein so far: the index of its gene, -1 if it has no name, and its taxon, 0 if unknown.
    proteins, described = pa.array([], pa.string()), np.empty((0, 2), np.int64)
    for ends, scores in _parsed_blocks(file, header_line, header, recombine):
        new = ends.dictionary.filter(pc.invert(pc.is_in(ends.dictionary, proteins)))
        genes = [(each if names is None else names.get(each), each) for each in map(str.strip, new.to_pylist())]
        more = [(pairs.index(gene) if gene else -1, _taxon(protein)) for gene, protein in genes]
        proteins, described = (
            pa.concat_arrays([proteins, new]),
            np.vstack([described, np.array(more, np.int64).reshape(-1, 2)]),
        )
        codes = pc.index_in(ends.dictionary, proteins).to_numpy()[ends.indices.to_numpy()].reshape(2, -1).T
        _collect(described[codes, 0], described[codes, 1], scores, pairs)
    return recombine


def _parsed_blocks(
    file: TextFile, header_line: str, header: list[str], recombine: bool
) -> Iterator[tuple[pa.DictionaryArray, np.ndarray]]:
    """Yield the first and then the second proteins of each block, and its scores. A thread parses as this one reads."""

    def parse(block: str) -> list[tuple[pa.DictionaryArray, np.ndarray]]:
        if not (table := _parse(block, header, file)):
            return []
        columns = {name: table[name].to_numpy() / 1000 for name in header[2:]}
        scores = np.round(1000 * (without_coexpression(columns) if recombine else columns["combined_score"]), 6)
        return [(pc.dictionary_encode(pa.concat_arrays([table[end].combine_chunks() for end in _ENDS])), scores)]

    started = False
    with ThreadPoolExecutor(1) as pool:
        earlier = pool.submit(parse, "")
        for block in file.blocks():
            if not started:
                _, found, block = block.partition(header_line + "\n")
                started = bool(found)
            ready, earlier = earlier, pool.submit(parse, block)
            yield from ready.result()
        yield from earlier.result()


def _parse(block: str, header: list[str], file: TextFile) -> pa.Table | None:
    def as_table(text: str) -> pa.Table | None:
        if not text.strip():
            return None
        types = {name: pa.string() if name in _ENDS else pa.float64() for name in header}
        return csv.read_csv(
            pa.py_buffer(text.encode()),
            csv.ReadOptions(column_names=header, use_threads=False, block_size=max(4 * len(text), 1024)),
            csv.ParseOptions(delimiter=file.delimiter),
            csv.ConvertOptions(column_types=types, null_values=[]),
        )

    try:
        return as_table(block)
    except pa.ArrowInvalid:  # Comments, padding and empty rows are rare, and slower to clear away.
        lines = (line.strip(f" {file.delimiter}") for line in block.split("\n") if not line.startswith("#"))
        block = re.sub(f" *{re.escape(file.delimiter)} *", file.delimiter, "\n".join(lines))
    try:
        return as_table(block)
    except pa.ArrowInvalid as error:
        raise FileFormatError(
            f"{file.name} has a row that is not two proteins and their scores ({str(error)[:200]}). It may be cut off."
        ) from None


def _taxon(protein: str) -> int:
    return int(match[1]) if (match := re.match(r"(\d{1,9})\.", protein)) else 0


def _collect(ends: np.ndarray, taxa: np.ndarray, scores: np.ndarray, pairs: Collector) -> None:
    named, one_species = (ends >= 0).all(axis=1), taxa[:, 0] == taxa[:, 1]
    pairs.dropped.update(
        {"without a gene name": int((~named).sum()), "of other species": int((named & ~one_species).sum())}
    )
    for taxon in pd.unique(taxa[:, 0]):
        kept = named & one_species & (taxa[:, 0] == taxon)
        pairs.add_many(ends[kept], scores[kept], int(taxon) or None)


def _protein_names(info: TextFile) -> dict[str, str]:
    if info.head[0].startswith("##"):  # Up to release 11.0, the header of the aliases is not in columns.
        rows = (fields[:3] for _, fields in info.rows("\t", quoted=False) if len(fields) > 2 and fields[0][:1] != "#")
    else:
        columns = (["string_protein_id", "protein_external_id"], ["preferred_name", "alias"], ["source", ""])
        rows = (each for each in records(info, "STRING info or alias", *columns, quoted=info.delimiter != "\t"))
    preference = {source: rank for rank, source in enumerate(("", *_ALIAS_SOURCES))}
    best: dict[str, tuple[int, int, str]] = {}
    for protein, name, sources in rows:
        if ranks := [preference[each] for each in sources.split(" ") if each in preference]:
            offer = min(ranks), -len(ranks), name
            best[protein] = min(best.get(protein, offer), offer, key=lambda each: each[:2])
    return {protein: name for protein, (*_, name) in best.items()}
