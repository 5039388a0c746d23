"""Grow M from optimal trajectories."""
