"""The input outside the domain: the boundary's, scaled outwards as far as the limits allow.

Nothing is proven there. But a linear law continues as itself, so the state comes home wherever
saturated linear feedback brings it home.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import Numeric, namespace
from .._base.record import is_traced
from .._geometry.halfspaces import Halfspaces, axis_bounds
from .._geometry.polytope import Polytope
from .._problem.system import System, limit_rows, limit_selectors


class InputRoom(NamedTuple):
    """The limits that involve the input. Rows are on (x, u)."""

    bounds: Float[Numeric, "2 nu"]
    flat: Halfspaces
    # Those of polytopes inside the curved limits.
    curved: Halfspaces


def input_bounds(system: System, dtype: Any) -> Float[Numeric, "2 nu"]:
    """The bounds that `input_set` puts on single inputs, safe to round to this precision."""
    limits = system.input_set
    if not isinstance(limits, Polytope):
        return np.outer([-np.inf, np.inf], np.ones(system.nu))
    xp = namespace(limits)
    bounds = limits.h
    if dtype != np.float64:
        bounds = bounds - float(np.finfo(dtype).eps) * xp.abs(bounds)
    return axis_bounds(limits.H, bounds)


def curved_rows(system: System) -> Halfspaces:
    """Only the host can find them. If traced, a row that nothing meets stands in."""
    curved = [each for each in limit_selectors(system)[1:] if not isinstance(each.region, Polytope)]
    if curved and is_traced(system):
        return Halfspaces(np.zeros((1, system.nx + system.nu)), -np.ones(1))
    return limit_rows(system, chosen=curved)


def input_room(system: System, curved: Halfspaces, dtype: Any) -> InputRoom:
    flat = [limit for limit in limit_selectors(system)[1:] if isinstance(limit.region, Polytope)]
    if system.nu == 1:
        # The bounds say all about an interval.
        flat = [limit for limit in flat if limit.name != "input_set"]
    return InputRoom(input_bounds(system, dtype), limit_rows(system, chosen=flat), curved)


def _slack(limits: Halfspaces, x: Array, u: Array) -> Float[Array, " m"]:
    return limits.h - jnp.sum(limits.H * jnp.concatenate([x, u]), axis=1)


def _share_within(limits: Halfspaces, x: Array, u: Array, step: Array) -> Float[Array, ""]:
    """How much of the step u can take before it meets a row, or passes one by more than it does."""
    slack = jnp.maximum(_slack(limits, x, u), 0)
    rates = jnp.sum(limits.H[:, len(x) :] * step, axis=1)
    stops = rates > slack
    return jnp.min(jnp.where(stops, slack / jnp.where(stops, rates, 1), 1), initial=1.0)


def towards(
    room: InputRoom, x: Float[Array, " nx"], u: Float[Array, " nu"], wanted: Float[Array, " nu"]
) -> Float[Array, " nu"]:
    """From an input within the limits to the wanted one: clipped, and stopped by any other row."""
    u = jnp.clip(u, *room.bounds)
    step = jnp.clip(wanted, *room.bounds) - u
    share = _share_within(room.flat, x, u, step)
    # Only from inside the polytope is the way known to stay in the curved set.
    is_inside = (_slack(room.curved, x, u) >= 0).all()
    share = jnp.minimum(share, is_inside * _share_within(room.curved, x, u, step))
    return u + share * step
