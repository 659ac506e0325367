"""From an AnnData to groups of cells that the core can correlate."""

from .dataset import Dataset, open_dataset
from .selection import Selection, Transform

__all__ = ["Dataset", "Selection", "Transform", "open_dataset"]
