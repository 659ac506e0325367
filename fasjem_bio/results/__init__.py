"""The results, their storage in AnnData, and their export."""

from .comparison import Comparison
from .result import Networks

__all__ = ["Comparison", "Networks"]
