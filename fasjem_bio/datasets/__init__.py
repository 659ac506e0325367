"""Simulated data with known networks."""

from ._simulate import counts, example_networks, random_graph_model, shared_graphs, true_edges

__all__ = ["counts", "example_networks", "random_graph_model", "shared_graphs", "true_edges"]
