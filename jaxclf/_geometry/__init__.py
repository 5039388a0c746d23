"""Convex sets, enumeration, triangulation and small solvers."""
