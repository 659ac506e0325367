"""Numba kernels that build a sparse symmetric graph, and walk the paths of two steps in its sorted CSR arrays."""

from __future__ import annotations

import math

import numpy as np

from .compiling import inner, kernel

_LARGEST = 0.999


@kernel
def path_strengths(links: np.ndarray, partners: np.ndarray, pointers: np.ndarray, start: int, out: np.ndarray) -> int:
    """Sum the products along all paths from a run of genes to each later gene, and list the sizes that are not zero.

    The run begins at `start`, and `out` has a row of room for each of its genes. Gives the length of the list.
    """
    listed, sums, count = out.ravel(), np.zeros(out.shape[1]), 0
    for gene in range(start, start + len(out)):
        for step in range(pointers[gene], pointers[gene + 1]):
            middle = partners[step]
            for onward in range(pointers[middle + 1] - 1, pointers[middle] - 1, -1):
                if partners[onward] <= gene:
                    break
                sums[np.uintp(partners[onward])] += links[step] * links[onward]
        later = sums[gene + 1 :]
        for end in range(len(later)):
            listed[count] = abs(later[end])
            count += later[end] != 0
            later[end] = 0
    return count


@kernel
def own_support(
    links: np.ndarray,
    partners: np.ndarray,
    pointers: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    own: np.ndarray,
    threshold: float,
    dof: float,
) -> np.ndarray:
    """Sum the paths between the genes of each pair, after whitening the two genes by their own correlation."""
    support, row, held = np.zeros(len(first)), np.zeros(len(pointers) - 1), 0
    least = math.sqrt(-math.expm1(-threshold * threshold / dof))
    for pair in range(len(first)):
        if pair == 0 or first[pair] != held:  # Pairs come sorted, so a gene's row is laid out once.
            for step in range(pointers[held], pointers[held + 1]):
                row[partners[step]] = 0
            held = first[pair]
            for step in range(pointers[held], pointers[held + 1]):
                row[partners[step]] = links[step]
        together, against = 0.5 / math.sqrt(1 + _LARGEST * own[pair]), 0.5 / math.sqrt(1 - _LARGEST * own[pair])
        for step in range(pointers[second[pair]], pointers[second[pair] + 1]):
            link = row[np.uintp(partners[step])]
            if link != 0:
                common, apart = (link + links[step]) * together, (link - links[step]) * against
                one, other = common + apart, common - apart
                if min(abs(one), abs(other)) > least:
                    support[pair] += _excess(one, threshold, dof) * _excess(other, threshold, dof)
    return np.abs(support)


@inner
def _excess(correlation: float, threshold: float, dof: float) -> float:
    z = math.sqrt(-dof * math.log1p(-(min(abs(correlation), _LARGEST) ** 2)))
    return math.copysign(max(z - threshold, 0.0), correlation)


@kernel
def best_partners(scores: np.ndarray, kept: np.ndarray, partners: np.ndarray) -> None:
    """Keep each gene's highest condensed scores in falling order, with their partners. `kept` starts at the least."""
    start, bar = 0, kept[:, -1].copy()
    for i in range(len(kept)):
        row, bars = scores[start:], bar[i + 1 :]
        for j in range(len(bars)):
            score = row[j]
            if score <= bar[i] and score <= bars[j]:
                continue
            for gene, other in ((i, i + 1 + j), (i + 1 + j, i)):
                if score > bar[gene]:
                    at = kept.shape[1] - 1
                    while at > 0 and kept[gene, at - 1] < score:
                        kept[gene, at], partners[gene, at] = kept[gene, at - 1], partners[gene, at - 1]
                        at -= 1
                    kept[gene, at], partners[gene, at] = score, other
                    bar[gene] = kept[gene, -1]
        start += len(bars)
