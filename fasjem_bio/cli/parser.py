"""The arguments. This imports nothing heavy, so that ``--help`` is instant."""

from __future__ import annotations

from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction
from pathlib import Path
from typing import Any, NoReturn

from .._version import __version__

DATABASES = ("string", "biogrid", "intact", "omnipath", "corum")
COLLECTIONS = {"hallmark": "MSigDB's hallmarks", "reactome": "Reactome's pathways", "go": "GO's biological processes"}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fasjem-bio: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> ArgumentParser:
    """Describe all commands."""
    parser = _Parser(prog="fasjem-bio", description="Sparse gene networks for every cell type, estimated jointly.")
    parser.add_argument("--version", action="version", version=f"fasjem-bio {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, description: str, **extra: Any) -> ArgumentParser:
        each = commands.add_parser(
            name, help=description, description=f"{description[0].upper()}{description[1:]}.", **extra
        )
        each.add_argument("--quiet", action="store_true", help="show no progress, only warnings and errors")
        return each

    infer = command(
        "infer",
        "estimate networks and write tables and a report",
        usage="%(prog)s INPUT [INPUT ...] --groupby COLUMN --out DIR [options]",
        epilog="example: fasjem-bio infer pbmc.h5ad --groupby cell_type --out networks --reference string",
    )
    _add_input(infer)
    _add_output(infer, "DIR", "folder for edges.tsv, modules.tsv, checks.tsv and other tables, and report.html")
    _add_inference(infer, of_infer=True)
    _add_references(infer, required=False)
    _add_functions(infer)
    compare = command(
        "compare",
        "test what a condition changes, with samples as the replicates",
        usage="%(prog)s INPUT --condition COLUMN --out DIR [options]",
        epilog="example: fasjem-bio compare pbmc.h5ad --groupby cell_type --condition disease --sample donor --out dir",
    )
    _add_input(compare)
    _add_output(compare, "DIR", "folder for activity.tsv, edges.tsv and other tables, and comparison.h5ad")
    add = compare.add_argument_group("design").add_argument
    add(
        "--condition",
        required=True,
        nargs="+",
        metavar="COLUMN",
        help="column with each sample's condition or a number, or several such traits",
    )
    add(
        "--interaction", metavar="COLUMN", help="column, such as response, with which the condition's effect may differ"
    )
    add(
        "--sample",
        default="auto",
        metavar="COLUMN",
        help="column with the samples or guides (default: found in obs, or the rows of bulk data)",
    )
    add(
        "--reference",
        nargs="+",
        metavar="LEVEL",
        help="the baseline condition, or COLUMN=LEVEL for each column (default: the first, or a screen's control)",
    )
    add(
        "--paired",
        type=name_or_none,
        default="auto",
        metavar="COLUMN",
        help="column, such as donor, that links samples across conditions, or 'none' (default: found in obs)",
    )
    add(
        "--modules",
        type=Path,
        metavar="FILE",
        help="test these sets of genes: a GMT file or a table",
    )
    add("--pairs", type=Path, metavar="FILE", help="test these pairs of genes: a table with two columns")
    _add_inference(compare, of_infer=False)
    for name, description, metavar, output in (
        ("validate", "compare stored networks with known interactions", "FILE", "TSV file; by default standard output"),
        ("report", "write the HTML report of stored networks", "FILE", "HTML file"),
    ):
        stored = command(name, description)
        stored.add_argument("result", type=Path, help="output folder of infer, or an h5ad or zarr with a stored result")
        stored.add_argument("--key", default="fasjem", help="key of the stored result (default: fasjem)")
        _add_output(stored, metavar, output, required=name == "report")
        _add_references(stored, required=name == "validate")
        if name == "validate":
            stored.add_argument("--direct", action="store_true", help="judge only the direct links")
    _add_functions(stored)
    stored.add_argument("--comparison", type=Path, metavar="PATH", help="output folder of compare, or an h5ad with one")
    demo = command("demo", "run on scanpy's bundled PBMC data and print the top edges")
    _add_output(demo, "DIR", "folder for the results (default: a new one named fasjem-demo)", required=False)
    command("doctor", "show versions, BLAS, threads and the state of the GPU, and time a small fit")
    return parser


def _add_output(parser: ArgumentParser, metavar: str, description: str, *, required: bool = True) -> None:
    parser.add_argument("--out", type=Path, metavar=metavar, required=required, help=description)
    parser.add_argument("--force", action="store_true", help="replace earlier output")


def _add_input(parser: ArgumentParser) -> None:
    parser.add_argument(
        "input",
        type=Path,
        nargs="+",
        metavar="INPUT",
        help="h5ad, zarr, h5mu, loom, .rds, a pipeline's folder, or a table as text or .xlsx; or one such file a group",
    )
    parser.add_argument(
        "--groupby",
        action="append",
        metavar="COLUMN",
        help="column with the groups, or none; repeat it to combine columns; not needed with one file a group",
    )
    group = parser.add_argument_group("reading")
    group.add_argument(
        "--samples",
        type=Path,
        metavar="FILE",
        help="sheet of labels, with the names of the cells or samples in any column",
    )
    group.add_argument(
        "--genes-in", choices=("rows", "columns"), help="where a table has its genes (default: worked out)"
    )
    group.add_argument(
        "--part", metavar="NAME", help="object, assay, worksheet, modality or matrix to read (default: worked out)"
    )
    group.add_argument("--encoding", help="text encoding of tables, such as cp1250 (default: detected)")
    group.add_argument("--backed", action="store_true", help="stream an h5ad or zarr matrix from disk")


def _add_inference(parser: ArgumentParser, *, of_infer: bool) -> None:
    """Add the keywords of ``infer``; those not given stay out of the namespace, so its defaults apply."""
    add = parser.add_argument_group("cells, values and genes", argument_default=SUPPRESS).add_argument
    add("--groups", nargs="+", metavar="NAME", help="use only these groups")
    add("--min-cells", type=int, metavar="N", help="leave out smaller groups (default: 20)")
    add("--n-windows", type=int, metavar="N", help="windows of a continuous --groupby, such as a pseudotime")
    if of_infer:
        add("--sample", nargs="+", metavar="COLUMN", help="donors or batches, or 'none' (default: found in obs)")
    add("--covariates", nargs="+", metavar="COLUMN", help="regress out these too")
    add(
        "--technical",
        type=name_or_none,
        metavar="{auto,none}",
        help="leave out doublets, and allow for contamination and the mitochondrial share (default: auto)",
    )
    add("--spatial", type=name_or_none, metavar="KEY", help="the coordinates, or 'none' (default: found in obsm)")
    add("--layer", help="read just this layer")
    add("--use-raw", action=BooleanOptionalAction, help="read just raw, or just X (default: wherever the counts are)")
    add(
        "--depth",
        type=name_or_none,
        metavar="COLUMN",
        help="each cell's total count, or 'none' (default: found in obs)",
    )
    add(
        "--transform",
        choices=("auto", "pearson", "log", "rank", "none"),
        help="treatment of the values (default: auto)",
    )
    add("--n-top-genes", type=count_or_all, metavar="N", help="number of most variable genes, or 'all' (default: 2000)")
    add("--mask-var", metavar="COLUMN", help="boolean column of var that chooses the genes")
    add("--include", nargs="+", metavar="GENE", help="genes that join the chosen ones")
    add("--gene-symbols", metavar="COLUMN", help="column of var with the names to report")
    add(
        "--exclude",
        nargs="*",
        metavar="GENE",
        help="genes or families to leave out (default: ribosomal mitochondrial rRNA snoRNA)",
    )
    add = parser.add_argument_group("model and sparsity", argument_default=SUPPRESS).add_argument
    add(
        "--fdr", type=rate_or_none, metavar="RATE", help="false discovery rate, or 'none' to skip tests (default: 0.05)"
    )
    add("--n-edges", type=int, metavar="N", help="keep this many gene pairs; tests then only annotate")
    add("--lam", type=float, help="set the sparsity by lambda; tests then only annotate")
    add("--n-factors", type=count_or_auto, metavar="N", help="hidden factors to remove in each group (default: auto)")
    add("--prior", type=Path, metavar="FILE", help="known pairs, which then need less evidence")
    add("--method", choices=("joint", "paper"), help="'paper' takes the paper's backward map (default: joint)")
    add("--v", type=float, help="threshold before inversion (default: automatic)")
    if of_infer:
        add("--norm", choices=("group2", "groupinf"), help="FASJEM-G or FASJEM-I (default: group2)")
        add("--epsilon", type=float, help="weight of the group norm (default: 1)")
        add("--solver", choices=("exact", "proximal"), help="default: exact")
    add = parser.add_argument_group("machine", argument_default=SUPPRESS).add_argument
    add("--device", choices=("auto", "cpu", "gpu"), help="default: auto")
    add("--memory", metavar="SIZE", help="bound on working memory, such as 4GB (default: half of what is free)")
    add("--n-jobs", type=int, metavar="N", help="number of threads (default: all)")
    add("--dtype", choices=("float32", "float64"), help="precision of the matrices")


def _add_references(parser: ArgumentParser, *, required: bool) -> None:
    add = parser.add_argument_group("known interactions").add_argument
    add(
        "--reference",
        nargs="+",
        action="extend",
        metavar="SOURCE",
        required=required,
        help=f"files, or any of {', '.join(DATABASES)} to download",
    )
    add("--species", help="name or NCBI taxon (default: human)")
    add("--string-info", type=Path, metavar="FILE", help="protein.info file that goes with a STRING links file")
    add("--min-score", type=float, metavar="SCORE", help="least score, for the references that have scores")
    add(
        "--hgnc",
        nargs="?",
        const="",
        metavar="FILE",
        help="match aliases and Ensembl ids by HGNC; downloads without FILE",
    )


def _add_functions(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("functions and regulators of the modules").add_argument
    add("--gene-sets", action="append", metavar="FILE", help="gene sets of your own, as GMT or a table")
    for name, content in COLLECTIONS.items():
        add(f"--{name}", dest="gene_sets", action="append_const", const=name, help=f"download and use {content}")
    add("--regulons", metavar="FILE", help="regulators and their targets, as decoupler or SCENIC give them")
    add("--collectri", dest="regulons", action="store_const", const="collectri", help="download and use CollecTRI's")


def name_or_none(text: str) -> str | None:
    """Read a setting that can be turned off."""
    return None if text.lower() == "none" else text


def count_or_all(text: str) -> int | None:
    """Read a number of genes."""
    return None if text.lower() == "all" else int(text)


def count_or_auto(text: str) -> int | str:
    """Read the value of ``--n-factors``."""
    return "auto" if text.lower() == "auto" else int(text)


def rate_or_none(text: str) -> float | None:
    """Read the value of ``--fdr``."""
    return None if text.lower() == "none" else float(text)
