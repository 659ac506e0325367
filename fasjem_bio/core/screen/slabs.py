"""Lay a group's residuals out by gene, so that the screen can read any run of genes without the others."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...compute.backends import Array, take, to_host
from ..moments.group import Group, Moments
from ..moments.residuals import Residuals
from ..moments.sums import PowerSums


class Layout(NamedTuple):
    """What turns the products of a group's slabs into z scores. Arrays run over its active `genes`."""

    group: Group
    genes: np.ndarray
    #: Products of these rows are taken from those of the slabs, or added to them where `signs` is negative.
    fitted: np.ndarray
    signs: np.ndarray
    scale: np.ndarray
    shape: np.ndarray


def slabs_of(
    residuals: Residuals, closure: np.ndarray | None, n_cells: int, n_slabs: int, describe: Callable[[Group], Group]
) -> Iterator[np.ndarray | Layout | None]:
    """Yield a group's active genes by about so many cells at a time, None for the slabs it lacks, and its layout.

    Whole numbers go as bytes, with the design still in them. Other values go as residuals, in their own precision.
    """
    backend, genes, powers = residuals.backend, np.flatnonzero(residuals.scale), PowerSums(residuals)
    waiting: list[Array] = []
    n_read = 0

    def keep_bytes(block: Array) -> None:
        waiting.append(backend.as_bytes(block, genes))

    for block in powers.read(keep_bytes if residuals.whole else None):
        if not residuals.whole:
            waiting.append(take(block, None, genes).T)
        n_read += len(block)
        if sum(each.shape[1] for each in waiting) >= n_cells or n_read == residuals.n_cells:
            yield backend.xp.ascontiguousarray(backend.xp.concatenate(waiting, axis=1))
            waiting.clear()
            n_slabs -= 1
    yield from [None] * n_slabs
    varies = (residuals.scale > 0) & (residuals.unit**2 > residuals.rounding)
    group = describe(powers.group(varies.astype(np.float64), squared_correlations=0.0))
    yield _layout(residuals, group, genes, np.zeros(len(genes)) if closure is None else closure[genes])


def _layout(residuals: Residuals, group: Group, genes: np.ndarray, closure: np.ndarray) -> Layout:
    moments, dof = group.moments, max(group.moments.dof, 1) / group.moments.inflation
    norm, fitted = np.sqrt(moments.n_cells / (1 - closure)), np.empty((0, len(genes)))
    if residuals.whole:
        norm, fitted = norm * residuals.unit[genes], to_host(residuals.coefficients)[:, genes]
    return Layout(
        group=group,
        genes=genes,
        fitted=np.vstack([fitted, np.sqrt(closure) * norm]).astype(np.float32),
        signs=np.append(np.ones(len(fitted)), -1).astype(np.float32)[:, None],
        scale=(group.testable[genes] * dof**0.25 / norm).astype(np.float32),
        shape=tail_shape(moments)[genes].astype(np.float32),
    )


def tail_shape(moments: Moments) -> np.ndarray:
    """Give each gene a number, such that the product of two is about the shape of the tail of their correlation."""
    tails = np.maximum(np.abs(moments.skewness), np.sqrt(moments.excess_kurtosis.clip(min=0) / math.sqrt(1.5)))
    return tails / (max(moments.dof, 1) / moments.inflation) ** 0.25
