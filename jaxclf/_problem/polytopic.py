"""The plant with polytopes for its sets, and its limits as rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.record import replace
from .._geometry.approximation import inner_polytope, outer_polytope
from .._geometry.linear import Halfspaces
from .._geometry.polytope import Polytope
from .._geometry.transforms import polytope_in_units
from .models import Models
from .system import System, stage_limits


class PolytopicSystem(System):
    """A centred system whose sets are all polytopes. It exists for the type checker."""

    state_set: Polytope  # pyright: ignore[reportIncompatibleVariableOverride]
    input_set: Polytope  # pyright: ignore[reportIncompatibleVariableOverride]
    joint_set: Polytope | None  # pyright: ignore[reportIncompatibleVariableOverride]
    disturbance: Polytope | None  # pyright: ignore[reportIncompatibleVariableOverride]


class InputLimits(NamedTuple):
    """The limits that involve the input: on_state x + on_input u <= bounds."""

    on_state: Float[np.ndarray, "m nx"]
    on_input: Float[np.ndarray, "m nu"]
    bounds: Float[np.ndarray, " m"]

    def room(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, "k m"]:
        """The bounds on on_input u at each state."""
        return self.bounds - x @ self.on_state.T


def polytopic(system: Any) -> PolytopicSystem:
    """A system whose invariant sets are also invariant for this one; itself, if it is polytopic."""
    sets = system.state_set, system.input_set, system.joint_set, system.disturbance
    if all(region is None or isinstance(region, Polytope) for region in sets):
        return system
    return replace(
        system,
        state_set=inner_polytope(system.state_set),
        input_set=inner_polytope(system.input_set),
        joint_set=system.joint_set and inner_polytope(system.joint_set),
        disturbance=system.disturbance and outer_polytope(system.disturbance),
    )


def limit_rows(system: PolytopicSystem) -> Halfspaces:
    """All the limits, on (x, u)."""
    return stage_limits(system, inner_polytope)


def input_limits(system: PolytopicSystem) -> InputLimits:
    rows, bounds = limit_rows(system)
    involved = rows[:, system.nx :].any(1)
    on_state, on_input = np.split(rows[involved], [system.nx], axis=1)
    return InputLimits(on_state, on_input, bounds[involved])


def feedback_limits(system: PolytopicSystem, gain: Float[np.ndarray, "nu nx"]) -> Halfspaces:
    """All the limits on x under u = gain x."""
    rows, bounds = limit_rows(system)
    return Halfspaces(rows[:, : system.nx] + rows[:, system.nx :] @ gain, bounds)


def rests_inside_limits(system: PolytopicSystem) -> bool:
    return bool((limit_rows(system).h > 0).all())


def _with_models_changed(
    system: PolytopicSystem, change: Callable[[Models], Models]
) -> PolytopicSystem:
    """The nominal model changes like the others."""
    nominal = change(Models(system.A, system.B, system.offset))
    given = system.internal
    if given is not None:
        given = given._replace(models=change(given.models))
    return replace(system, A=nominal.A, B=nominal.B, internal=given)


def hastened(system: PolytopicSystem, contraction: float) -> PolytopicSystem:
    """With no disturbance, a set contracts at λ exactly if it is invariant for (A, B) / λ."""

    def quicker(models: Models) -> Models:
        return Models(models.A / contraction, models.B / contraction, models.w)

    return _with_models_changed(system, quicker)


def coarsened(system: PolytopicSystem, stride: float) -> PolytopicSystem:
    """The plant that goes `stride` times as far along the same line.

    The true successor lies on the chord, so a set that it keeps invariant is invariant here too.
    """
    identity = np.eye(system.nx)

    def longer(models: Models) -> Models:
        A, B, w = models
        return Models(identity + stride * (A - identity), stride * B, stride * w)

    noise = system.disturbance and polytope_in_units(system.disturbance, 1 / stride)
    return replace(_with_models_changed(system, longer), disturbance=noise)
