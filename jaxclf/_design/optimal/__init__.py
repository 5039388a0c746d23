"""Optimal trajectories of the constrained plant, which guide both ways to grow M."""
