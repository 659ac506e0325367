"""Fetch stored results from an AnnData."""

from __future__ import annotations

from anndata import AnnData

from .results import Comparison, Networks, comparison_storage, storage

__all__ = ["comparison", "networks"]


def networks(adata: AnnData, key: str = "fasjem") -> Networks:
    """Restore the result of :func:`fasjem_bio.infer`.

    Genes that were removed from `adata` since then are left out; the other edges keep their weights and tests.

    Parameters
    ----------
    adata
        An AnnData with a stored result, in memory or read from h5ad or zarr.
    key
        The `key_added` of that call.

    Returns
    -------
    Networks

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[300, 300])
    >>> net = fb.infer(adata, "cell_type")
    >>> len(fb.get.networks(adata[:, :20]).genes)
    20
    """
    return storage.restore(adata, key)


def comparison(adata: AnnData, key: str = "fasjem_comparison") -> Comparison:
    """Restore the result of :func:`fasjem_bio.compare`, as it was made, whatever became of the genes and cells since.

    Parameters
    ----------
    adata
        An AnnData with a stored comparison, in memory or read from h5ad or zarr.
    key
        The `key_added` of that call.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.donors(n_genes=60, n_donors=[4, 4])
    >>> change = fb.compare(adata, "cell_type", condition="condition", sample="sample")
    >>> fb.get.comparison(adata).levels
    ['treated']
    """
    return comparison_storage.restore(adata, key)


def networks_in(source: Networks | AnnData, key: str) -> Networks:
    """Take networks, or fetch those that an AnnData holds."""
    if not isinstance(source, Networks | AnnData):
        raise TypeError(f"Expected Networks or an AnnData that holds them, not a {type(source).__name__}.")
    return networks(source, key) if isinstance(source, AnnData) else source


def comparison_in(source: Comparison | AnnData) -> Comparison:
    """Take a comparison, or fetch the one that an AnnData holds."""
    if not isinstance(source, Comparison | AnnData):
        raise TypeError(f"Expected a Comparison or an AnnData that holds one, not a {type(source).__name__}.")
    return comparison(source) if isinstance(source, AnnData) else source
