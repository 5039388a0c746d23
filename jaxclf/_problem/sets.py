"""Check the sets that a user passes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._base import tolerances
from .._base.arguments import require_type
from .._base.record import is_traced
from .._geometry.convex_set import ConvexSet, on_host
from .._geometry.linear import is_axis_aligned
from .._geometry.polytope import Polytope, is_unlisted
from .._geometry.transforms import with_fresh_polytopes


def _cube(interval: Polytope, dimension: int) -> Polytope:
    if is_traced(interval):
        rows = jnp.kron(interval.H, jnp.eye(dimension))
        return Polytope(rows, jnp.repeat(interval.h, dimension))
    lower = max((-interval.h)[interval.H[:, 0] < 0], default=-np.inf)
    upper = min(interval.h[interval.H[:, 0] > 0], default=np.inf)
    return interval if interval.is_empty else Polytope.box([lower] * dimension, upper)


def checked_set(
    region: Any, name: str, dimension: int, what: str, repeat_scalar: bool = True
) -> ConvexSet:
    """A non-empty set of this dimension. With `repeat_scalar`, an interval becomes a cube."""
    require_type(region, name, ConvexSet, "use jaxclf.Polytope.box(lower, upper), for example")
    region = with_fresh_polytopes(region)
    if isinstance(region, Polytope) and region.dimension == 1 < dimension and repeat_scalar:
        region = _cube(region, dimension)
    fits = region.dimension == dimension
    if isinstance(region, Polytope) and fits and not is_traced(region) and region.is_empty:
        raise ValueError(f"{name} is empty; check its inequalities.")
    if region.dimension != dimension:
        raise ValueError(
            f"{name} has dimension {region.dimension}, but the plant has {dimension} {what}; "
            "give it one coordinate for each."
        )
    return region


def checked_disturbance(disturbance: Any, nx: int) -> ConvexSet:
    disturbance = checked_set(disturbance, "disturbance", nx, "states", False)
    if is_traced(disturbance):
        return disturbance
    if isinstance(disturbance, Polytope) and not disturbance.is_bounded:
        raise ValueError("disturbance is unbounded; give it finite bounds.")
    if (
        isinstance(disturbance, Polytope)
        and is_unlisted(disturbance)
        and not is_axis_aligned(disturbance.H)
    ):
        raise ValueError(
            f"disturbance has {nx} dimensions, too many to find its vertices; build it with "
            "Polytope.box or Polytope.from_vertices."
        )
    if on_host(disturbance.excess, np.zeros(nx)) > tolerances.INCIDENCE:
        raise ValueError("disturbance does not contain the origin; widen it so that it holds 0.")
    return disturbance
