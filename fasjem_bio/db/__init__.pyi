from .clients import biogrid, collectri, corum, hgnc, intact, omnipath, orthologues, string
from .collections import go, hallmark, reactome
from .download import DownloadError
from .gene_sets import GeneSets
from .identifiers import GeneNames
from .readers import read
from .reference import Reference
from .regulons import Regulons, read_regulons

__all__ = [
    "DownloadError",
    "GeneNames",
    "GeneSets",
    "Reference",
    "Regulons",
    "biogrid",
    "collectri",
    "corum",
    "go",
    "hallmark",
    "hgnc",
    "intact",
    "omnipath",
    "orthologues",
    "reactome",
    "read",
    "read_regulons",
    "string",
]
