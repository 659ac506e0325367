"""What the names and labels in ``obs`` say: which columns tell samples apart, and which measure the cells' quality."""

from __future__ import annotations

import re
from collections.abc import Iterator
from enum import IntEnum

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.annotations import column


class Role(IntEnum):
    """What a column of labels stands for. From `LIBRARY` on, each is usually a part of the next."""

    #: Something else about the samples, as ``sample_type`` or ``disease_stage`` is.
    TRAIT = 1
    CONDITION = 2
    BATCH = 3
    LIBRARY = 4
    SAMPLE = 5
    DONOR = 6


_WORDS = {
    Role.DONOR: "donor|patient|subject|individual|indiv|participant|person|volunteer|mouse|mice|rat|animal|embryo|ind"
    "|pid",
    Role.SAMPLE: "sample|biosample|specimen|biopsy|replicate|rep|hashtag|hash|hto|cmo",
    Role.LIBRARY: "library|lib|orig ident|lane|channel|capture|section|slice|slide|puck|file|gsm",
    Role.BATCH: "batch|run|pool|plate|plex|chip|flowcell|dataset|study|experiment|protocol|chemistry|platform"
    "|technology|tech|assay|method|cohort|cent(?:er|re)|(?:(?:study|source|collection) |^)site",
    Role.CONDITION: "condition|treatment|treated|stim|stimulation|stimulated|disease|diagnosis|genotype|timepoint"
    "|time point|visit|drug|day|sex|gender|tissue|organ|site|^status",
}
#: These count within a longer word too.
_LONG_WORDS = "donor|sample|batch|patient|subject|condition|treatment|disease|genotype"
#: These may follow, as in ``donor_id`` or ``HTO_classification``. Any other word names a trait, as in ``sample_type``.
_IDENTIFIER = r"(?: ?(?:id|ids|uuid|no|nr|num|number|name|code|label|index|key|barcode|classification|max id|cov|\d+))*"
#: Labels that come from the expression itself shift genes too, and so do counts and scores. They are no samples.
_DERIVED = re.compile(
    r"leiden|louvain|cluster|snn|cell ?type|annot|predict|phase|doublet|scvi|score|signature|module|program|size"
    r"|count|second id|margin|global|^n |^pct |^percent"
)
_NUMBERED = r"[\W_]*(?:\d\w{0,7}|[a-z]\d*)|[\W_]+\w{1,8}"
_ARMS = "ctrl|control|case|healthy|normal|tumou?r|treated|untreated|unstim|vehicle|mock|wt|ko"

_SHARE = r"pct|perc|frac|prop|ratio|share"
#: But neither mTOR nor mitosis.
_MITO = rf"(?:mt(?=$|[^a-z]|rna|{_SHARE})|mito(?!t[io]|s[ie]|gen|ph))"
#: What Scrublet, scDblFinder, DoubletFinder, scds, Solo and vireo write.
DOUBLET_COLUMN = re.compile(r"(?i)doublet|dbl|multiplet|scrublet|singlet|^pANN|^DF\.class|^solo|^(?:cxds|bcds)_")
#: What decontX, SoupX, CellBender, scanpy, scater and Seurat write.
QUALITY_COLUMN = re.compile(
    rf"(?i)contamin|soup(?!orcell)|ambient|background.frac"
    rf"|(?:{_SHARE})(?:[a-z]*|.*[^a-z]){_MITO}|(?<![a-z]){_MITO}.*(?:{_SHARE})"
)
#: Parts of a section that may each have their own coordinates, or whole sections that are called like parts.
VIEW_COLUMN = re.compile(
    r"(?i)(?:\w*[\W_])?(?:fov|field.?of.?view|image|region|roi|core|tile|area.?id|bregma)s?(?:[\W_]?(?:id|name|number))?"
)
TOTAL_COLUMN = re.compile(r"(?i)count|umi|total|lib|depth|sum")
#: Larger numbers that follow depth, but count something else than the molecules of genes.
OTHER_TOTAL_COLUMN = re.compile(
    r"(?i)read|frag|atac|peak|adt|hto|prot|antibod|spliced|pre.?corr|sct|gene(s|_count)|feature"
)
DOUBLET_LABEL = r"(?i)(?:(?:homo|hetero)typic[\W_]*)?(?:doublets?|multiplets?|dbl)(?:[\W_].*)?"
#: What Cell Ranger, scPerturb and the published screens call the guide of a cell.
GUIDE_COLUMN = re.compile(r"(?i)guide|(?<![a-z])s?g(?:rna|id)|protospacer|feature.call")
CONTROL_LABEL = (
    r"(?i)(?:neg(?:ative)?[\W_]?)?(?:ctrl|control)s?|non?[\W_]?target(?:ing)?(?:[\W_]?(?:ctrl|control)s?)?|ntc?"
    r"|scrambled?|safe[\W_]?(?:harbou?r|targeting)|unperturbed|untreated|vehicle|dmso|pbs|mock|wt"
)
BARCODE = r"[ACGT]{10}"
#: What Cell Ranger, demuxlet, souporcell, vireo and Seurat call a cell whose sample they cannot tell.
_UNASSIGNED = r"(?i)un-?assigned|not[\W_]assigned|negatives?|ambiguous|ambs?|blanks?|undetermined|unclassified"
_UNKNOWN = r"(?i)unknown|n/?a|nan|none|null|missing|not[\W_](?:available|reported)"
_SAMPLED_CELLS = 2000


def role_of(name: str, levels: pd.Index | None = None) -> Role | None:
    """Go by the column's name or, failing that, by the names of its levels."""
    words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)).lower()
    if _DERIVED.search(words):
        return None
    told = None if levels is None else _role_of_levels(levels)
    for role, stems in _WORDS.items():
        if re.search(rf"(?:^| )(?:{stems})s?{_IDENTIFIER}$", words):
            return told if told == Role.CONDITION else role
    is_trait = re.search(rf"(?:^| )(?:{'|'.join(_WORDS.values())})s?(?: |$)|{_LONG_WORDS}", words)
    return told or (Role.TRAIT if is_trait else None)


def _role_of_levels(levels: pd.Index) -> Role | None:
    names = [str(each).lower() for each in levels[:20]]

    def share(pattern: str) -> float:
        return sum(bool(re.fullmatch(pattern, each)) for each in names) / len(names) if len(names) > 1 else 0.0

    if share(rf"(?:{_ARMS}|{_WORDS[Role.CONDITION]})(?:[\W_]*\d+)?") > 0.5:
        numbered = share(rf"(?:{_ARMS})[\W_]*\d+") > 0.5  # As in ctrl1, ctrl2, ko1 and ko2.
        return Role.SAMPLE if numbered else Role.CONDITION
    return next((role for role, stems in _WORDS.items() if share(rf"(?:{stems})(?:{_NUMBERED})") >= 0.5), None)


def numbers_replicates(name: str) -> bool:
    """Whether a column only counts the replicates, anew in each condition, as ``rep`` does in a bulk study."""
    return bool(re.search(r"(?i)(?<![a-z])(?:bio|tech)?rep", name))


def labelled_columns(adata: AnnData) -> Iterator[tuple[str, pd.Index | None]]:
    """Yield each column's name, and for text the labels that are known without reading all of it."""
    names = pd.Index(list(adata.obs.columns), dtype=object)
    for name in (name for name in names[~names.duplicated(keep=False)] if isinstance(name, str)):
        values = adata.obs[name]
        if isinstance(values.dtype, pd.CategoricalDtype):
            yield name, values.dtype.categories
        elif isinstance(values, pd.Series) and pd.api.types.is_string_dtype(values.dtype):
            some = values.iloc[:: max(1, len(values) // _SAMPLED_CELLS)].dropna()
            yield name, pd.Index(sorted({each for each in some if isinstance(each, str)}), dtype=object)
        else:
            yield name, None


def codes_of(adata: AnnData, name: str) -> tuple[np.ndarray, pd.Index]:
    """Give each cell the number of its label, or -1, and the labels as text."""
    values = column(adata.obs, name, "obs")
    codes, levels = pd.factorize(values if pd.api.types.is_hashable(values.iloc[0]) else values.astype(str))
    return codes, pd.Index([str(each).strip() for each in levels], dtype=object)


def matching(levels: pd.Index, pattern: str) -> np.ndarray:
    """Mark the labels that fit a pattern."""
    return np.fromiter((bool(re.fullmatch(pattern, str(each))) for each in levels), bool, len(levels))


def unassigned(levels: pd.Index) -> np.ndarray:
    """Mark the labels of cells that come from any of the samples. Beside "positive", "negative" is a real sample."""
    marked = matching(levels, _UNASSIGNED) | matching(levels, DOUBLET_LABEL)
    return marked & ~matching(levels, "(?i)negatives?") if matching(levels, "(?i)positives?").any() else marked


def no_replicates(levels: pd.Index) -> np.ndarray:
    """Mark those, and the labels that only say that the sample is not known."""
    return unassigned(levels) | matching(levels, _UNKNOWN) | matching(levels, r"\s*")
