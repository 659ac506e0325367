"""Cells that have a place in a tissue section."""
