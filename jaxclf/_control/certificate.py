"""The certificate of a control Lyapunov function, as a design builds it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Numeric, namespace
from .._geometry.combinations import Combinations


class Points(NamedTuple):
    """States with their inputs and values, which are interpolated by their lower convex hull."""

    states: Float[np.ndarray, "p nx"]
    inputs: Float[np.ndarray, "p nu"]
    values: Float[np.ndarray, " p"]

    def take(self, chosen: np.ndarray | slice) -> "Points":
        return Points(*(part[chosen] for part in self))


class Quadratic(NamedTuple):
    """A part xᵀ matrix x of M, which leaves the points to pay only for departing from a gain.

    With v = u - gain x, every step obeys L(x, u) + x⁺ᵀ matrix x⁺ - xᵀ matrix x <= vᵀ curvature v.
    For LQR that is an identity, and the cost of Chisci, Rossiter and Zappa (2001).
    States and inputs are measured from the set-point.
    """

    matrix: Float[Numeric, "nx nx"]
    gain: Float[Numeric, "nu nx"]
    curvature: Float[Numeric, "nu nu"]

    def at(self, x: Float[Numeric, "... nx"]) -> Float[Numeric, "..."]:
        return namespace(self, x).sum(x @ self.matrix * x, axis=-1)

    def departure_costs(
        self, x: Float[Numeric, "... nx"], u: Float[Numeric, "... nu"]
    ) -> Float[Numeric, "..."]:
        departures = u - x @ self.gain.T
        return namespace(self, x).sum(departures @ self.curvature * departures, axis=-1)

    def in_units(self, sizes: Float[Numeric, " nx+nu"], cost: Numeric = 1.0) -> "Quadratic":
        """That of (x, u) over these sizes, and over this cost."""
        state, input = sizes[: len(self.matrix)], sizes[len(self.matrix) :]
        return Quadratic(
            self.matrix * (state * state[:, None]) / cost,
            self.gain * state / input[:, None],
            self.curvature * (input * input[:, None]) / cost,
        )

    def spare_falls(
        self, steps: Float[Numeric, "models nx nx+nu"], weight: Float[Numeric, "nx+nu nx+nu"]
    ) -> Float[Numeric, "models nx+nu nx+nu"]:
        """For each model, the matrix on (x, v) of what that inequality leaves. None is negative."""
        lift = self._lift(self.gain)
        moves = steps @ lift
        return self.on_both() - lift.T @ weight @ lift - moves.mT @ self.matrix @ moves

    def on_both(self) -> Float[Numeric, "nx+nu nx+nu"]:
        """The matrix on (x, v) of the quadratic plus the cost of the departure."""
        xp = namespace(self)
        zeros = xp.zeros_like(self.gain)
        return xp.block([[self.matrix, zeros.T], [zeros, self.curvature]])

    def on_pairs(self) -> Float[Numeric, "nx+nu nx+nu"]:
        """The same on (x, u)."""
        drop = self._lift(-self.gain)
        return drop.T @ self.on_both() @ drop

    @staticmethod
    def _lift(gain: Float[Numeric, "nu nx"]) -> Float[Numeric, "nx+nu nx+nu"]:
        """The map from (x, v) to (x, v + gain x)."""
        nu, nx = gain.shape
        return np.eye(nx + nu) + namespace(gain).pad(gain, ((nx, 0), (0, nu)))


class Certificate(NamedTuple):
    """Points whose successors are convex combinations of those same points.

    It is valid if each point keeps the limits, and its value pays for its stage cost and for the
    combined values of its costliest successor. Convexity carries that to the points' whole hull.
    """

    points: Points
    # For each case of the `Uncertainty` and each point. What they lack of 1 is on the set-point.
    successors: Combinations
    # With one, the values are M's excess over it, and their stage cost is that of the departure.
    quadratic: Quadratic | None = None
