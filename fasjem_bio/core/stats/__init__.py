"""Tests of edges and of their differences, and the checks that they hold."""
