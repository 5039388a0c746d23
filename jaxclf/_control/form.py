"""The interface of whatever can be run: a controller of either form, or a tracker.

Each kind registers its own functions. Nothing else asks which kind it holds.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import tolerances
from .._base.arguments import require_type
from .._base.arrays import Numeric
from .._base.record import Record, is_traced, replace, to_host
from .._geometry.polytope import Polytope
from .._geometry.transforms import with_fresh_polytopes
from .._problem.problem import checked_cost
from .._problem.system import System
from .controller import Controller, require_single, require_usable
from .outside import InputRoom, towards
from .report import Report

# A gauge is 1 on the boundary. Below this, no margin for rounding depends on it.
NEAR_BOUNDARY = 1 - 2 * tolerances.CLEARANCE


class Action(NamedTuple):
    input: Float[Array, " nu"]
    # At most 1 in the domain.
    gauge: Float[Array, ""]
    # What speeds up the next step of a closed loop. It does not change that step's input.
    hint: Any = None


class Law(Record):
    """The tables of an explicit feedback, as JAX arrays of one precision."""

    room: InputRoom
    # False if the controller has no solution, or its set-point was replaced.
    sound: Bool[Array, ""]

    @abc.abstractmethod
    def __call__(self, x: Float[Array, " nx"], hint: Any = None) -> Action: ...

    def first_hint(self, x: Float[Array, " nx"]) -> Any:
        return None

    def applied(self, x: Array, gauge: Array, u: Array, scaled: Array) -> Float[Array, " nu"]:
        """The input to apply. Outside the domain, u is the boundary's and `scaled` its multiple."""
        outside = gauge > 1 + tolerances.boundary(x.dtype)
        u = jnp.where(outside, towards(self.room, x, u, scaled), u)
        # This removes rounding only, so the derivative passes through.
        u -= jax.lax.stop_gradient(u - jnp.clip(u, *self.room.bounds))
        return self.unless_nan(x, u)

    def unless_nan(self, x: Float[Array, " nx"], result: Array) -> Array:
        """A maximum on the way may have passed over NaN."""
        return jnp.where(self.sound & ~jnp.isnan(x).any(), result, jnp.nan)


def without_overflow(x: Float[Array, " nx"]) -> Float[Array, " nx"]:
    """A state whose products with the tables are finite. NaN stays."""
    limit = float(jnp.finfo(x.dtype).max) ** 0.5
    return jnp.where(jnp.abs(x) > limit, jnp.sign(x) * limit, x)


class Plane(NamedTuple):
    """slope y + offset, for y = A x + B u of one model. The worst disturbance is in the offset."""

    model: Int[Array, ""]
    slope: Float[Array, " nx"]
    offset: Float[Array, ""]


# Finds such a plane for a state and an input.
WorstPlane = Callable[[Array, Array], Plane]


def few_corners(system: System) -> Float[Numeric, "corners nx"] | None:
    """The disturbance's, or the origin if there is none. None if they are too many to try each."""
    noise = system.disturbance
    if noise is None:
        return np.zeros((1, system.nx))
    corners = noise.internal.vertices if isinstance(noise, Polytope) else None
    return corners if corners is not None and len(corners) <= tolerances.MAX_CORNERS else None


@functools.singledispatch
def law_of(controller: Controller, dtype: Any) -> Law:
    raise NotImplementedError


@functools.singledispatch
def worst_wall(controller: Controller, dtype: Any) -> WorstPlane:
    """It gives the largest gauge of a successor, if that is above `NEAR_BOUNDARY`."""
    raise NotImplementedError


@functools.singledispatch
def worst_piece(controller: Controller, dtype: Any) -> WorstPlane:
    """It gives the largest M of a successor, if all are in the domain."""
    raise NotImplementedError


@functools.singledispatch
def check(controller: Controller, index: bool) -> Report:
    """Verify a controller on the host; with `index`, the tables of `indexed` too."""
    raise NotImplementedError


@functools.singledispatch
def miss(controller: Controller, states: Float[np.ndarray, "k nx"]) -> float:
    """On the host: the most by which a state is outside the domain, as a share of its size."""
    raise NotImplementedError


@functools.singledispatch
def indexed(controller: Controller) -> Controller:
    """The controller with the tables that only the host can build."""
    raise NotImplementedError


@functools.singledispatch
def without_padding(controller: Controller) -> Controller:
    raise NotImplementedError


@functools.singledispatch
def padded_alike(first: Controller, others: list[Any]) -> list[Any]:
    """All of them, with tables of one shape."""
    raise NotImplementedError


def drawing_passes(nx: int, dtype: Any) -> int:
    """A sliver can be thin in all directions but one. In float64 none is thin enough to matter."""
    return 0 if dtype == np.float64 else nx - 1


def host_controller(controller: Controller) -> Controller:
    require_type(controller, "controller", Controller, "design or load returns one")
    if is_traced(controller):
        raise ValueError("controller is traced, but this runs on the host; call it outside jit.")
    require_single(controller)
    controller = with_fresh_polytopes(to_host(controller))
    controller = without_padding(controller)
    return replace(controller, cost=checked_cost(controller.cost, controller.system))


def usable_controller(controller: Controller) -> Controller:
    """For whatever builds on a controller without verifying it."""
    controller = host_controller(controller)
    require_usable(controller)
    return controller
