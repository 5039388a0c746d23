"""Grow the points of the vertex form, with no hull."""
