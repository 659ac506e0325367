"""Tell rows that are whole samples, such as those of a cohort or pseudobulks, from single cells."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._utils.annotations import column
from ..compute.entries import SparseEntries
from ..core.constants import (
    BULK_COUNT,
    BULK_DROPOUT,
    CELLS_OF_A_DONOR,
    FEW_SAMPLES,
    LEFT_IN_BULK,
    ONE_ROW_EACH,
    SKEWED,
)
from ..core.values.covariates import crossed
from .covariates import is_number
from .samples import Samples
from .values.sample import SINGLE_CELL_GENES, Multiples, mostly_whole, possible_forms
from .vocabulary import BARCODE, Role, codes_of, numbers_replicates

#: So many genes and components show whether values were smoothed.
_PROBED_GENES, _COMPONENTS = 1000, 32
#: A small panel is seldom measured in more samples than this for each of its features.
_ROWS_PER_FEATURE = 10


def sign_of_cells(
    adata: AnnData,
    samples: Samples,
    groups: np.ndarray,
    read_some: Callable[[], sparse.csr_matrix],
    conditions: Sequence[str] = (),
) -> str:
    """Say why the rows in these groups look like cells, or give an empty string if each is a sample.

    `read_some` gives the values of a few hundred rows, and is called only where ``obs`` leaves the question open.
    """
    rows = np.flatnonzero(groups >= 0)
    labels = [codes_of(adata, name)[0] + 1 for name in conditions if not is_number(column(adata.obs, name, "obs"))]
    labels += [each.codes for each in samples.with_roles(Role.CONDITION).values()]
    strata, pseudobulks = reduce(crossed, (each[rows] for each in labels), groups[rows]), False
    for name, each in samples.with_roles(Role.SAMPLE, Role.DONOR).items():
        known = each.known[rows]
        if name in conditions or numbers_replicates(name) or known.mean() < 0.5:
            continue
        codes = each.codes[rows[known]]
        company = _company(crossed(strata[known], codes))
        if np.median(company) >= CELLS_OF_A_DONOR:
            return f"they are many to each level of {name!r}"
        # A name for each row could be that of a cell, unless it is a donor's.
        pseudobulks |= (company == 1).mean() >= ONE_ROW_EACH and (
            each.role == Role.DONOR or np.median(_company(codes)) > 1
        )
    if pseudobulks:
        return ""
    if re.search(BARCODE, str(adata.obs_names[rows[0]])):
        return "their names are barcodes"
    return _sign_in_values(read_some(), len(rows))


def _company(codes: np.ndarray) -> np.ndarray:
    return np.bincount(codes)[codes]


def _sign_in_values(sample: sparse.csr_matrix, n_rows: int) -> str:
    values = sample.toarray()
    missing, floor = ~np.isfinite(values), np.where(np.isfinite(values), values, np.inf).min(axis=0)
    values = np.where(missing, np.nan_to_num(floor, posinf=0), values)
    # Scaling and shifted logarithms turn the zeros of a gene into ties at its least value.
    lowest = (values == floor) & ~missing
    undetected = lowest & ((floor == 0) | (lowest.sum(axis=0) > 1)) & (np.ptp(values, axis=0) > 0)
    detected = ~undetected & ~missing & (values != 0)
    if (count := _counts_per_gene(sparse.csr_matrix(values))) < BULK_COUNT:
        return f"they have only {count:.2g} counts for each gene that they detect"
    cuts = [np.quantile(row[seen], 0.75) if seen.any() else np.inf for row, seen in zip(values, detected, strict=True)]
    high = (detected & (values >= np.array(cuts)[:, None])).sum(axis=0)
    if (dropout := high @ undetected.mean(axis=0) / max(high.sum(), 1)) > BULK_DROPOUT:
        return f"a row lacks {dropout:.0%} of the genes that are high in another"
    if values.shape[1] < SINGLE_CELL_GENES and n_rows > min(FEW_SAMPLES, _ROWS_PER_FEATURE * values.shape[1]):
        return f"there are {n_rows:,} of them with only {values.shape[1]} features, as in cytometry"
    genes = np.flatnonzero(np.ptp(values, axis=0) > 0)
    probed = values[:, genes[:: 1 + len(genes) // _PROBED_GENES]].astype(np.float64)
    if not len(genes):
        return ""
    scores = (probed - probed.mean(axis=0)) / probed.std(axis=0)
    if values.min() < 0 and np.median((scores**3).mean(axis=0)) > SKEWED:
        return "their centred values lean far to the right, as those of corrected cells do"
    if n_rows > FEW_SAMPLES and min(scores.shape) > 2 * _COMPONENTS:
        _, sizes, loadings = np.linalg.svd(scores, full_matrices=False)
        if np.median(np.square(sizes[_COMPONENTS:]) @ loadings[_COMPONENTS:] ** 2) < LEFT_IN_BULK * len(scores):
            return "their values are smooth, as those of imputed cells are"
    return ""


def _counts_per_gene(sample: sparse.csr_matrix) -> float:
    """Give the mean of the counts that are not zero, stored or restored, or infinity if there are none to be had."""
    if sample.data.min(initial=0) < 0 or not sample.nnz:
        return np.inf
    if mostly_whole(sample):
        return float(sample.data.mean())
    for base, normalised in possible_forms(sample, sample.data.max()):
        found = Multiples.of(SparseEntries(sample), base, normalised)
        return float(np.nansum(found.total / found.unit) / sample.nnz)
    return np.inf
