"""Blocks of rows from any storage form."""
