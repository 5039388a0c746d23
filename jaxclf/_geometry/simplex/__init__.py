"""The dual simplex method in JAX, for the lower convex hull of points at one state."""
