"""The convex program as a differentiable layer."""
