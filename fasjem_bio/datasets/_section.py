"""A simulated tissue section."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._utils.arguments import check_count, check_number
from .._utils.slices import spans

#: The genes in pairs, in the programme, with patterns of their own, and that mark each type.
_PAIRED, _PROGRAMME, _PATTERNED, _MARKERS = 20, 10, 30, 10
_SIDE, _CELLS_AT_ONCE = 1000, 1 << 14


def section(
    n_genes: int = 150,
    n_cells: int = 4000,
    *,
    n_groups: int = 3,
    pattern: float = 0.6,
    width: float = 60.0,
    spill: float = 0.15,
    seed: int = 0,
) -> AnnData:
    """Simulate counts of cells whose types are mixed on a square section, 1,000 units wide.

    The genes ``pair 0a`` and ``pair 0b`` are linked, as are nine more such pairs, and no others. Ten ``programme``
    genes follow one smooth pattern, thirty ``patterned`` genes each have their own, and each type has ten
    ``marker`` genes.

    Parameters
    ----------
    n_genes, n_cells, n_groups
        The size of the data.
    pattern
        The standard deviation of the patterns, in natural logarithms.
    width
        The distance over which a pattern changes.
    spill
        The mean share of a cell's markers that is from its nearest neighbour.
    seed
        Seeds everything.

    Returns
    -------
    AnnData
        With ``obs["cell_type"]`` and ``obsm["spatial"]``. The true pairs are in ``uns["simulated"]["pairs"]``.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> fb.datasets.section(n_cells=500).obsm["spatial"].shape
    (500, 2)
    """
    from scipy.spatial import cKDTree

    check_count("n_groups", n_groups)
    check_count("n_cells", n_cells, minimum=2)
    ends = np.cumsum([_PAIRED, _PROGRAMME, _PATTERNED, _MARKERS * n_groups]).tolist()
    check_count("n_genes", n_genes, minimum=ends[-1])
    check_number("pattern", pattern, allow_zero=True)
    check_number("width", width)
    check_number("spill", spill, allow_zero=True, below=1)
    rng, blocks = np.random.default_rng(seed), []
    places, types = rng.uniform(0, _SIDE, (n_cells, 2)), rng.integers(n_groups, size=n_cells)
    beside, marked = types[cKDTree(places).query(places, [2])[1][:, 0]], np.arange(n_groups).repeat(_MARKERS)
    fields = pattern * _smooth_fields(places, 1 + _PATTERNED, width, rng)
    field_of_gene = np.append(np.zeros(_PROGRAMME, int), 1 + np.arange(_PATTERNED))
    for rows in spans(n_cells, _CELLS_AT_ONCE):
        count = rows.stop - rows.start
        logs = rng.normal(0, 0.3, (count, n_genes))
        logs[:, : ends[0]] += rng.normal(0, 0.5, (count, _PAIRED // 2)).repeat(2, axis=1)
        logs[:, ends[0] : ends[2]] += fields[rows, field_of_gene]
        rates, share = np.exp(logs), rng.beta(1, 1 / spill - 1, (count, 1)) if spill else 0
        own, brought = (1 - share) * (types[rows, None] == marked), share * (beside[rows, None] == marked)
        rates[:, ends[2] : ends[3]] *= 4 * (own + brought + 0.005)
        blocks.append(sparse.csr_matrix(rng.poisson(rates * rng.lognormal(0, 0.3, (count, 1))), dtype=np.float32))
    genes = [
        *(f"pair {j // 2}{'ab'[j % 2]}" for j in range(_PAIRED)),
        *(f"programme {j}" for j in range(_PROGRAMME)),
        *(f"patterned {j}" for j in range(_PATTERNED)),
        *(f"marker {k + 1}.{j % _MARKERS}" for j, k in enumerate(marked)),
        *(f"G{j}" for j in range(n_genes - ends[-1])),
    ]
    truth = {
        "model": "Poisson counts with log-normal rates, smooth patterns and spill-over",
        "pairs": pd.DataFrame({"source": genes[:_PAIRED:2], "target": genes[1:_PAIRED:2]}),
    }
    labels = pd.Categorical.from_codes(types, [f"type {k + 1}" for k in range(n_groups)])
    obs, var = pd.DataFrame({"cell_type": labels}, [f"cell{i}" for i in range(n_cells)]), pd.DataFrame(index=genes)
    return AnnData(sparse.vstack(blocks, "csr"), obs=obs, var=var, obsm={"spatial": places}, uns={"simulated": truth})


def _smooth_fields(places: np.ndarray, count: int, width: float, rng: np.random.Generator) -> np.ndarray:
    """Give (places, count) independent Gaussian fields of unit variance, by blurring noise on a grid."""
    from scipy import ndimage

    step = max(width / 4, 1)
    sigma = 2**1.5  # In steps, so that the correlation falls by a factor of √e over four of them.
    margin = int(4 * sigma) + 1
    shape = (int(_SIDE / step) + 2 * margin,) * 2
    grids = (ndimage.gaussian_filter(rng.normal(0, 2 * np.pi**0.5 * sigma, shape), sigma) for _ in range(count))
    return np.column_stack([ndimage.map_coordinates(each, places.T / step + margin, order=1) for each in grids])
