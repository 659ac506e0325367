"""The tables that validation gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.messages import check_count
from ..db import GeneNames, Reference, read
from ..networks import Networks
from .correlation import most_correlated
from .matching import Universe, match
from .statistics import against_rewired, against_uniform, running_precision

_BASELINE_COLUMNS = ("n_known", "precision", "enrichment", "early_precision_ratio", "auprc_ratio")


def validate(
    net: Networks,
    reference: Any,
    *,
    adata: AnnData | None = None,
    hgnc: GeneNames | None = None,
    n_draws: int = 1000,
    seed: int = 0,
) -> pd.DataFrame:
    """Test whether the edges of each group, and the consensus, hold more known interactions than chance would.

    Only pairs of genes that the reference has are judged.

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
    n_draws, seed
        The number of rewired networks in the degree-preserving null, and their seed. Zero draws skip it.

    Returns
    -------
    pandas.DataFrame
        A row for each ``reference`` and ``group``, the last being ``"consensus"``. Of ``n_edges``, ``n_testable`` can
        be judged and ``n_known`` are known, a ``precision``. ``expected``, ``enrichment`` and ``pvalue`` compare with
        random pairs, and the same with ``degree_`` with rewired networks. ``early_precision_ratio`` and
        ``auprc_ratio`` score the ranking, 1 being chance. ``coverage`` is the share of genes that the reference has.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[300, 300])
    >>> table = fb.validate(fb.infer(adata, "cell_type"), fb.datasets.true_edges(adata))
    >>> table["group"].tolist(), bool((table["enrichment"] > 5).all())
    (['A', 'B', 'consensus'], True)
    """
    check_count("n_draws", n_draws, minimum=0)
    universes, networks = _universes(net, reference, hgnc), _ranked_edges(net)
    baselines = _baselines(adata, net, networks)
    rows = []
    for name, universe in universes.items():
        for group, edges in networks.items():
            ranked = universe.testable(edges)
            row = {"reference": name, "group": group, "n_edges": len(edges), **against_uniform(ranked, universe)}
            if n_draws:
                row |= against_rewired(ranked, universe, n_draws, seed)
            if baselines:
                scores = against_uniform(universe.testable(baselines[group]), universe)
                row |= {f"correlation_{column}": scores[column] for column in _BASELINE_COLUMNS}
            rows.append({**row, "coverage": (universe.numbers >= 0).mean()})
    return pd.DataFrame(rows)


def precision_curve(
    net: Networks, reference: Any, *, adata: AnnData | None = None, hgnc: GeneNames | None = None
) -> pd.DataFrame:
    """Give the share of known pairs among the strongest edges, at every rank.

    Parameters
    ----------
    net, reference, adata, hgnc
        As in :func:`fasjem_bio.validate`.

    Returns
    -------
    pandas.DataFrame
        ``reference``, ``group``, ``method`` (``"fasjem"`` and, with `adata`, ``"correlation"``), ``rank`` among the
        testable edges, ``precision``, and the precision of ``chance``.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[300, 300])
    >>> curve = fb.precision_curve(fb.infer(adata, "cell_type"), fb.datasets.true_edges(adata))
    >>> float(curve["precision"].iloc[0])
    1.0
    """
    universes, networks = _universes(net, reference, hgnc), _ranked_edges(net)
    methods = {"fasjem": networks, "correlation": _baselines(adata, net, networks)}
    curves = []
    for name, universe in universes.items():
        for method, tables in methods.items():
            for group, edges in tables.items():
                precision = running_precision(np.isin(universe.testable(edges), universe.known))
                columns = {"rank": np.arange(1, len(precision) + 1), "precision": precision, "chance": universe.density}
                curves.append(pd.DataFrame({"reference": name, "group": group, "method": method, **columns}))
    return pd.concat(curves, ignore_index=True)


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
    universes = _universes(net, reference, hgnc)
    edges = net.edges() if edges is None else edges
    support, covered = np.full(len(edges), "", object), np.zeros(len(edges), bool)
    for name, universe in universes.items():
        positions = universe.positions(edges)
        covered |= positions >= 0
        known = np.isin(positions, universe.known)
        support[known] = [f"{others};{name}" if others else name for others in support[known]]
    status = np.select([support != "", covered], ["known", "new"], "not covered").astype(object)
    return edges.assign(references=support, status=status)


def as_references(reference: Any) -> list[Reference]:
    """Read one reference or several, and give them distinct names."""
    if isinstance(reference, Mapping):
        named = list(reference.items())
    else:
        named = [(None, each) for each in (reference if isinstance(reference, list | tuple) else [reference])]
    if not named:
        raise ValueError("There is no reference to compare with. Give at least one.")
    references: dict[str, Reference] = {}
    for label, source in named:
        each = source if isinstance(source, Reference) else read(source)
        name = each.name if label is None else str(label)
        while name in references:
            name = f"{name} ({len(references) + 1})"
        references[name] = replace(each, name=name)
    return list(references.values())


def _universes(net: Networks, reference: Any, hgnc: GeneNames | None) -> dict[str, Universe]:
    if not isinstance(net, Networks):
        raise TypeError(f"Expected Networks, not a {type(net).__name__}. For an AnnData use fb.get.networks(adata).")
    if not isinstance(hgnc, GeneNames | None):
        raise TypeError(f"hgnc must come from fb.db.hgnc(), not be a {type(hgnc).__name__}.")
    return {each.name: match(net.gene_table(), each, hgnc) for each in as_references(reference)}


def _ranked_edges(net: Networks) -> dict[str, pd.DataFrame]:
    label = "consensus"
    while label in net.groups:
        label += " of all"
    return {**{group: net.edges(group) for group in net.groups}, label: net.consensus()}


def _baselines(adata: AnnData | None, net: Networks, networks: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    if adata is None:
        return {}
    return dict(zip(networks, most_correlated(adata, net, [len(edges) for edges in networks.values()]), strict=True))
