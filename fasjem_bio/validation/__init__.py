"""Edges against known interactions."""

from .comparison import Comparison
from .tables import annotate, precision_curve, validate

__all__ = ["Comparison", "annotate", "precision_curve", "validate"]
