"""Sets of genes as other tools write them: GMT, a column for each set, or a row for each gene of each set.

No gene stands twice in a column that is a set. So a column whose labels repeat names the sets of a long table.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from .._utils.annotations import group_name
from .._utils.messages import listing
from ..io.archives import FileFormatError
from ..io.expression.grid import Source, open_table
from ..io.text import Row, TextFile, is_number

#: Headings as :func:`plain_heading` gives them, the best first.
_SET_HEADINGS = (
    "module",
    r"gs|(?:gene)?set|(?:module|merged|dynamic)colou?r|term|pathway|signature|program(?:me)?|e?regulon|source|tf",
    r"colou?r|(?:module)?label|cluster|group|regulator",
)
_GENE_HEADINGS = (r"gene|symbol", r"target(?:gene)?|feature|member|.*(?:gene|symbol)|probe(?:set)?")
#: WGCNA's grey, CEMiTool's rest, and the -1 of Hotspot and of our table of nodes.
_NO_MODULE = re.compile(r"(?i)(?:ME)?gr[ae]y|not.correlated|unassigned|-1|")
_DESCRIPTION = re.compile(r"(?i)|na|n/a|https?:.*")
_BLANK = ("", "NA", "NaN", "nan", "#N/A")
_ROWS_BEFORE_HEADER = 10


def plain_heading(heading: object) -> tuple[str, bool]:
    """Give a heading's letters without an ending such as "_name" or "ID", and whether it is one of ids."""
    letters = re.sub(r"[^a-z]", "", str(heading).lower())
    return re.sub(r"(?<=..)(?:name|symbol|id)?s?$", "", letters, count=1), letters.endswith(("id", "ids"))


def read_set_file(path: Path) -> pd.DataFrame | dict[str, list[str]]:
    """Give the sets of a GMT file, or any other table with its header."""
    file = open_table(path, None)
    rows = [row for row in _rows(file) if not _is_remark(row[1])]
    # A title has one field, but a row of headings that span the columns may have several.
    starts = [at for at, (_, fields) in enumerate(rows[:_ROWS_BEFORE_HEADER]) if sum(map(bool, fields)) > 1]
    headed = [at for at in starts if all(_by_heading(rows[at][1], each) for each in (_SET_HEADINGS, _GENE_HEADINGS))]
    table = rows[[*headed[-1:], *starts, 0][0] :]
    if Path(file.name).suffix.lower() == ".gmt" or (table and _is_gmt([fields for _, fields in table])):
        return _gmt(file, rows)
    if len(table) < 2:
        raise FileFormatError(
            f"{file.name} has no genes. Give a GMT file, or a table with a header and genes below it."
        )
    body = pd.DataFrame([fields for _, fields in table[1:]], dtype=object).fillna("")
    body = body.iloc[:, : np.flatnonzero((body != "").any())[-1] + 1]
    if len(header := _aligned(table[0][1], body)) < body.shape[1]:
        raise file.fault(
            table[0][0], "some columns have no heading. Name each set, or the columns 'module' and 'gene'."
        )
    body = body.reindex(columns=range(len(header)), fill_value="")
    repeated = body.to_numpy() == np.array(header, object)
    if len(header) == 2 and all(header) and repeated.any() and not _by_heading(header, _SET_HEADINGS):
        return pd.DataFrame([header, *body.to_numpy().tolist()], columns=["first", "second"])  # It has no header.
    if len(header) == 1 and re.fullmatch(r"[A-Z][^\s_]*", header[0]) and header[0].isupper() == body[0][0].isupper():
        return {Path(file.name).stem: [header[0], *body[0]]}  # A plain list, which starts with a gene.
    return _typed(body[~repeated.all(axis=1)].set_axis(header, axis=1))  # Joined files repeat their header.


def _rows(file: Source) -> Iterator[Row]:
    """Prefer tabs, since the rows of sets differ in length and their descriptions have commas."""
    if not isinstance(file, TextFile):
        return file.rows()
    tabs = ["\t" in line for line in file.head]
    return file.rows("\t" if np.mean(tabs) >= 0.5 or (any(tabs) and file.delimiter not in ",;") else None)


def _aligned(header: list[str], body: pd.DataFrame) -> list[str]:
    """Allow for R, which writes no heading over its row names. A spreadsheet may have padded that header."""
    names = header[: max(at for at, name in enumerate(header) if name) + 1]
    if len(names) != body.shape[1] - 1 or not names[0]:
        return names
    sets = [body[names.index(name)] for name in _by_heading(names, _SET_HEADINGS)[:1]]
    return [*names, ""] if len(header) > len(names) and sets and not sets[0].is_unique else ["", *names]


def long_form(source: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """Give ``module`` and ``gene``, and the other columns of a table that was long."""
    if isinstance(source, pd.Series):  # As WGCNA's colours are, by gene.
        source = source.rename("module" if source.name == "module" else "colors").rename_axis("gene").reset_index()
    has_names = source.index.inferred_type == "string" and source.index.name not in source.columns
    table = (
        source.reset_index(names=source.index.name or "")
        if has_names and "" not in source
        else source.reset_index(drop=True)
    )
    if table.columns.has_duplicates:
        raise FileFormatError(
            f"The sets repeat the heading {listing(table.columns[table.columns.duplicated()])}. Give each its own."
        )
    if not (found := _long_columns(table)):
        return _wide(table)
    module, gene = found
    labels = table[module].astype(object).map(group_name, na_action="ignore").fillna("")
    # Our own modules count from 0, and WGCNA's numbers give 0 to the grey genes.
    colours = [name for name in table if re.fullmatch(r".*(?:colou?r|label)", plain_heading(name)[0])]
    none = labels.str.fullmatch(_NO_MODULE) | (table[colours].astype(str).isin(["grey", "gray", "0"])).any(axis=1)
    table = table[~none & table[gene].notna() & (table[gene] != "")]
    others = table.drop(columns=[module, gene, "module", "gene"], errors="ignore")
    table = others.assign(module=table[module], gene=table[gene].astype(object).map(group_name))
    table = table[
        [each for each in source.columns if each in table]
        if found == ("module", "gene") and not has_names
        else ["module", "gene", *others]
    ]
    # The order of a grouping, which also copes with categories and with numbers among names.
    table = table.iloc[table.groupby("module", observed=True).ngroup().argsort(kind="stable")]
    return table.assign(module=table["module"].to_numpy())


def _long_columns(table: pd.DataFrame) -> tuple[str, str] | None:
    """Find the columns of the sets and of the genes: by their headings, or else by how their labels repeat."""
    if {"module", "gene"} <= set(table.columns):
        return "module", "gene"
    labels = {name: each[each.notna() & ~each.isin(_BLANK)] for name, each in table.items() if not _has_fractions(each)}
    counts = {name: each.astype(str).nunique() for name, each in labels.items()}
    repeating = [name for name, each in labels.items() if 1 < counts[name] <= 0.7 * len(each)]
    named = _by_heading(list(labels), _SET_HEADINGS)
    genes = _by_heading([name for name in labels if name not in named[:1]], _GENE_HEADINGS)
    if not repeating and not (named and genes):
        return None
    if not genes:
        texts = [name for name in labels if name not in named and not pd.api.types.is_numeric_dtype(table[name])]
        genes = sorted(texts, key=counts.__getitem__)[-1:]
    modules = named[:1] or [name for name in repeating if name not in genes[:1]]
    modules = [name for name in modules if counts[name] > 1] or modules
    if len(modules) != 1 or not genes:
        raise FileFormatError(
            f"Cannot tell the sets from the genes among {listing(table.columns)}. Name the columns 'module' and 'gene'."
        )
    return modules[0], genes[0]


def _wide(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for name, values in table.items():
        values = values[values.notna() & ~values.isin(_BLANK)]
        if _has_fractions(values):
            raise FileFormatError(
                f"The column {name!r} holds scores, where genes were expected. Give each set a column of its genes, or "
                "give a table with the columns 'module' and 'gene'."
            )
        genes = [gene for gene in map(group_name, values) if not _DESCRIPTION.fullmatch(gene)]
        is_rank = genes in ([str(at + start) for at in range(len(genes))] for start in (0, 1))
        is_note = len(genes) > len(set(genes)) == 1
        rows += [(name, gene) for gene in genes if not (is_rank or is_note) and not _NO_MODULE.fullmatch(str(name))]
    return pd.DataFrame(rows, columns=["module", "gene"])


def _by_heading(headings: list, patterns: tuple[str, ...]) -> list:
    """List the headings that fit, the best first, and names before ids."""
    plain = {name: plain_heading(name) for name in headings}
    ranks = {
        name: next((at for at, each in enumerate(patterns) if re.fullmatch(each, plain[name][0])), -1) for name in plain
    }
    return sorted((name for name in plain if ranks[name] >= 0), key=lambda name: (plain[name][1], ranks[name]))


def _has_fractions(values: pd.Series) -> bool:
    return pd.api.types.is_float_dtype(values) and bool((values.dropna() % 1).any())


def _typed(table: pd.DataFrame) -> pd.DataFrame:
    """Read the columns that hold numbers or flags, other than those of genes and of names."""
    columns = []
    for name, values in table.items():
        given = values[~values.isin(_BLANK)]
        if name in ("gene", "name") or given.empty:
            values = values.replace("", None)
        elif given.str.fullmatch(r"0|-?[1-9]\d{0,8}").all() and len(given) == len(values):
            values = values.astype(np.int64)
        elif name != "module" and given.map(is_number).all() and not given.str.fullmatch(r"\d+").all():
            values = pd.to_numeric(values.str.replace(",", "."), errors="coerce")
        elif values.str.fullmatch("(?i)true|false").all():
            values = values.str.lower() == "true"
        columns.append(values)
    return pd.concat(columns, axis=1)


def _is_remark(fields: list[str]) -> bool:
    return fields[0].startswith("#") and (fields[0].startswith("# ") or not any(fields[1:]))


def _is_gmt(rows: list[list[str]]) -> bool:
    """Whether each row is a set: its second field describes it, or it is longer than a header would allow."""
    if len({row[0] for row in rows}) < len(rows) or min(map(len, rows)) < 3 or _by_heading(rows[0], _SET_HEADINGS):
        return False
    described = all(_DESCRIPTION.fullmatch(note) or " " in note or note == name for name, note, *_ in rows)
    filled = [sum(map(bool, row)) for row in rows]
    return described or len({row[1] for row in rows}) == 1 or max(filled) > filled[0] + 1


def _gmt(file: Source, rows: list[Row]) -> dict[str, list[str]]:
    """Read lines of a name, a description and the genes."""
    sets: dict[str, list[str]] = {}
    for line, (name, *others) in rows:
        if name.startswith("#") or not any(others[1:]):
            continue
        if name in sets:
            raise file.fault(line, f"the set {name!r} was named before. Give each set its own name.")
        sets[name] = [gene.partition(",")[0] for gene in others[1:] if gene]  # Enrichr puts a weight after a comma.
    return sets
