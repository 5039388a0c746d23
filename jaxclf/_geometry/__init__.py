"""Convex sets, enumeration, triangulation and all tolerances."""
