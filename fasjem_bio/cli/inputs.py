"""Open what the command line names."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from anndata import AnnData

from .. import db
from .._utils.arguments import as_list
from ..db.gene_sets import GeneSets, read_gene_sets
from ..db.reference import at_least
from ..genes.species import MOUSE, taxon_of
from ..io.expression import read
from .parser import COLLECTIONS, DATABASES


def read_input(arguments: Namespace, design: Sequence[str] = ()) -> AnnData:
    """Read the cells. In a table, the columns that the arguments and `design` name are no genes."""
    labels, settings = [*as_list(arguments.groupby), *design], vars(arguments)
    reading = {name: settings[name] for name in ("samples", "genes_in", "part", "encoding", "backed")}
    named = [*labels, *(each for name in ("sample", "covariates", "depth") for each in as_list(settings.get(name)))]
    adata = read(arguments.input, annotations=[name for name in named if name != "auto"], **reading)
    if len(arguments.input) > 1 and not arguments.samples and labels and labels[0] not in adata.obs:
        adata.obs[labels[0]] = adata.obs.pop("file").astype(str)
    return adata


def read_references(arguments: Namespace) -> tuple[list[db.Reference], db.GeneNames | None]:
    """Read or download each ``--reference``, and HGNC's names if asked."""
    references = []
    for source in arguments.reference or []:
        if source.lower() in DATABASES and not Path(source).is_file():
            threshold = (
                {"min_score": arguments.min_score}
                if source.lower() == "string" and arguments.min_score is not None
                else {}
            )
            references.append(getattr(db, source.lower())(arguments.species or "human", **threshold))
        else:
            references.append(db.read(source, species=arguments.species, info=arguments.string_info))
    if arguments.min_score is not None and all(each.scores is None for each in references):
        raise ValueError("--min-score needs a --reference that has scores.")
    references = [each if each.scores is None else at_least(each, arguments.min_score) for each in references]
    return references, None if arguments.hgnc is None else db.hgnc(arguments.hgnc or None)


def read_regulons(arguments: Namespace) -> db.Regulons | None:
    """Read or download ``--regulons``."""
    if (source := arguments.regulons) is None:
        return None
    download = source.lower() == "collectri" and not Path(source).is_file()
    return db.collectri(arguments.species or "human") if download else db.read_regulons(source)


def read_sets(arguments: Namespace) -> list[GeneSets]:
    """Read or download the gene sets."""
    species, sets = arguments.species or "human", list[GeneSets]()
    for source in dict.fromkeys(arguments.gene_sets or ()):
        if source.lower() not in COLLECTIONS or Path(source).is_file():
            sets.append(read_gene_sets(source))
        else:  # The sets of other species come from the human ones, through orthologues.
            is_own = source.lower() != "reactome" and taxon_of(species) == MOUSE
            sets.append(getattr(db, source.lower())(*[MOUSE] * is_own))
    return sets
