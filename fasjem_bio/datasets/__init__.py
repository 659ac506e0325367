"""Simulated data with known networks."""

from ._donors import donors, example_comparison
from ._simulate import counts, example_networks, random_graph_model, shared_graphs, true_edges

__all__ = [
    "counts",
    "donors",
    "example_comparison",
    "example_networks",
    "random_graph_model",
    "shared_graphs",
    "true_edges",
]
