"""The ways in which people save one table. Each takes rows of fields and gives bytes."""

import codecs
import gzip

from .formats import zipped


def text(rows, delimiter=",", newline="\n"):
    return "".join(delimiter.join(row) + newline for row in rows)


WAYS = {
    "csv": lambda rows: text(rows).encode(),
    "tsv": lambda rows: text(rows, "\t").encode(),
    "spaces": lambda rows: text(rows, "  ").encode(),
    "byte-order mark": lambda rows: codecs.BOM_UTF8 + text(rows).encode(),
    "utf-16": lambda rows: text(rows, "\t", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda rows: text(rows).encode("utf-16-be"),
    "cp1252": lambda rows: text(rows).encode("cp1252"),
    "decimal commas": lambda rows: text(rows, ";").replace(".", ",").encode(),
    "crlf": lambda rows: text(rows, newline="\r\n").encode(),
    "cr": lambda rows: text(rows, newline="\r").encode(),
    "no last newline": lambda rows: text(rows).rstrip().encode(),
    "blank rows": lambda rows: ("\n" + text(rows, newline="\n,,\n \n")).encode(),
    "title": lambda rows: ("Supplementary table 2\n\n" + text(rows)).encode(),
    "padded title": lambda rows: text([["Table 2", *[""] * (len(rows[0]) - 1)], *rows]).encode(),
    "stray spaces": lambda rows: text(rows, " , ", " \n").encode(),
    "trailing delimiter": lambda rows: text(rows, newline=",\n").encode(),
    "quoted": lambda rows: text([[f'"{field}"' for field in row] for row in rows]).encode(),
    "gzip": lambda rows: gzip.compress(text(rows).encode()),
    "zip": lambda rows: zipped({"../../x/table.csv": text(rows), "__MACOSX/._table.csv": "junk"}),
}
