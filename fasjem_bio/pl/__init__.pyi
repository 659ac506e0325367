from ._checks import checks, precision, tuning, validation
from ._comparison import activity, comparison, pair
from ._graphs import differential, neighborhood, network, panel
from ._modules import enrichment, modules, preservation, regulators
from ._spatial import spatial
from ._summaries import heatmap, hubs, sharing, similarity
from ._trends import trends

__all__ = [
    "activity",
    "checks",
    "comparison",
    "differential",
    "enrichment",
    "heatmap",
    "hubs",
    "modules",
    "neighborhood",
    "network",
    "pair",
    "panel",
    "precision",
    "preservation",
    "regulators",
    "sharing",
    "similarity",
    "spatial",
    "trends",
    "tuning",
    "validation",
]
