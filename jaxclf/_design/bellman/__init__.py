"""Grow M by Bellman refinement."""
