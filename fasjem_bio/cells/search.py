"""Find the best values in an AnnData, by samples of what X, the layers and raw hold."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._utils.annotations import gene_names
from ..matrix.chunks import Matrix
from .gene_pool import other_feature_types
from .selection import Selection
from .values.recognise import LARGEST_COUNT
from .values.sample import SINGLE_CELL_ZEROS, behaves_like_counts, mostly_whole, possible_forms

#: Values that follow X this much less closely than the best do are of something else, such as unspliced molecules.
_AGREEING = 0.8
_SCALED = "scaled or corrected values"


class Worth(IntEnum):
    """How much of the counts some values have kept."""

    NOTHING = 0
    ZEROS = 1
    COUNTS = 2


@dataclass(frozen=True)
class _Probe:
    matrix: Matrix
    sample: sparse.csr_matrix
    #: The names of the sample's columns.
    genes: np.ndarray
    worth: Worth
    #: What it holds, in words.
    content: str
    exact: bool = False

    @classmethod
    def of(cls, adata: AnnData, matrix: Matrix, cells: np.ndarray) -> _Probe:
        sample, columns = matrix.sample(cells)
        genes = other_feature_types(adata, matrix)[columns] == ""
        sample = sample[:, genes]
        return cls(matrix, sample, matrix.var_names[columns[genes]].to_numpy(), *_judge(sample))


def matrices_to_try(adata: AnnData, selection: Selection, cells: np.ndarray) -> list[Matrix]:
    """Give the matrix that was named, or else those that are better than X, best first, and then X."""
    named = selection.layer is not None or selection.use_raw is not None
    if named or (selection.transform == "none" and adata.X is not None):
        return [Matrix.read(adata, selection.layer, raw=bool(selection.use_raw))]
    # Under other names, the genes of raw could not be told apart in masks, in varp or by the user.
    others = [each for each in _beside_x(adata) if gene_names(adata).isin(each.var_names).mean() > 0.5]
    if not others:
        return [Matrix.read(adata)]
    x = None if adata.X is None else _Probe.of(adata, Matrix.read(adata), cells)
    if x and x.worth == Worth.COUNTS:
        return [x.matrix]
    probes = [_Probe.of(adata, matrix, cells) for matrix in others]
    better = _best_first([each for each in probes if x is None or each.worth > x.worth], x)
    reason = f"adata.X {f'holds {x.content}' if x else 'is empty'}"
    return [replace(each.matrix, reason=f"it holds {each.content}, while {reason}") for each in better] + (
        [x.matrix] if x else []
    )


def matrix_like_fit(
    adata: AnnData, params: Mapping[str, Any], cells: np.ndarray, n_fitted: Callable[[pd.Index], int]
) -> Matrix:
    """Find the values that a fit read. `n_fitted` counts how many of its genes some names hold."""
    matrices = [*([] if adata.X is None else [Matrix.read(adata)]), *_beside_x(adata)]
    same = [each for each in matrices if (each.layer, each.is_raw) == (params["layer"], params["use_raw"])]
    counted = params["values"].endswith("counts") or "restored" in params["treatment"]
    if not counted and params["values"] not in ("log-normalised", "intensities"):
        return same[0] if same else Matrix.read(adata, params["layer"], raw=params["use_raw"])
    probes = [_Probe.of(adata, each, cells) for each in matrices]
    usable = [each for each in probes if (each.worth == Worth.COUNTS if counted else each.content != _SCALED)]
    # A sample can miss the counts that all cells show, so the matrix that was read is tried unless it plainly changed.
    usable = usable or [each for each in probes if same and each.matrix is same[0] and each.content != _SCALED]
    if not usable:
        raise ValueError(
            f"The fit read {params['values']} values from {params['source']}, which adata no longer has "
            "in X, a layer or raw. Keep them in a layer before scaling, or run infer again."
        )
    if len(usable) == 1:
        return usable[0].matrix
    x = probes[0] if adata.X is not None else None
    ranked = (each.matrix for each in _best_first(usable, x))
    return max(ranked, key=lambda each: (n_fitted(each.var_names), bool(same) and each is same[0]))


def _beside_x(adata: AnnData) -> list[Matrix]:
    layers = [Matrix.read(adata, name) for name, values in adata.layers.items() if name and values.dtype.kind in "iuf"]
    return layers + (
        [Matrix.read(adata, raw=True)] if adata.raw is not None and adata.raw.X.dtype.kind in "iuf" else []
    )


def _judge(sample: sparse.csr_matrix) -> tuple[Worth, str, bool]:
    values = sample.data
    if not np.isfinite(values).all():
        return Worth.NOTHING, "missing values", False
    if values.min(initial=0) < 0:
        return Worth.NOTHING, _SCALED, False
    greatest = values.max(initial=0)
    if greatest <= 1:
        return Worth.NOTHING, "values from 0 to 1", False
    if (values == np.rint(values)).all() and greatest < LARGEST_COUNT:
        return Worth.COUNTS, "counts", True
    if any(possible_forms(sample, greatest)):
        return Worth.COUNTS, "normalised values from which the counts can be restored", True
    if mostly_whole(sample) or behaves_like_counts(sample):
        return Worth.COUNTS, "fractional counts", False
    if np.count_nonzero(values) < (1 - SINGLE_CELL_ZEROS) * np.prod(sample.shape):
        return Worth.ZEROS, "normalised values with their zeros", False
    return Worth.NOTHING, "values from which no counts can be restored", False


def _best_first(probes: list[_Probe], x: _Probe | None) -> list[_Probe]:
    """Prefer counts, then what X was made from, then more genes, since depth comes from all, then more molecules."""
    agreements = [_agreement(each, x) if x else 0.0 for each in probes]

    def merit(at: int) -> tuple:
        probe = probes[at]
        closest = max(each for each, other in zip(agreements, probes, strict=True) if other.worth == probe.worth)
        agrees = closest < 0.1 or agreements[at] >= _AGREEING * closest
        detected = round(np.count_nonzero(probe.sample.data) / len(probe.genes), 6)
        return probe.worth, agrees, len(probe.matrix.var_names), probe.exact, detected, probe.content == "counts"

    return [probes[at] for at in sorted(range(len(probes)), key=merit, reverse=True)]


def _agreement(probe: _Probe, x: _Probe) -> float:
    """Correlate the ranks of the sampled cells in two matrices, on average over the best-detected genes of both."""
    from scipy.stats import rankdata

    _, left, right = np.intersect1d(probe.genes.astype(str), x.genes.astype(str), return_indices=True)
    busiest = np.argsort(-probe.sample.getnnz(axis=0)[left], kind="stable")[:200]
    ranks = [
        rankdata(np.nan_to_num(each.sample[:, columns[busiest]].toarray()), axis=0)
        for each, columns in ((probe, left), (x, right))
    ]
    a, b = (each - each.mean(axis=0) for each in ranks)
    return float((a * b).sum() / max(np.sqrt((a * a).sum() * (b * b).sum()), 1e-9))
