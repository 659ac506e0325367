"""Edges against known interactions."""

from .tables import annotate, precision_curve, validate
from .validator import Validator

__all__ = ["Validator", "annotate", "precision_curve", "validate"]
