"""Communities of genes."""

from __future__ import annotations

import networkx as nx
import pandas as pd


def find_modules(pairs: pd.DataFrame, min_size: int, resolution: float, seed: int) -> pd.DataFrame:
    """Cluster the positive edges; genes that oppose each other would cancel in a module's score."""
    positive = pairs.loc[pairs["weight"] > 0, ["source", "target", "weight"]]
    graph = nx.Graph()
    # Sorting by name makes the seeded search independent of the order of the genes.
    graph.add_weighted_edges_from(
        sorted((*sorted(genes), weight) for *genes, weight in positive.itertuples(index=False))
    )
    communities = nx.community.louvain_communities(graph, resolution=resolution, seed=seed) if len(graph) else []
    large = sorted(
        (sorted(each) for each in communities if len(each) >= min_size), key=lambda genes: (-len(genes), genes)
    )
    rows = [
        (gene, number, strength)
        for number, genes in enumerate(large)
        for gene, strength in graph.subgraph(genes).degree(weight="weight")
    ]
    table = pd.DataFrame(rows, columns=["gene", "module", "strength"]).astype({"module": int, "strength": float})
    table = table.sort_values(["module", "strength", "gene"], ascending=[True, False, True], ignore_index=True)
    return table.assign(
        name=table.groupby("module")["gene"].transform(lambda genes: "/".join(genes[:3])).astype(object)
    )
