"""The tables that validation gives."""

from __future__ import annotations

from typing import Any

import pandas as pd
from anndata import AnnData

from ..db import GeneNames
from ..results import Networks
from .validator import Validator


def validate(
    net: Networks,
    reference: Any,
    *,
    adata: AnnData | None = None,
    hgnc: GeneNames | None = None,
    direct: bool = False,
    n_draws: int = 1000,
    seed: int = 0,
) -> pd.DataFrame:
    """Test whether the edges of each group, and the consensus, hold more known interactions than chance would.

    Only pairs of genes that the reference has are judged. Abundant genes are well studied, so each edge is set against
    random pairs of genes of like abundance.

    Parameters
    ----------
    net
        The networks.
    reference
        A reference from :mod:`fasjem_bio.db`, or anything that ``db.read`` takes; or a list or dict of those.
    adata
        The data behind `net`. With it, columns ``correlation_*`` score as many of the most correlated pairs.
    hgnc
        From ``db.hgnc()``, to match previous symbols, aliases and Ensembl ids of human genes.
    direct
        Whether to judge only the direct links.
    n_draws, seed
        The number of rewired networks in the degree-preserving null, and their seed. Zero draws skip it.

    Returns
    -------
    pandas.DataFrame
        A row for each ``reference`` and ``group``, the last being ``"consensus"``. The figure to report is
        ``enrichment``: how many times more known pairs the edges hold than random pairs would. Its 95% interval is
        ``enrichment_low`` to ``enrichment_high``, and its baseline ``correlation_enrichment``.

        Of ``n_edges``, ``n_testable`` can be judged and ``n_known`` are known, a ``precision``. ``expected`` and
        ``pvalue`` are those of random pairs, and the same with ``degree_`` those of rewired networks. ``coverage`` is
        the share of genes that the reference has.

        ``early_precision_ratio`` and ``auprc_ratio`` are for comparing long rankings, as from `n_edges`, and by custom
        take all pairs as equally likely. The second counts every pair that is no edge as unranked, so it stays near 1
        for few edges, however good.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[300, 300])
    >>> table = fb.validate(fb.infer(adata, "cell_type"), fb.datasets.true_edges(adata))
    >>> table["group"].tolist(), bool((table["enrichment"] > 5).all())
    (['A', 'B', 'consensus'], True)
    """
    return Validator(net, reference, adata=adata, hgnc=hgnc, direct=direct).table(n_draws, seed)


def precision_curve(
    net: Networks, reference: Any, *, adata: AnnData | None = None, hgnc: GeneNames | None = None, direct: bool = False
) -> pd.DataFrame:
    """Give the share of known pairs among the leading edges, at every rank.

    Parameters
    ----------
    net, reference, adata, hgnc, direct
        As in :func:`fasjem_bio.validate`.

    Returns
    -------
    pandas.DataFrame
        ``reference``, ``group``, ``method`` (``"fasjem"`` and, with `adata`, ``"correlation"``), ``rank`` among the
        testable edges, ``precision``, and by ``chance`` that of as many random pairs of like abundance.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[300, 300])
    >>> curve = fb.precision_curve(fb.infer(adata, "cell_type"), fb.datasets.true_edges(adata))
    >>> float(curve["precision"].iloc[0])
    1.0
    """
    return Validator(net, reference, adata=adata, hgnc=hgnc, direct=direct).curve()


def annotate(
    net: Networks, reference: Any, *, edges: pd.DataFrame | None = None, hgnc: GeneNames | None = None
) -> pd.DataFrame:
    """Say which references support each edge.

    Parameters
    ----------
    net, reference, hgnc
        As in :func:`fasjem_bio.validate`.
    edges
        A table of `net` to annotate, such as ``net.consensus()``; by default ``net.edges()``.

    Returns
    -------
    pandas.DataFrame
        A copy with the supporting ``references``, joined by semicolons, and a ``status``: ``"known"``, ``"new"``, or
        ``"not covered"`` if no reference has both genes.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[300, 300])
    >>> table = fb.annotate(fb.infer(adata, "cell_type"), {"planted": fb.datasets.true_edges(adata)})
    >>> table.loc[0, ["references", "status"]].tolist()
    ['planted', 'known']
    """
    return Validator(net, reference, hgnc=hgnc).annotate(net.edges() if edges is None else edges)
