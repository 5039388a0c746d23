"""The interface of whatever can be run: a controller of either form, or a tracker.

Each kind registers its own functions. Nothing else asks which kind it holds.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import tolerances
from .._base.arguments import require_type
from .._base.arrays import Numeric
from .._base.record import Record, replace, require_concrete, to_host
from .._geometry.transforms import with_fresh_polytopes
from .._problem.equilibrium import Equilibrium
from .._problem.problem import checked_cost
from .._problem.system import System
from .controller import Controller, Feedback, require_single, require_usable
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


class Signals(NamedTuple):
    """What a feedback reads beside the state: a reference for y = output x, and a load."""

    output: Float[Numeric, "nr nx"]
    load: Float[Numeric, "nx nd"]

    @property
    def sizes(self) -> dict[str, int]:
        return {"r": len(self.output), "d": self.load.shape[1]}


class Runnable(Protocol):
    """A feedback in a closed loop, in one precision. `signal` joins this step's r and d."""

    def act(self, x: Array, signal: Any, hint: Any) -> Action: ...

    def first_hint(self, x: Array, signal: Any) -> Any: ...

    def rest(self, system: System, signal: Any) -> Equilibrium:
        """Where it steers to."""
        ...


class Law(Record):
    """The tables of an explicit feedback, as JAX arrays of one precision."""

    room: InputRoom
    # False if the controller has no solution, or its set-point was replaced.
    sound: Bool[Array, ""]

    @abc.abstractmethod
    def __call__(self, x: Float[Array, " nx"], hint: Any = None) -> Action: ...

    def act(self, x: Array, signal: None, hint: Any) -> Action:
        return self(x, hint)

    def first_hint(self, x: Float[Array, " nx"], signal: None = None) -> Any:
        return None

    def rest(self, system: System, signal: None) -> Equilibrium:
        return Equilibrium(system.setpoint, system.setpoint_input)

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
    """slope (x, u) + offset: a wall, or a piece of M, at the successor under one case."""

    slope: Float[Array, " nx+nu"]
    offset: Float[Array, ""]
    # If M has a quadratic, the plane is a tangent, and this is half the piece's Hessian.
    bend: Float[Array, "nx+nu nx+nu"] | None = None


# Finds such a plane for a state and an input.
WorstPlane = Callable[[Array, Array], Plane]


class WorstPlanes(NamedTuple):
    # It gives the largest gauge of a successor, if that is above `NEAR_BOUNDARY`.
    wall: WorstPlane
    # It gives the largest M of a successor, if all are in the domain.
    piece: WorstPlane


@functools.singledispatch
def law_of(feedback: Feedback, dtype: Any) -> Runnable:
    raise NotImplementedError


@functools.singledispatch
def signals_of(policy: Any, nx: int) -> Signals:
    """A controller, a plant and a user's own function read none."""
    return Signals(np.zeros((0, nx)), np.zeros((nx, 0)))


@functools.singledispatch
def worst_planes(controller: Controller, dtype: Any) -> WorstPlanes:
    raise NotImplementedError


@functools.singledispatch
def check(feedback: Any, index: bool) -> Report:
    """Verify it on the host; with `index`, the tables of `indexed` too."""
    raise NotImplementedError


@functools.singledispatch
def miss(controller: Controller, states: Float[np.ndarray, "k nx"]) -> float:
    """On the host: the most by which a state is outside the domain, as a share of its size."""
    raise NotImplementedError


@functools.singledispatch
def indexed(feedback: Any) -> Any:
    """With any tables that only the host can build."""
    return feedback


@functools.singledispatch
def without_padding(controller: Controller) -> Controller:
    """Padding may stay where it is harmless."""
    return controller


@functools.singledispatch
def padded_alike(first: Controller, others: list[Any]) -> list[Any]:
    """All of them, with tables of one shape."""
    raise NotImplementedError


def drawing_passes(nx: int, dtype: Any) -> int:
    """A sliver can be thin in all directions but one. In float64 none is thin enough to matter."""
    return 0 if dtype == np.float64 else nx - 1


def host_controller(controller: Controller) -> Controller:
    require_type(controller, "controller", Controller, "design or load returns one")
    require_concrete(controller, "controller")
    require_single(controller)
    controller = with_fresh_polytopes(to_host(controller))
    controller = without_padding(controller)
    return replace(controller, cost=checked_cost(controller.cost, controller.system))


@functools.singledispatch
def hosted(feedback: Any) -> Any:
    """As the host needs it: one, concrete, in float64, and without padding."""
    return host_controller(feedback)


@functools.singledispatch
def require_runnable(feedback: Any) -> None:
    """Raise for one that is known not to act as it was designed to."""


require_runnable.register(Controller, require_usable)


def usable_controller(controller: Controller) -> Controller:
    """For whatever builds on a controller without verifying it."""
    controller = host_controller(controller)
    require_usable(controller)
    return controller
