"""The paper's convex program, row generation and objectives."""
