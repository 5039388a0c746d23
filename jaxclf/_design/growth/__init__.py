"""Grow the points of M along optimal trajectories, which under uncertainty are trees."""
