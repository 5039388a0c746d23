"""One set of units and origins, in terms of another."""

from typing import NamedTuple

from jaxtyping import Float

from .._base.arrays import Numeric, namespace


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
