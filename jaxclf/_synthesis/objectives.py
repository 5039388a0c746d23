"""The paper's design objectives σ(z)."""

from typing import Any

import numpy as np

from .._base.arguments import as_square, as_vector
from .._base.record import to_host
from .._templates.template import Template
from .goals import Objective


def linear(c: Any) -> Objective:
    """Minimise cᵀ z. Negative weights enlarge the epigraph: they widen the domain and lower M."""
    weights = as_vector(c, "c")
    return lambda z: as_vector(weights, "c", z.size) @ z


def frozen_domain(template: Template, z1: Any = None, c: Any = None) -> Objective:
    """Fix the walls at `z1` and minimise cᵀ z₂. The defaults are the template's z₁ and c = -1."""
    walls = template.walls
    own = to_host(template).z
    z1 = as_vector(own[:walls] if z1 is None else z1, "z1", walls)
    weights = as_vector(-np.ones(len(own) - walls) if c is None else c, "c", len(own) - walls)
    size = np.abs(own[:walls]) + np.abs(z1) + np.finfo(float).tiny
    return lambda z: (weights @ z[walls:], [z[:walls] / size == z1 / size])


def distance(zeta: Any, W: Any = None) -> Objective:
    """Minimise ‖W (z - ζ)‖∞ for ζ from `outer_bound`. `W` is a matrix or its diagonal."""
    zeta = as_vector(zeta, "zeta")
    weight = as_square(np.ones(len(zeta)) if W is None else W, "W")
    if len(weight) != len(zeta):
        raise ValueError(f"W has {len(weight)} rows, but zeta has {len(zeta)} entries; match them.")

    def objective(z: Any) -> Any:
        import cvxpy as cp

        return cp.norm(weight @ (z - as_vector(zeta, "zeta", z.size)), "inf")

    return objective
