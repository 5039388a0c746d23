"""Units and origins, and a system in other ones."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Numeric, Tree, namespace
from .._base.record import replace
from .._geometry.transforms import box_around, in_units
from .limits import useful_inputs
from .successors import setpoint_drifts
from .system import Models, System, models_of, rest_of, with_models

# Snapping keeps so many bits: far more than any tolerance needs, and fewer than rounding spoils.
_KEPT_BITS = 43


class Units(NamedTuple):
    """What one inner unit of each state, each input and the cost is in outer units.

    Inner states and inputs are measured from the set-point.
    """

    state: Float[Numeric, " nx"]
    input: Float[Numeric, " nu"]
    cost: Float[Numeric, ""]
    setpoint: Float[Numeric, " nx"]
    setpoint_input: Float[Numeric, " nu"]

    @property
    def vertex(self) -> Float[Numeric, " nx+1"]:
        """The unit of a point (x, M)."""
        return namespace(self).append(self.state, self.cost)

    @property
    def vertex_origin(self) -> Float[Numeric, " nx+1"]:
        return namespace(self).append(self.setpoint, 0.0)

    def inner_states(self, x: Float[Numeric, "... nx"]) -> Float[Numeric, "... nx"]:
        return (x - self.setpoint) / self.state

    def outer_states(self, x: Float[Numeric, "... nx"]) -> Float[Numeric, "... nx"]:
        return x * self.state + self.setpoint

    def inverse(self) -> "Units":
        """The outer units in the inner ones."""
        origins = -self.setpoint / self.state, -self.setpoint_input / self.input
        return Units(1 / self.state, 1 / self.input, 1 / self.cost, *origins)

    def times(self, finer: "Units") -> "Units":
        """The units that are `finer` in terms of these, with the same set-point."""
        return self._replace(
            state=self.state * finer.state,
            input=self.input * finer.input,
            cost=self.cost * finer.cost,
        )

    def over(self, other: "Units") -> "Units":
        """These units in terms of others with the same set-point."""
        sizes = self.state / other.state, self.input / other.input, self.cost / other.cost
        return Units(*sizes, 0 * self.setpoint, 0 * self.setpoint_input)


def scaled_system(system: System, units: Units) -> System:
    """The system in these units, measured from its set-point."""
    xp = namespace(system, units)
    rest = rest_of(system)
    down = units.state[:, None]
    A, B, _ = models_of(system)
    drifts = setpoint_drifts(system) / units.state
    models = Models(A * units.state / down, B * units.input / down, drifts)
    both = xp.concatenate([units.state, units.input])
    return replace(
        with_models(system, models),
        A=system.A * units.state / down,
        B=system.B * units.input / down,
        state_set=in_units(system.state_set, units.state, system.setpoint),
        input_set=in_units(system.input_set, units.input, system.setpoint_input),
        joint_set=system.joint_set and in_units(system.joint_set, both, rest),
        disturbance=system.disturbance and in_units(system.disturbance, units.state),
        setpoint=np.zeros(system.nx),
        setpoint_input=np.zeros(system.nu),
        offset=np.zeros(system.nx),
    )


def own_units(system: System) -> Units:
    """Units that only move the origin to the set-point."""
    sizes = np.ones(system.nx), np.ones(system.nu), np.float64(1.0)
    return Units(*sizes, system.setpoint, system.setpoint_input)


def centred_system(system: System) -> System:
    return scaled_system(system, own_units(system))


def input_sizes(system: System, state: Float[np.ndarray, " nx"]) -> Float[np.ndarray, " nu"]:
    """For states of this size: the limits' reach from the set-point, as far as it is of use."""
    reach = np.abs(box_around(system.input_set) - system.setpoint_input).max(0)
    sizes = np.minimum(reach, useful_inputs(system, state))
    return np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)


def snapped(tree: Tree) -> Tree:
    """Every array with its last digits rounded off.

    Greedy searches amplify rounding. After this, a plant stated in other units is nearly always
    the very same scaled problem, and so gets the same design.
    """

    def snap(leaf: Any) -> Any:
        if not (isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f"):
            return leaf
        mantissa, exponent = np.frexp(leaf)
        rounded = np.round(np.ldexp(mantissa, _KEPT_BITS))
        return np.asarray(np.ldexp(rounded, exponent - _KEPT_BITS) + 0.0)

    return jax.tree.map(snap, tree)
