"""What is done to the stored values before genes are ranked or correlated."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...compute.backends import Array, namespace
from ...compute.entries import Entries, dense

Kind = Literal[
    "counts",
    "fractional counts",
    "normalised counts",
    "log-normalised",
    "scaled",
    "intensities",
    "continuous",
    "as given",
]
#: Keeps the fourth powers of values that were no logarithms after all within single precision.
_LARGEST_EXPONENT = 15


@dataclass(frozen=True)
class Preprocessing:
    """How to treat one matrix. Arrays run over all of its cells or all of its genes."""

    kind: Kind
    transform: Literal["pearson", "log", "rank", "none"] = "none"
    #: Each cell's sequencing depth, or the number of genes detected in it where counts are not to be had.
    depth: np.ndarray | None = None
    #: For counts, stored or restored: the depth to which they are normalised.
    median_depth: float | None = None
    #: Whether the depth is a number of counts, rather than a size factor of unknown scale.
    depth_is_total: bool = False
    #: Where it is: the part of each cell's total that belongs to genes which the matrix lacks.
    absent_counts: np.ndarray | None = None
    #: For counts: each cell's total over the genes at hand.
    total_counts: np.ndarray | None = None
    #: What `depth` measures, for the record.
    depth_name: str = "depth"
    #: For normalised counts: the base of their logarithm, if any, and what one count is worth in each cell.
    log_base: float | None = None
    cell_unit: np.ndarray | None = None
    #: For intensities: each gene's smallest positive value, in units of which ``log1p`` is taken.
    gene_unit: np.ndarray | None = None
    #: For intensities that were not normalised: each sample's level over that of the median sample.
    cell_scale: np.ndarray | None = None
    #: For intensities: the mean positive value of the median gene.
    typical_value: float = 1.0
    #: For scaled values: what a zero count became in each gene.
    gene_floor: np.ndarray | None = None

    @property
    def has_counts(self) -> bool:
        """Whether :meth:`restore` gives counts."""
        return self.median_depth is not None

    @property
    def has_lost_counts(self) -> bool:
        """Whether these are single cells whose counts cannot be restored, so that their noise follows their means."""
        return self.depth is not None and not self.has_counts and self.cell_scale is None

    @property
    def has_expression(self) -> bool:
        """Whether values in proportion to single cells' counts can be had. Scaling loses the unit of the logarithms."""
        return self.has_counts or (self.has_lost_counts and self.gene_floor is None)

    @property
    def depth_is_own_total(self) -> bool:
        """Whether the depth is just the sum of the genes at hand."""
        return self.depth_is_total and self.absent_counts is None

    @property
    def has_whole_counts(self) -> bool:
        """Whether :meth:`restore` gives whole numbers."""
        return self.kind == "counts" or self.cell_unit is not None

    def doublings_per_unit(self, *, of_cells: bool) -> float | None:
        """Give the log₂ fold change for a step of one in an activity, or None if the scale is not known.

        Single cells are logged to the natural base, but bulk samples as often to the base two.
        """
        is_known = self.has_counts or self.gene_unit is not None or (of_cells and self.kind == "log-normalised")
        return math.log2(math.e) if is_known else None

    def describe(self) -> str:
        """Say in words what was found and what is done."""
        steps = {
            "pearson": "Pearson residuals within groups",
            "log": "logarithms",
            "rank": "normal scores of ranks within groups",
            "none": "the values as they are",
        }[self.transform]
        if self.depth is not None:
            steps += f", with {self.depth_name} regressed out"
        if self.kind == "as given":
            return f"using {steps}"
        restored = ", from which the counts were restored" if self.cell_unit is not None else ""
        return f"recognised as {self.kind}{restored}; using {steps}"

    def subset(self, cells: np.ndarray, genes: np.ndarray | slice = slice(None)) -> Preprocessing:
        """Give the preprocessing for part of the matrix."""
        axes = {
            "depth": cells,
            "absent_counts": cells,
            "cell_unit": cells,
            "cell_scale": cells,
            "gene_unit": genes,
            "gene_floor": genes,
        }
        arrays = {name: getattr(self, name) for name in axes if getattr(self, name) is not None}
        return replace(self, total_counts=None, **{name: array[axes[name]] for name, array in arrays.items()})

    def restore(self, entries: Entries) -> Entries:
        """Give counts where there are any, logged intensities, or else the values as they are."""
        xp, values = entries.xp, entries.values
        if self.cell_unit is not None:
            values = xp.rint(undo_log(values, self.log_base) / entries.per_cell(self.cell_unit.astype(values.dtype)))
        if self.cell_scale is not None:
            values = values / entries.per_cell(self.cell_scale.astype(values.dtype))
        if self.gene_unit is not None:
            values = xp.log1p(values / entries.per_gene(self.gene_unit))
        return entries.with_values(values.astype(np.float32, copy=False) if self.has_counts else values)

    def log_normalise(self, entries: Entries) -> Entries:
        """Bring restored counts to the median depth and take ``log1p``; other values pass through."""
        if self.depth is None or self.median_depth is None:
            return entries
        factors = (self.median_depth / self.depth).astype(np.float32)
        return entries.with_values(entries.xp.log1p(entries.values * entries.per_cell(factors)))

    def unlogged(self, restored: Array) -> Array:
        """Undo the logarithm of values whose counts are lost. Of scaled ones, only the zero can be put back."""
        xp = namespace(restored)
        if self.gene_floor is not None:
            return restored - xp.asarray(self.gene_floor, dtype=restored.dtype)
        return xp.expm1(xp.minimum(restored, _LARGEST_EXPONENT))

    def for_ranking(self, restored: Entries) -> Entries:
        """Give the values whose variance ranks the genes."""
        xp = restored.xp
        if self.gene_unit is not None:
            # One offset for all genes keeps the noise of faint probes from ranking high.
            intensities = xp.expm1(restored.values) * restored.per_gene(np.nan_to_num(self.gene_unit))
            return restored.with_values(xp.log1p(intensities / self.typical_value))
        if self.gene_floor is not None:
            # Scaling has levelled the variances, but not how often a gene is detected.
            full = Entries(dense(restored.matrix))
            return full.with_values((full.values > full.per_gene(self.gene_floor)).astype(np.float32))
        return self.log_normalise(restored)


def undo_log(values: Array, base: float | None) -> Array:
    """Invert ``log1p`` to the given base; None stands for values that were not logged."""
    return values if base is None else namespace(values).expm1(values * math.log(base))
