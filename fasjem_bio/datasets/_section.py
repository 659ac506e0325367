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
_SIDE, _WAVES, _CELLS_AT_ONCE = 1000, 100, 1 << 14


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
        The mean share of its nearest neighbour's markers that a cell is given.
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
    waves, phases = rng.normal(0, 1 / width, (2, _WAVES)), rng.uniform(0, 2 * np.pi, _WAVES)
    mixing = rng.normal(0, pattern * (2 / _WAVES) ** 0.5, (_WAVES, 1 + _PATTERNED))
    mixing = mixing[:, np.append(np.zeros(_PROGRAMME, int), 1 + np.arange(_PATTERNED))]
    for rows in spans(n_cells, _CELLS_AT_ONCE):
        count = rows.stop - rows.start
        logs = rng.normal(0, 0.3, (count, n_genes))
        logs[:, : ends[0]] += rng.normal(0, 0.5, (count, _PAIRED // 2)).repeat(2, axis=1)
        logs[:, ends[0] : ends[2]] += np.cos(places[rows] @ waves + phases) @ mixing
        rates, brought = np.exp(logs), rng.exponential(spill, (count, 1)) * (beside[rows, None] == marked)
        rates[:, ends[2] : ends[3]] *= 4 * ((types[rows, None] == marked) + brought + 0.005)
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
