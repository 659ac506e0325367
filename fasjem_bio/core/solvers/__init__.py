"""The entry-wise FASJEM problem."""

from .exact import entry_levels, solve, solve_rows

__all__ = ["entry_levels", "solve", "solve_rows"]
