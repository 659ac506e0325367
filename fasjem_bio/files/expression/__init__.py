"""Readers of expression data, one for each format."""
