"""Fuzz every reader: ``pip install atheris``, then ``python -m tests.support.fuzz_readers -max_total_time=300``."""

import gzip
import shutil
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import anndata  # noqa: F401  Imported first, so that only the package is instrumented.
import atheris

with atheris.instrument_imports(include=["fasjem_bio"]):
    from fasjem_bio import db
    from fasjem_bio._utils.messages import UnknownNameError
    from fasjem_bio.db.gene_sets import read_gene_sets
    from fasjem_bio.io.archives import FileFormatError
    from fasjem_bio.io.expression import read as read_expression

from . import formats
from .saving import WAYS

FORMATS = (None, "string", "biogrid", "mitab", "hprd", "hippie", "corum", "omnipath", "signor", "sif", "gmt", "table")
READERS = [
    *(lambda path, format=format: db.read(path, format=format) for format in FORMATS),
    db.hgnc,
    read_gene_sets,
    read_expression,
    lambda path: read_expression(path, annotations="type"),
    lambda path: read_expression(path, samples=path),
    lambda path: read_expression(Path(shutil.copy(path, path.with_suffix(".rds")))),
]


def seeds():
    stored = Path(__file__).parents[1] / "stored/r"
    yield from (gzip.decompress((stored / name).read_bytes()) for name in ("seurat4.rds", "sce.rds", "se.rds"))
    texts = [text for text in vars(formats).values() if isinstance(text, str)] + [formats.biogrid(), formats.mitab()]
    yield from (text.encode() for text in [*texts, *formats.EXPRESSION.values()])
    for rows in (
        [["cell", "type", "x", "y"], ["c1", "A", "1.5", "2"], ["c2", "B", "3", "4"]],
        [["A", "B"], ["C", "D"]],
    ):
        yield from (save(rows) for save in WAYS.values())


def main():
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        corpus, path = Path(folder, "corpus"), Path(folder, "input")
        corpus.mkdir()
        for number, seed in enumerate(seeds()):
            for reader in range(len(READERS)):
                (corpus / f"{number}-{reader}").write_bytes(bytes([reader]) + seed)

        def read(data):
            path.write_bytes(data[1:])
            with suppress(FileFormatError, UnknownNameError):
                READERS[sum(data[:1]) % len(READERS)](path)

        atheris.Setup([*sys.argv, str(corpus)], read)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
