"""What the names and types of features say: which are genes, and which belong to the families left out by default."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .spellings import parts_of

#: Spike-ins, and the controls of Affymetrix, Xenium, CosMx and MERSCOPE; and Rhapsody's antibodies.
CONTROLS = (
    r"(?i)^(?:g?ERCC[-_.]\d{5}.*|SIRV\d+|AFFX[-_].+|(?:NegControl|UnassignedCodeword|DeprecatedCodeword"
    r"|Intergenic.Region|DEPRECATED_|antisense_).*"
    r"|(?:BLANK|NegPrb|NegProbe|Negative|FalseCode|SystemControl)[-_ .]?(?:\d+|WTX)|.*\|pAbO)$"
)
TYPE_COLUMNS = ("feature_types", "feature_type")
_GENE_TYPE = r"(?i)gene.?expression|gex"
_OTHER_TYPE = r"(?i).*(?:capture|antibod|antigen|peak|crispr|guide).*|adt|hto|cmo|atac|protein|custom"

#: The genome that Cell Ranger puts before names when there are several, as in GRCh38_ or mm10___. Seurat writes dashes.
_GENOME = r"(?:[\w.-]+_|(?:GRC[a-z]\d+|hg\d+|mm\d+)[\w.-]*-)?"
#: RPL13, Rps3a1, rpl5b, rps27.1, RpS15Aa, rpl-7A, rla-0, RPP1A and pseudogenes; but not RPS6KA1, RPS19BP1 or RPP30.
_RIBOSOMAL = (
    r"RP(?:[LS]-?\d+[AXY]?L?\d?|LP-?\dL?|SA)(?:P\d+|-ps\d*|\.\d)?"
    r"|RP[LS]\d+(?:B|A[AB]|-like)|RPP(?:0|[12][AB])|rla-\d"
)
#: MT-CO1, mt-Nd1, mt:CoI, the worm's nduo-1 and MTCE.7, and yeast's Q0045 and 21S_RRNA.
_MITOCHONDRIAL = r"MT[-:.].+|(?:nduo|ctc|ctb)-\d|ndfl-4|atp-6|MTCE\.\d+|Q0\d{3}|(?:15|21)S_RRNA"
#: Yeast and NCBI's annotations give these no prefix.
_UNPREFIXED = r"COX3|COB|CYTB|ATP[689]|OLI1|VAR1|ND[1-6]|ND4L"
#: Alone, these may be other genes: COX2 is a common name for PTGS2.
_AMBIGUOUS = r"COX[12]|AI[1-4]|AI5_(?:ALPHA|BETA)|BI[2-4]|SCEI"
#: RNA45S5, RNA5S1, RNA5SP141, RNA5-8SN2, RN18S1, Rn45s, n-R5s2, 5S_rRNA, 18SrRNA:CR41548, RDN25-1, rrn-1.1, and the
#: mouse loci that take up reads of ribosomal RNA.
_RIBOSOMAL_RNA = (
    r"RNA?(?:5|5[-_.]8|18|28|45)S(?:[NP]?\d+)?(?:-\w+)?|n-R5-?8?s\d+|(?:5|5[_.]8|18|28)S[-_]?rRNA.*|RDN\d+-\d|rrn-\d\.\d+"
    r"|Gm42418|AY036118"
)
#: SNORD3A, Snora73b, SCARNA2, snoRNA:U3:9B, snoU13 and yeast's SNR17A; but not their host genes, nor SNORC.
_SMALL_NUCLEOLAR = r"(?:SNOR[AD]|SCARNA)\d+[A-Z]?\d*(?:[-.]\d+)*|snoRNA:.+|snoU\d.*|SNR\d+[AB]?"
#: Long RNAs that stay in the nucleus, and become hubs by following how much of a cell's RNA is from there.
_NUCLEAR = r"MALAT1|NEAT1"


def _named(symbols: pd.Index, pattern: str) -> np.ndarray:
    return _matching(symbols, pattern := f"(?i)^{_GENOME}(?:{pattern})$") | _matching(before_r(symbols), pattern)


def before_r(symbols: pd.Index) -> pa.Array:
    """Give the names that R most likely made these of."""
    return pc.replace_substring(pc.replace_substring_regex(pa.array(symbols, pa.string()), r"^X(\d)", r"\1"), ".", "-")


def _matching(symbols: pd.Index, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(pa.array(symbols, pa.string()), pattern), bool)


def _mitochondrial(symbols: pd.Index) -> np.ndarray:
    found = _named(symbols, f"{_MITOCHONDRIAL}|{_UNPREFIXED}")
    return found | _named(symbols, _AMBIGUOUS) if _named(symbols[found], _UNPREFIXED).any() else found


#: Families that would fill a network with their own dense cliques. Each takes plain symbols.
FAMILIES: dict[str, Callable[[pd.Index], np.ndarray]] = {
    "ribosomal": lambda symbols: _named(symbols, _RIBOSOMAL),
    "mitochondrial": _mitochondrial,
    "rRNA": lambda symbols: _named(symbols, _RIBOSOMAL_RNA),
    "snoRNA": lambda symbols: _named(symbols, _SMALL_NUCLEOLAR),
}


def are_nuclear(symbols: pd.Index) -> np.ndarray:
    """Mark MALAT1 and NEAT1."""
    return _named(parts_of(symbols).symbols, _NUCLEAR)


def are_controls(names: pd.Index) -> np.ndarray:
    """Mark spike-ins, control probes and blanks."""
    return _matching(names, CONTROLS)


def not_genes(types: pd.Series) -> np.ndarray:
    """Keep the types that mark something else than a gene, and blank the rest. A matrix without genes is kept whole."""
    codes, names = pd.factorize(types.astype("string").fillna("").str.strip())
    genes = np.asarray(names.str.fullmatch(_GENE_TYPE), bool)
    # Beside "Gene Expression" any other type is another kind of feature; without it, the column may hold biotypes.
    other = (
        ~genes & np.asarray(names != "", bool) if genes.any() else np.asarray(names.str.fullmatch(_OTHER_TYPE), bool)
    )
    other &= (~other[codes]).sum() >= 2
    return np.where(other, names.to_numpy(object), "")[codes]
