"""The internal units, in the user's."""

from typing import NamedTuple

from jaxtyping import Float

from .._base.arrays import Numeric, namespace


class Units(NamedTuple):
    """What one internal unit of each state, each input and the cost is in the user's units.

    Internal states and inputs are measured from the set-point.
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

    def inverse(self) -> "Units":
        """The user's units in the internal ones."""
        origins = -self.setpoint / self.state, -self.setpoint_input / self.input
        return Units(1 / self.state, 1 / self.input, 1 / self.cost, *origins)
