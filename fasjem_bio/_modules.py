"""Score the modules of a network in each cell."""

from __future__ import annotations

import pandas as pd
from anndata import AnnData

from .networks import Networks


def score_modules(
    adata: AnnData,
    net: Networks,
    modules: pd.DataFrame | None = None,
    *,
    layer: str | None = None,
    use_raw: bool = False,
    prefix: str = "module_",
    seed: int = 0,
) -> list[str]:
    """Add a column to ``obs`` for each module, with ``scanpy.tl.score_genes``, which expects log-normalised values.

    Parameters
    ----------
    adata
        The cells to score.
    net
        The networks.
    modules
        A table from :meth:`Networks.modules`; by default the modules of the consensus.
    layer, use_raw
        Read this layer, or ``adata.raw``, instead of ``adata.X``.
    prefix
        Starts the name of each column.
    seed
        Seeds the choice of control genes.

    Returns
    -------
    list of str
        The names of the new columns, ready for ``sc.pl.umap(adata, color=...)``.

    Examples
    --------
    >>> import scanpy as sc
    >>> import fasjem_bio as fb
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> net = fb.infer(adata, "bulk_labels", use_raw=True, groups=["Dendritic", "CD19+ B"])
    >>> fb.score_modules(adata, net, use_raw=True)[0]
    'module_0'
    """
    import scanpy as sc

    from .adapters import Selection
    from .adapters.matrix import Matrix

    matrix = Matrix.choose(adata, Selection(groupby="", layer=layer, use_raw=use_raw))
    # Scoring a stand-in leaves `adata` as it was if any module fails.
    stand_in = AnnData(matrix.values, var=pd.DataFrame(index=matrix.var_names))
    ids = net.gene_table()["id"]
    for module, members in (net.modules() if modules is None else modules).groupby("module")["gene"]:
        sc.tl.score_genes(stand_in, ids[members].tolist(), score_name=f"{prefix}{module}", random_state=seed)
    for name, scores in stand_in.obs.items():
        adata.obs[name] = scores.to_numpy()
    return list(stand_in.obs.columns)
