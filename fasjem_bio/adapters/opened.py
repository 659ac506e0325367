"""The steps with which every call starts: choose the matrix, settle its values and depth, and look over its genes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from anndata import AnnData

from ..compute.machine import Resources
from ..core.constants import CARRYING_CELLS
from ..core.settings import Model
from .covariates import crossed
from .obs import Obs
from .samples import n_levels
from .selection import Selection
from .source import Source, open_source
from .survey import Survey, survey_genes
from .vocabulary import Role


class Opened(NamedTuple):
    """The groups of `obs` now lack the cells without counts."""

    source: Source
    obs: Obs
    survey: Survey


@contextmanager
def open_cells(
    adata: AnnData, selection: Selection, obs: Obs, model: Model, resources: Resources, **storage: bool
) -> Iterator[Opened]:
    """`storage` has the keywords of :func:`.source.open_source`."""
    with open_source(adata, selection, obs.grouping, model, resources, _batches(obs), **storage) as source:
        if (depth := source.recipe.depth) is not None:
            obs = replace(obs, grouping=obs.grouping.without(depth == 0, selection.min_cells))
        yield Opened(source, obs, survey_genes(source.chunks, obs.grouping, source.recipe, source.machine.backend))


def _batches(obs: Obs) -> np.ndarray:
    """Give the cells in use the numbers of the levels that may come to have their own means."""
    cells = obs.grouping.cells
    columns = (each.codes[cells] for each in obs.samples.columns.values() if (each.role or 0) >= Role.BATCH)
    large = (codes for codes in columns if len(cells) >= CARRYING_CELLS * n_levels(codes))
    return reduce(crossed, large, obs.covariates.strata(cells))
