"""Regulators and their targets, with direction and sign, as the usual tools write them."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arguments import as_list
from .._utils.messages import listing
from ..io.archives import ByteStream, FileFormatError
from ..io.text import TextFile, is_number
from .gene_sets import read_gene_sets
from .reference import Reference
from .set_tables import plain_heading

#: A regulator, a target, and 1, -1 or 0 for an unknown sign.
Link = tuple[str, str, int]

#: The headings of the columns, the best first, as :func:`plain_heading` gives them.
_REGULATOR = ("sourcegene", "tf", "regulator", "transcriptionfactor", "regulon", "eregulon", "source", "from")
_TARGET = ("targetgene", "target", "regulatedgene", "regulated", "gene", "to")
_SIGN = (
    "mor",
    "sign",
    "tfgregulation",
    "regulation",
    "mode",
    "modeofregulation",
    "effect",
    "context",
    "weight",
    "rhotfg",
    "rho",
)
_SIGN_WORDS = {1: r"activat|stimulat|^\+$|^positive$|^up", -1: r"repress|inhibit|^-$|^negative$|^down"}
#: pySCENIC names a regulon as in STAT1(+), SCENIC in R as in STAT1_extended (35g), and SCENIC+ as in
#: STAT1_direct_+/-_(35g), where the first sign is that of the regulator.
_REGULON = re.compile(r"(.*?)(?:_extended|_direct)?(?:_? ?\(([+-])\)|_([+-])(?:[/_][+-])?)?(?:_? ?\(\d+[gr]\))?_?")
#: A gene in pySCENIC's list of (gene, importance), which is text in its files and is never evaluated.
_LISTED = re.compile(r"""\(\s*(?:np\.str_\()?['"]([^'"]+)['"]""")
#: What starts a table whose first row cannot be a link.
_NO_GENE = re.compile(r"(?i)[\d.]*|(gene|protein|node|symbol|source|target|tf|regulator)s?([\W_].*|[ab12])?")
#: OmniPath lists each dimer of these families. CollecTRI's authors count each family as one regulator.
_FAMILIES = {"AP1": r"JUN|FOS", "NFKB": r"NFKB|REL"}


@dataclass(frozen=True, repr=False, eq=False)
class Regulons(Reference):
    """Regulators and their targets: a :class:`Reference` whose `pairs` have a direction, and whose `scores` are signs.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> fb.db.read_regulons({"STAT1(+)": ["IRF1", "GBP1"]}, name="mine")
    Regulons 'mine': 2 targets of 1 regulators
    """

    def __repr__(self) -> str:
        release = f" release {self.metadata['release']}" if "release" in self.metadata else ""
        return f"Regulons {self.name!r}{release}: {len(self):,} targets of {len(set(self.pairs[:, 0])):,} regulators"

    def edges(self) -> pd.DataFrame:
        """List the links, in the form that decoupler takes.

        Returns
        -------
        pandas.DataFrame
            The regulator as ``source``, its ``target``, and a ``weight`` of 1 for activation, -1 for repression, and 0
            where the sign is unknown or the records disagree.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> fb.db.read_regulons({"REST(-)": ["SNAP25"]}).edges().to_numpy().tolist()
        [['REST', 'SNAP25', -1.0]]
        """
        return super().edges().rename(columns={"score": "weight"})


def read_regulons(source: Any, *, name: str | None = None) -> Regulons:
    """Read regulators and their targets, and keep their direction and sign.

    Parameters
    ----------
    source
        A table or file from decoupler, DoRothEA, TRRUST or OmniPath; pySCENIC's adjacencies, its table of motifs, or
        its regulons as GMT or JSON; the eRegulons of SCENIC+; or a mapping
        from regulators to targets. In a file without a header, the first
        column has the regulators, the second the targets, and a third may have the signs.
    name
        By default that of the file.

    Returns
    -------
    Regulons

    Examples
    --------
    >>> import pandas as pd
    >>> import fasjem_bio as fb
    >>> table = pd.DataFrame({"tf": "MYC", "confidence": "A", "target": ["TERT", "CDKN1A"], "mor": [1, -1]})
    >>> fb.db.read_regulons(table).edges()["weight"].tolist()
    [-1.0, 1.0]
    """
    if isinstance(source, Regulons):
        return source
    if isinstance(source, Reference):
        raise ValueError(
            f"{source.name} has no direction, so it does not say which gene is the regulator. Use fb.db.collectri(), "
            "or pass the table or file itself."
        )
    where = f"The {type(source).__name__}"
    if isinstance(source, str | PathLike):
        where, links, name = Path(source).name, _of_file(source), name or PurePath(source).name.partition(".")[0]
    elif isinstance(source, pd.DataFrame):
        links = _of_frame(source)
    elif isinstance(source, Mapping):
        links = _of_sets(source)
    else:
        raise TypeError(f"Expected a path, a data frame or a mapping of regulators, not a {type(source).__name__}.")
    table = pd.DataFrame(list(links), columns=["source", "target", "sign"])
    table = table[~table[["source", "target"]].isin(["", "-", "None"]).any(axis=1)]
    if table.empty:
        raise FileFormatError(f"{where} holds no regulator with a target. Check its format.")
    signs = table.groupby(["source", "target"])["sign"].agg(["min", "max"])
    ends, genes = pd.factorize(signs.index.to_frame().to_numpy(object).ravel(), sort=True)
    scores = np.sign(signs.sum(axis=1)).to_numpy(np.float64)
    return Regulons(name or "custom", genes, ends.reshape(-1, 2).astype(np.int32), scores, metadata={"source": where})


def _of_file(path: str | PathLike[str]) -> Iterator[Link]:
    if (packed := ByteStream(Path(path).expanduser())).name.lower().endswith(".json"):
        try:
            sets = json.loads(b"".join(packed))
        except ValueError as error:
            raise FileFormatError(f"{Path(path).name} is not valid JSON ({error}). Save it again.") from None
        return _of_sets(sets if isinstance(sets, dict) else {})
    file = TextFile(path)
    if PurePath(file.name).suffix.lower() == ".gmt":
        return _of_sets(read_gene_sets(path))
    motifs = any("TargetGenes" in line for line in file.head[:3])  # Its lists have more commas than its header.
    delimiter = ("\t" if "\t" in file.head[0] else ",") if motifs else None
    rows = [(line, fields) for line, fields in file.rows(delimiter) if not fields[0].startswith("#") or line == 1]
    if motifs and len(rows) > 2 and rows[2][1][0] == "TF":  # The header takes three lines.
        rows = [(3, [index or name for name, index in zip(rows[1][1], rows[2][1], strict=False)]), *rows[3:]]
    start = next((at for at, (_, fields) in enumerate(rows[:10]) if min(_columns(fields)[:2]) >= 0), None)
    if start is None:
        rows = [row for row in rows if not row[1][0].startswith("#")]
        if rows and (len(first := rows[0][1]) < 2 or any(_NO_GENE.fullmatch(field) for field in first[:2])):
            raise _no_columns(first)
        signed = all(len(row) > 2 and (_sign(row[2]) or row[2].lower() in ("unknown", "0")) for _, row in rows)
        header = ["tf", "target", *["sign"] * signed]
    else:
        header, rows = rows[start][1], rows[start + 1 :]
        header = ["", *header] if rows and len(rows[0][1]) == len(header) + 1 else header  # R's row names.
    last = max(_columns(header)[:2])
    for line, fields in rows:
        if len(fields) <= last:
            raise file.fault(line, f"expected a regulator and a target but found {listing(fields)}. It may be cut off.")
    return _of_rows(header, (fields + [""] * (len(header) - len(fields)) for _, fields in rows))


def _of_frame(frame: pd.DataFrame) -> Iterator[Link]:
    frame = frame.set_axis(frame.columns.get_level_values(-1), axis=1)
    frame = frame.reset_index([name for name in frame.index.names if name is not None and name not in frame.columns])
    names = list(map(str, frame.columns))
    if names[:2] == ["0", "1"]:
        names[:3] = ["tf", "target", "sign"][: len(names)]
    cells = frame.astype(object).where(frame.notna(), "")
    return _of_rows(names, ([str(each).strip() for each in row] for row in cells.itertuples(index=False)))


def _of_sets(sets: Mapping[Any, Any]) -> Iterator[Link]:
    for name, genes in sets.items():
        regulator, sign = _regulator(str(name))
        # pySCENIC's GMT has fields such as score=2.1 before the genes.
        yield from ((regulator, str(gene), sign) for gene in as_list(genes) if "=" not in str(gene))


def _of_rows(header: list[str], rows: Iterable[list[str]]) -> Iterator[Link]:
    source, target, sign, stimulates, inhibits, *identifiers = _columns(header)
    if min(source, target) < 0:
        raise _no_columns(header)
    for row in rows:
        regulator, effect = _regulator(row[source])
        if stimulates >= 0 and inhibits >= 0:
            effect = (row[stimulates] in ("1", "True", "TRUE")) - (row[inhibits] in ("1", "True", "TRUE"))
        elif sign >= 0 and not effect:
            effect = _sign(row[sign])
        targets = _LISTED.findall(row[target]) if row[target].startswith("[") else [row[target]]
        in_complex = [at >= 0 and row[at].startswith("COMPLEX:") for at in identifiers]
        families = (name for name, part in _FAMILIES.items() if re.search(f"(?i)(^|_)({part})", regulator))
        regulator = next(families, regulator) if in_complex[0] else regulator
        yield from ((regulator, gene, effect) for gene in (row[target].split("_") if in_complex[1] else targets))


def _columns(header: list[str]) -> list[int]:
    """Find the regulator, the target and the sign, and then OmniPath's two flags and two ids. -1 is absent."""
    plain = list(map(plain_heading, header))

    def best(kinds: tuple[str, ...]) -> int:
        """Prefer symbols to ids."""
        return min(
            ((is_id, kinds.index(name), at) for at, (name, is_id) in enumerate(plain) if name in kinds), default=[-1]
        )[-1]

    return [*map(best, (_REGULATOR, _TARGET, _SIGN, ("isstimulation",), ("isinhibition",), ("source",), ("target",)))]


def _no_columns(header: list[str]) -> FileFormatError:
    return FileFormatError(
        f"Cannot tell the regulators from the targets among {listing(header)}. Name them 'source' and 'target'."
    )


def _regulator(name: str) -> tuple[str, int]:
    parts = _REGULON.fullmatch(name)
    return (parts[1], {"+": 1, "-": -1, None: 0}[parts[2] or parts[3]]) if parts else (name, 0)


def _sign(field: str) -> int:
    if is_number(field := field.replace("−", "-")):
        return int(np.sign(float(field.replace(",", "."))))
    return sum(sign for sign, words in _SIGN_WORDS.items() if re.search(words, field.lower()))
