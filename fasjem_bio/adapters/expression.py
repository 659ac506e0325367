"""Log-normalised expression of all cells, from whatever the object holds, without a copy of the matrix."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.annotations import gene_names
from ..compute.machine import Resources
from ..core.settings import Model
from .entries import Entries, entries_of
from .grouping import Grouping
from .selection import Selection
from .source import Source, open_source
from .values.recipe import Recipe


@contextmanager
def open_expression(adata: AnnData, genes: Collection[str], **settings: Any) -> Iterator[Expression]:
    """Choose the values as ``infer`` does. Those of `genes` that are other features, such as antibodies, are kept."""
    asked = pd.Series(gene_names(adata).isin(genes), gene_names(adata))
    selection = Selection(
        groupby="", n_top_genes=2, exclude=None, mask_var=asked if asked.sum() > 1 else None, **settings
    )
    everyone = Grouping([""], np.zeros(adata.n_obs, np.intp))
    with open_source(adata, selection, everyone, Model(fdr=None), Resources(device="cpu")) as source:
        yield Expression(source)


class Expression:
    """Values that were log-normalised already come out as they are."""

    def __init__(self, source: Source) -> None:
        self._chunks, recipe = source.chunks, source.recipe
        if recipe.has_counts and recipe.depth is not None:
            filled = recipe.depth > 0
            stored_totals = recipe.depth[filled] * (1 if recipe.cell_unit is None else recipe.cell_unit[filled])
            target = float(np.median(stored_totals)) if filled.any() else 1.0
            recipe = replace(recipe, depth=np.where(filled, recipe.depth, target), median_depth=target)
        self._recipe = recipe

    def means(self) -> pd.Series:
        """Give each gene's mean."""
        return pd.Series(sum(self._scan(_gene_sums)) / self._chunks.shape[0], self._chunks.var_names)

    def weighted_sums(self, weights: np.ndarray) -> np.ndarray:
        """Multiply (sums, genes) weights into (sums, cells)."""
        return np.hstack(list(self._scan(_cell_sums, weights))) / math.log(self._recipe.log_base or math.e)

    def _scan(self, function: Callable[..., np.ndarray], *arguments: Any) -> Iterator[np.ndarray]:
        held = self._chunks.holding(np.arange(self._chunks.shape[0]))
        jobs = [(chunk, self._recipe.subset(cells), *arguments) for chunk, _, cells in held]
        return self._chunks.runner.map(function, jobs, label="Scoring cells")


def _logged(chunk: Any, recipe: Recipe) -> Entries:
    return recipe.log_normalise(recipe.restore(entries_of(chunk)))


def _gene_sums(chunk: Any, recipe: Recipe) -> np.ndarray:
    entries = _logged(chunk, recipe)
    return entries.sum_by_gene(entries.values)


def _cell_sums(chunk: Any, recipe: Recipe, weights: np.ndarray) -> np.ndarray:
    entries = _logged(chunk, recipe)
    return np.array([entries.weighted_by_cell(each) for each in weights])
