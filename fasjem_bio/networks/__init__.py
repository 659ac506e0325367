"""The result, its storage in AnnData, and its export."""

from .result import Networks

__all__ = ["Networks"]
