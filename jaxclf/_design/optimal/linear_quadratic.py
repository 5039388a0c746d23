"""A constrained linear-quadratic problem as plain matrices, and its unconstrained optimum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._geometry.linear import Halfspaces
from ..._invariance.gains import Regulator, optimal_regulator, spectral_radius

# Shares of the largest weight that are added to every state and input, in turn, where the cost
# alone leaves a mode undamped or the input undetermined.
_PADDINGS = (0.0, *np.geomspace(tolerances.INCIDENCE, 0.1, 5))
# A closed loop that is slower than this counts as undamped while there is padding left to try.
_SLOWEST = 1 - tolerances.CONVERGED


class LinearQuadratic(NamedTuple):
    """x⁺ = A x + B u at the cost (x, u)ᵀ weight (x, u), with rows (x, u) <= bounds."""

    A: Float[np.ndarray, "nx nx"]
    B: Float[np.ndarray, "nx nu"]
    weight: Float[np.ndarray, "nx+nu nx+nu"]
    rows: Float[np.ndarray, "m nx+nu"]
    bounds: Float[np.ndarray, " m"]

    @property
    def nx(self) -> int:
        return self.B.shape[0]

    @property
    def nu(self) -> int:
        return self.B.shape[1]

    def successors(
        self, x: Float[np.ndarray, "... nx"], u: Float[np.ndarray, "... nu"]
    ) -> Float[np.ndarray, "... nx"]:
        return x @ self.A.T + u @ self.B.T

    def stage_costs(
        self, x: Float[np.ndarray, "... nx"], u: Float[np.ndarray, "... nu"]
    ) -> Float[np.ndarray, "..."]:
        pairs = np.concatenate([x, u], axis=-1)
        return np.sum(pairs @ self.weight * pairs, axis=-1)

    def state_limits(self) -> Halfspaces:
        """The limits that involve no input."""
        chosen = ~self.rows[:, self.nx :].any(1)
        return Halfspaces(self.rows[chosen, : self.nx], self.bounds[chosen])

    def coarsened(self, stride: int) -> "LinearQuadratic":
        """The plant that goes `stride` times as far along the same line, at that times the cost.

        The true successor lies on the chord, so by convexity a control Lyapunov function of the
        coarse plant is one of this plant too, with the same inputs.
        """
        identity = np.eye(self.nx)
        A = identity + stride * (self.A - identity) if stride > 1 else self.A
        return self._replace(A=A, B=stride * self.B, weight=stride * self.weight)


def stabilising_regulator(plant: LinearQuadratic) -> Regulator | None:
    """The optimal stabilising gain, for the least padding that has one; None if none has."""
    stable = None
    for padding in _PADDINGS:
        weight = plant.weight + padding * np.diag(plant.weight).max() * np.eye(len(plant.weight))
        found = optimal_regulator(plant.A, plant.B, weight)
        radius = np.inf if found is None else spectral_radius(found.loop)
        if radius < _SLOWEST:
            return found
        if radius < tolerances.MARGINAL:
            stable = found
    return stable
