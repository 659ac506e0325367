"""The layouts of instruments, pipelines and portals. To read another one, add a row."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class MatrixLayout(NamedTuple):
    """Patterns for the ends of the names of a matrix and of the files beside it, which share any prefix."""

    maker: str
    matrix: str
    #: None for a file that holds all three.
    genes: str | None = None
    cells: str | None = None
    cells_in_rows: bool = False
    #: The columns of the genes' ids and symbols, if the files beside the matrix have headers.
    headings: tuple[str, str] | None = None
    #: A file that may be there, with the genes' symbols.
    symbols: str | None = None


MATRICES = (
    MatrixLayout(
        "Cell Ranger, STARsolo, Xenium or Rhapsody", r"matrix\.mtx", r"(?:features|genes)\.tsv", r"barcodes\.tsv"
    ),
    MatrixLayout(
        "Parse",
        r"(?:count_matrix|DGE)\.mtx",
        r"(?:all_)?genes\.csv",
        r"cell_metadata\.csv",
        True,
        ("gene_id", "gene_name"),
    ),
    MatrixLayout(
        "alevin-fry",
        r"quants_mat\.mtx",
        r"quants_mat_cols\.txt",
        r"quants_mat_rows\.txt",
        True,
        None,
        r"gene_id_to_name\.tsv",
    ),
    MatrixLayout(
        "kallisto with bustools",
        r"(?:\.(?:total|cell|nucleus|mature|nascent|ambiguous))?\.mtx",
        r"\.genes\.txt",
        r"\.barcodes\.txt",
        True,
        None,
        r"\.genes\.names\.txt",
    ),
    MatrixLayout("Cell Ranger or Xenium", r"(?:feature_bc_matrix|gene_bc_matrices_h5|cell_feature_matrix)\.h5"),
    MatrixLayout("Xenium", r"cell_feature_matrix\.tar"),
)

#: Of several matrices, those whose path matches each pattern in turn are kept, if there are any.
PREFERRED = (
    r"^(?!.*\b(?:SJ|Velocyto|guide_RNAs\w*)/)",  # Splice junctions and guides are no genes.
    r"^(?!.*(?<![a-z])(?:raw|unfiltered))",
    r"(?<!un)filtered",
    r"\ball-(?:sample|well)/",  # Parse has a folder for each sample too.
    r"square_008um/",  # Of Visium HD's bins, those that its maker suggests.
    r"\bGene/",  # STARsolo's usual counts, as opposed to GeneFull.
    r"^(?!.*unspliced)",
    r"\.total\.mtx",  # kb's sum of mature, nascent and ambiguous counts.
    r"\.mtx",
    r"\.h5",
)
#: The matrices that hold empty droplets, and those that are the samples of one run of cellranger multi.
UNFILTERED, SAMPLE_OF_RUN = r"(?<![a-z])(?:raw|unfiltered)", r"per_sample_outs/([^/]+)/"


class TableLayout(NamedTuple):
    """A table is known by patterns that must each match a heading, as :func:`plainly` writes it."""

    maker: str
    signs: tuple[str, ...]
    #: Patterns for the columns that together name a row; by default the first column does.
    names: tuple[str, ...] = ()
    cells_in_rows: bool = False
    #: For a file of one sample: the column of counts, and the others to keep.
    counts: str | None = None
    kept: tuple[str, ...] = ()
    #: The first of the `names` for a row that is no cell.
    background: str | None = None
    #: Whether the first of the `signs` must be the first column. Many other tables give coordinates too.
    leading: bool = False


TABLES = (
    TableLayout("CosMx", ("fov", "cell_id"), ("cell_id", "fov"), True, background="0"),
    TableLayout("MERSCOPE", (r"blank_\d+", "cell|entityid|"), ("cell|entityid|",), True),
    TableLayout("MERSCOPE", ("entityid",), ("entityid",), True),
    TableLayout("Rhapsody", ("cell_index",), ("cell_index",), True),
    TableLayout(
        "BED",
        ("#?chr(om(osome)?)?", "(chrom)?start", "(chrom)?end"),
        ("(gene|phenotype|p|target)?_?(id|name)|gene",),
        leading=True,
    ),
    TableLayout("GDC", ("unstranded",), ("gene_id",), counts="unstranded", kept=("gene_name", "gene_type")),
    TableLayout("GDC", ("read_count",), ("mirna_id",), counts="read_count"),
    TableLayout("salmon", ("numreads",), counts="numreads"),
    TableLayout("RSEM", ("expected_count",), counts="expected_count"),
    TableLayout("kallisto", ("est_counts",), counts="est_counts"),
)


class PlacesLayout(NamedTuple):
    """The files that may give the cells' places, beside a matrix whose name ends in a pattern, with its prefix."""

    maker: str
    matrix: str
    files: tuple[str, ...]
    #: Patterns for the columns that together name a cell.
    names: tuple[str, ...]
    #: The columns of a file that has no header.
    header: tuple[str, ...] = ()


PLACES = (
    PlacesLayout(
        "Space Ranger",
        r"(?:(?:filtered|raw)_feature_bc_matrix(?:\.h5)?|matrix\.mtx(?:\.gz)?)$",
        ("tissue_positions.parquet", "tissue_positions.csv", "tissue_positions_list.csv"),
        ("barcodes?",),
        ("barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres"),
    ),
    PlacesLayout(
        "Xenium", r"cell_feature_matrix(?:\.h5|\.tar(?:\.gz)?)?$", ("cells.parquet", "cells.csv"), ("cell_id",)
    ),
    PlacesLayout("CosMx", r"exprMat_file\.csv(?:\.gz)?$", ("metadata_file.csv",), ("cell_id", "fov")),
    PlacesLayout("MERSCOPE", r"cell_by_gene\.csv(?:\.gz)?$", ("cell_metadata.csv",), ("cell|entityid|",)),
)
#: The tables that stand for their folder.
TABLES_OF_FOLDERS = r"(?:exprMat_file|cell_by_gene)\.csv(?:\.gz)?$"
#: The columns of coordinates, as :func:`plainly` writes them. Those of a whole slide come before those of its fields.
AXES = (
    ("pxl_col_in_fullres", "pxl_row_in_fullres"),
    ("imagecol", "imagerow"),
    ("x_centroid", "y_centroid"),
    ("centerx_global_px", "centery_global_px"),
    ("x_slide_mm", "y_slide_mm"),
    ("cent(er|roid)_x", "cent(er|roid)_y"),
    ("sdimx", "sdimy"),
    ("centerx_local_px", "centery_local_px"),
    ("x", "y", "z"),
    ("x", "y"),
)


def plainly(heading: str) -> str:
    """Write a heading in lower case, with underscores between its words."""
    return re.sub(r"[ .-]", "_", heading.lower())


def find_columns(patterns: Sequence[str], header: Sequence[str]) -> list[int] | None:
    """Give the first column that matches each pattern, or None if one has none."""
    found = [next((at for at, name in enumerate(header) if re.fullmatch(each, name)), -1) for each in patterns]
    return None if -1 in found else found


def joined(*columns: np.ndarray) -> np.ndarray:
    """Name rows by several columns. Whole numbers lose the ``.0`` that some programs give them."""
    rows = zip(*columns, strict=True)
    return np.array(["_".join(re.sub(r"^(\d+)\.0$", r"\1", field) for field in row) for row in rows], object)
