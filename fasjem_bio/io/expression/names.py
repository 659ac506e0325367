"""What the names of a table's rows and columns say of them."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text.replace("·", r"[ ._-]?"))


#: The headings over the names of genes, and of cells or samples.
OVER_GENES = _pattern(
    r"(?i)#? ?(?:(?:ensembl|entrez|hgnc|mgi|ncbi|external)?·(?:gene|probe|probeset|feature|transcript|tx|symbol)s?"
    r"·(?:id|name|symbol)?|(?:ensembl|entrez|target|tracking)·(?:id)?|id_ref)"
)
OVER_CELLS = _pattern(r"(?i)#? ?(?:cell|sample|barcode|patient|subject|donor|well|spot)s?·(?:id|name|barcode)?")
OVER_EITHER = _pattern(r"(?i)|#|x|v1|unnamed: 0|index|name|id|row·names?")
SYMBOL = _pattern(
    r"(?i)(?:external|hgnc|mgi)?·(?:gene·(?:short·)?name|(?:gene·)?symbol)s?|gene|feature·name|(?-i:IDENTIFIER)"
)

#: These may also be times, so their values decide.
START, END = _pattern("(?i)start"), _pattern("(?i)end|stop")
#: Lines among the samples that describe the genes.
ABOUT_GENES = _pattern(
    r"(?i)#?chr(?:om(?:osome)?)?(?:·name)?|seqnames?|strand|locus"
    r"|(?:gene·|tx·)(?:start|end|stop)(?:·position)?|(?:start|end|stop)·position"
    r"|(?:gene|transcript|exon(?:ic)?|eff(?:ective)?|mean|median|feature)?·(?:length|width|len)(?:·(?:bp|kb))?"
    r"|(?:percent(?:age)?·)?(?:gene·)?gc(?:·content)?|(?:gene·)?(?:description|biotype|type)|transcript·id\(s\)"
    r"|totals?|sum|mean|average|base·mean|log2?·(?:fc|fold·change)|lfc·se|log·cpm|ave·expr"
    r"|(?:adj·)?p·(?:val(?:ue)?|adj)|fdr"
)
#: Lines among the genes that describe the cells. Words that could be a gene's symbol count only in lower case.
ABOUT_CELLS = _pattern(
    r"__\w+|(?i:N_(?:unmapped|multimapping|noFeature|ambiguous)|no_feature|ambiguous|too_low_aQual|not_aligned"
    r"|alignment_not_unique|assigned|unassigned_\w+|(?:grand·)?totals?|sum"
    r"|n·(?:Count|Feature)[ ._]\w+|n·(?:umis?|genes?|reads|counts)"
    r"|(?:percent|pct|frac(?:tion)?)[ ._].+|(?:log1p_)?(?:total[ ._]\w+|n_genes_\w+)"
    r"|(?:lib(?:rary)?·size|size·factor)s?"
    r"|(?:S|G2M)[._]Score|\w+_snn_res\.[\d.]+|seurat·clusters|orig·ident|(?:umap|tsne|harmony)·\d|pca?_\d+"
    r"|.*doublet.*|(?:cell·type|cluster|leiden|louvain|batch|donor|patient|sample|replicate|condition|group)(?:·id)?)"
    r"|ident|age|sex|time|dose|day"
)
_LIKE_A_GENE = _pattern(
    r"(?i)ENS[A-Z]*[GT]\d+.*|(?:FBgn|WBGene|ILMN_|N[MR]_|LOC|AT[1-5]G|gene·|probe·|feature·)\d+.*|\d+_(?:[a-z]_)?at"
    r"|Y[A-P][LR]\d{3}[WC]"
)
_LIKE_A_CELL = _pattern(
    r"(?:.*[^A-Z])?[ACGT]{10,}(?:[^A-Z].*)?|(?:GSM|[SED]R[RXS])\d+.*|(?:TCGA|GTEX)[-.].*|.*\.(?:bam|sam|results)"
    r"|(?i:cell|sample|patient|donor)·\d+"
)
_COMMON_GENES = frozenset(["ACTB", "GAPDH", "B2M", "TP53", "EEF1A1", "MALAT1", "TUBB", "FOS", "JUN", "MYC", "A1BG"])


def matching(pattern: re.Pattern[str], names: Sequence[str] | np.ndarray) -> np.ndarray:
    """Mark the names that match as a whole."""
    return np.array([pattern.fullmatch(name) is not None for name in names], bool)


def likeness_to_genes(names: np.ndarray) -> int:
    """Give 1 for names that are plainly genes, -1 for those that are plainly cells or samples, and else 0."""
    some = names[:: max(1, len(names) // 200)]
    genes = matching(_LIKE_A_GENE, some).mean() > 0.5 or not _COMMON_GENES.isdisjoint(map(str.upper, names))
    return int(genes) - int(matching(_LIKE_A_CELL, some).mean() > 0.5)
