"""Find the genes that have a partner, going over all pairs in tiles so that no gene-by-gene array is held.

The scores are those of the tests without neighbours, with a cheaper bound in place of their correction of the tail.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from itertools import combinations_with_replacement, pairwise

import numpy as np
from scipy import special

from ...compute.backends import Array, Backend, Side, all_to_host, to_host
from ...compute.machine import Handle, Machine, load
from ...compute.machine.store import load_where_it_is
from ..moments.group import Group
from .pvalues import cauchy_combination, two_sided

#: A job holds some five arrays of this width and height, which is less than inverting the variable genes takes.
_TILE = 1280
#: A GPU has room for chunks of many times this size, and so for wider tiles.
_ENTRIES_PER_TILE = 1 << 22


def partner_pvalues(laid_out: Sequence[Sequence[Handle]], machine: Machine) -> tuple[np.ndarray, list[Group]]:
    """Give the p-value of each gene's best pair, and the groups, from what :func:`.slabs.slabs_of` yielded for each."""
    runner, slabs, layouts = machine.runner, [list(each[:-1]) for each in laid_out], [each[-1] for each in laid_out]
    groups = [layout.group for layout in runner.fetch_each(layouts)]
    testable = np.array([group.testable for group in groups])
    total_dof = [group.moments.dof for group in groups] @ testable
    active = np.any([group.moments.active for group in groups], axis=0)
    width = _TILE * max(1, math.isqrt(machine.dense_entries // _ENTRIES_PER_TILE))
    sides = [slice(*ends) for ends in pairwise([*np.flatnonzero(active)[::width].tolist(), len(active)])]
    tiles, shared = list(combinations_with_replacement(sides, 2)), runner.share((active, total_dof))
    jobs = [(slabs, layouts, shared, rows, columns, machine.backend) for rows, columns in tiles]
    best = np.zeros((3, len(active)))
    for tile, found in zip(tiles, runner.map(_screen_tile, jobs, label="Screening"), strict=True):
        for side, each in zip(tile, found, strict=True):
            genes = side.start + np.flatnonzero(active[side])
            best[:, genes] = np.maximum(best[:, genes], each)
    (alike, some, one), count = best, np.maximum(testable.sum(axis=0), 1)
    pvalues = two_sided(alike), special.chdtrc(count, some), count * two_sided(np.sqrt(one))
    return cauchy_combination(*pvalues), groups


def _screen_tile(
    slabs: list[list[Handle]],
    layouts: list[Handle],
    shared: tuple[np.ndarray, np.ndarray],
    rows: slice,
    columns: slice,
    backend: Backend,
) -> list[np.ndarray]:
    """Give for each row, and each column, its best sum over groups, sum of squares and single square."""
    xp, (active, total_dof) = backend.xp, shared
    shape = int(active[rows].sum()), int(active[columns].sum())
    sums, squares, largest = xp.zeros(shape, np.float32), xp.zeros(shape, np.float32), list(map(np.zeros, shape))
    for of_group, layout in zip(slabs, map(load, layouts), strict=True):
        parts = [slice(*np.searchsorted(layout.genes, [side.start, side.stop])) for side in (rows, columns)]
        if any(part.start == part.stop for part in parts):
            continue
        products = _products(of_group, parts[0], parts[1], backend)
        fitted = layout.fitted[:, parts[0]].T, layout.signs * layout.fitted[:, parts[1]]
        backend.subtract_product(products, *map(backend.to_device, fitted))
        places, sides = [], []
        for side, part in zip((rows, columns), parts, strict=True):
            places.append((np.cumsum(active[side]) - 1)[layout.genes[part] - side.start].astype(np.uint32))
            # A sum with these weights has a variance of at most one, and of one for genes of the same groups.
            weight = (layout.group.moments.dof / np.maximum(total_dof[layout.genes[part]], 1)) ** 0.25
            arrays = places[-1], layout.scale[part], layout.shape[part], weight.astype(np.float32)
            sides.append(Side(*map(backend.to_device, arrays)))
        products = xp.triu(products, 1) if rows == columns else products
        found = backend.add_evidence(products, sides[0], sides[1], sums, squares)
        for best, at, each in zip(largest, places, all_to_host(*found), strict=True):
            best[at] = np.maximum(best[at], each)
    sums = xp.abs(sums, out=sums)
    return [np.array([to_host(sums.max(axis=1 - at)), to_host(squares.max(axis=1 - at)), largest[at]]) for at in (0, 1)]


def _products(slabs: list[Handle], rows: slice, columns: slice, backend: Backend) -> Array:
    total: Array = None
    for slab in (each for each in map(load_where_it_is, slabs) if each is not None):
        left, right = backend.to_device(slab[rows]), backend.to_device(slab[columns])
        if slab.dtype == np.int8:
            part = backend.recast(backend.add_byte_products(None, left, None if rows == columns else right), np.float32)
        else:
            part = backend.matmul(left, right.T).astype(np.float32, copy=False)
        total = part if total is None else operator.iadd(total, part)
    return total
