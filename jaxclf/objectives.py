"""Objectives for `synthesize`. Any function from z to a convex cvxpy expression is one too."""

from ._synthesis.objectives import distance, frozen_domain, linear

__all__ = ["distance", "frozen_domain", "linear"]
