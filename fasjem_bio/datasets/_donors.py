"""A simulated study of donors in several conditions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._utils.arguments import check_count, check_number
from ..results import Comparison
from ..tl._compare import compare

_GENES_PER_MODULE = 6


def donors(
    n_genes: int = 200,
    n_donors: Sequence[int] = (10, 10),
    *,
    n_cells: int = 100,
    n_groups: int = 2,
    n_changed: int = 10,
    change: float = 0.6,
    donor_spread: float = 0.2,
    paired: bool = False,
    seed: int = 0,
) -> AnnData:
    """Simulate counts from donors whose networks all differ a little, and in some pairs by condition.

    Half of the genes form modules of six. Of the others, `n_changed` pairs are linked in every condition but the first.

    Parameters
    ----------
    n_genes
        The number of genes.
    n_donors
        The number of donors in each condition: ``control``, ``treated``, ``treated 2`` and so on.
    n_cells
        The median number of a sample's cells in each group. Samples range from a third of it to three times as many.
    n_groups
        The number of cell types.
    n_changed, change
        The number of pairs that the condition links, and the correlation of their log rates.
    donor_spread
        How much a gene's link to its module varies between donors, as a standard deviation on Fisher's scale.
    paired
        Whether the conditions have the same donors.
    seed
        Seeds everything.

    Returns
    -------
    AnnData
        ``obs`` has ``cell_type``, ``condition``, ``donor`` and ``sample``. The changed pairs are the table
        ``uns["simulated"]["changes"]``.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> fb.datasets.donors(n_genes=60, n_donors=[3, 3], paired=True).obs[["donor", "sample"]].nunique().tolist()
    [3, 6]
    """
    check_count("n_changed", n_changed, minimum=0)
    check_count("n_genes, which needs four for each changed pair,", n_genes, minimum=max(4 * n_changed, 12))
    for name, count in (("n_cells", n_cells), ("n_groups", n_groups), *(("n_donors", each) for each in n_donors)):
        check_count(name, count)
    check_number("change", change, allow_zero=True, below=1)
    check_number("donor_spread", donor_spread, allow_zero=True)
    rng = np.random.default_rng(seed)
    module = np.arange(n_genes // 2 // _GENES_PER_MODULE * _GENES_PER_MODULE) // _GENES_PER_MODULE
    sources = n_genes - 2 * np.arange(n_changed, 0, -1)
    levels, links = rng.normal(1.2, 0.5, (n_groups, n_genes)), rng.uniform(0.6, 1.1, len(module))
    conditions = ["control", "treated", *(f"treated {number}" for number in range(2, len(n_donors)))][: len(n_donors)]

    blocks, labels = [], []
    for arm, size in enumerate(n_donors):
        for donor in np.arange(size) + (0 if paired else sum(n_donors[:arm])):
            own = np.random.default_rng([seed, int(donor)])
            loading, shift = np.tanh(own.normal(links, donor_spread)), own.normal(0, 0.2, n_genes)
            for k in range(n_groups):
                count = max(1, round(n_cells * 3 ** rng.uniform(-1, 1)))
                x, states = rng.standard_normal((count, n_genes)), rng.standard_normal((count, module.max() + 1))
                x[:, : len(module)] = loading * states[:, module] + np.sqrt(1 - loading**2) * x[:, : len(module)]
                if arm:
                    x[:, sources + 1] = change * x[:, sources] + np.sqrt(1 - change**2) * x[:, sources + 1]
                depth = 4 ** rng.uniform(-0.5, 0.5, (count, 1))
                blocks.append(
                    sparse.csr_matrix(rng.poisson(depth * np.exp(levels[k] + shift + 0.6 * x)), dtype=np.float32)
                )
                labels += [(f"type {k + 1}", conditions[arm], f"D{donor}", f"D{donor} {conditions[arm]}")] * count
    obs = pd.DataFrame(labels, [f"cell{i}" for i in range(len(labels))], ["cell_type", "condition", "donor", "sample"])
    genes = np.array([f"G{i}" for i in range(n_genes)], object)
    truth = {
        "model": "Poisson counts with log-normal rates, from donors whose modules vary",
        "changes": pd.DataFrame({"source": genes[sources], "target": genes[sources + 1]}),
    }
    var = pd.DataFrame(index=genes)
    return AnnData(sparse.vstack(blocks, "csr"), obs=obs.astype("category"), var=var, uns={"simulated": truth})


def example_comparison() -> Comparison:
    """Compare eight simulated donors with and without a treatment, to try out tables and plots.

    Returns
    -------
    Comparison
        Genes G0 to G59 in two groups. The treatment links G54 with G55, G56 with G57, and G58 with G59.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> fb.datasets.example_comparison().groups
    ['type 1', 'type 2']
    """
    adata = donors(60, [8, 8], n_changed=3, paired=True)
    return compare(adata, "cell_type", condition="condition", sample="sample", paired="donor", inplace=False)
