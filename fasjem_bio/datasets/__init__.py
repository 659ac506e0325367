"""Simulated data with known networks, and two public sets of real cells."""

from ._donors import donors, example_comparison
from ._public import kang, pbmc3k
from ._section import section
from ._simulate import counts, example_networks, random_graph_model, shared_graphs, true_edges

__all__ = [
    "counts",
    "donors",
    "example_comparison",
    "example_networks",
    "kang",
    "pbmc3k",
    "random_graph_model",
    "section",
    "shared_graphs",
    "true_edges",
]
