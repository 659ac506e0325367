"""Edges against known interactions."""

from .tables import annotate, precision_curve, validate

__all__ = ["annotate", "precision_curve", "validate"]
