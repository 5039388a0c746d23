"""The plant with polytopes for its sets, and its limits as rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.record import replace
from .._geometry.approximation import inner_polytope, outer_polytope
from .._geometry.polytope import Polytope
from .scaling import centred
from .system import System, stage_limits


class InputLimits(NamedTuple):
    """The limits that involve the input: on_state x + on_input u <= bounds."""

    on_state: Float[np.ndarray, "m nx"]
    on_input: Float[np.ndarray, "m nu"]
    bounds: Float[np.ndarray, " m"]

    def room(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, "k m"]:
        """The bounds on on_input u at each state."""
        return self.bounds - x @ self.on_state.T


class PolytopicSystem(System):
    """A system whose sets are all bounded polytopes. It exists for the type checker."""

    state_set: Polytope  # pyright: ignore[reportIncompatibleVariableOverride]
    input_set: Polytope  # pyright: ignore[reportIncompatibleVariableOverride]
    joint_set: Polytope | None  # pyright: ignore[reportIncompatibleVariableOverride]


def polytopic(system: System) -> PolytopicSystem:
    """A polytopic system whose invariant sets are also invariant for this bounded one."""
    return replace(  # pyright: ignore[reportReturnType]
        system,
        state_set=inner_polytope(system.state_set),
        input_set=inner_polytope(system.input_set),
        joint_set=system.joint_set and inner_polytope(system.joint_set),
        disturbance=system.disturbance and outer_polytope(system.disturbance),
    )


def input_limits(system: PolytopicSystem) -> InputLimits:
    rows, bounds = stage_limits(system, inner_polytope)
    involved = rows[:, system.nx :].any(1)
    on_state, on_input = np.split(rows[involved], [system.nx], axis=1)
    return InputLimits(on_state, on_input, bounds[involved])


def feedback_limits(
    system: PolytopicSystem, gain: Float[np.ndarray, "nu nx"]
) -> tuple[Float[np.ndarray, "m nx"], Float[np.ndarray, " m"]]:
    """All the limits under u = gain x, as rows x <= bounds."""
    rows, bounds = stage_limits(system, inner_polytope)
    return rows[:, : system.nx] + rows[:, system.nx :] @ gain, bounds


def rests_inside_limits(system: System) -> bool:
    return bool((stage_limits(centred(system), inner_polytope)[1] > 0).all())
