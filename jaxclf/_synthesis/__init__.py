"""The convex program and its solvers."""
