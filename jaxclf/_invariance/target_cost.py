"""The cost of the distance to an invariant target."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arguments import as_array, as_matrix, as_weight, require_type
from .._base.arrays import Numeric
from .._base.record import replace
from .._geometry.nearest import NearestPoint
from .._geometry.polytope import Polytope
from .._geometry.transforms import polytope_in_units
from .._problem.costs import BuiltInCost, QuadraticCost, as_operands, scaled_gain, scaled_weights
from .._problem.expressions import squares_expression
from .._problem.system import System
from .._problem.units import Units
from .._problem.weights import quadratic_form, sized_weight
from .targets import gain_and_target


class TargetCost(BuiltInCost):
    """L(x, u) = min over ξ in the target of (x - ξ)ᵀ Q (x - ξ), plus (u - K x)ᵀ R (u - K x).

    The value is exact, and runs under `jit` and `grad`.

    Args:
        Q, R: as for `QuadraticCost`.
        gain: K, with the sign of u = K x.
        target: a polytope that u = K x keeps robustly invariant within the constraints. Like x
            here, it is measured from the set-point.
    """

    Q: Float[Numeric, "nx nx"]
    R: Float[Numeric, "nu nu"]
    gain: Float[Numeric, "nu nx"]
    target: Polytope
    _nearest: NearestPoint

    def __init__(self, Q: Any, R: Any, gain: Any, target: Polytope) -> None:
        require_type(target, "target", Polytope, "TargetCost.for_system can find one")
        if target.is_empty or not target.is_bounded:
            kind = "empty" if target.is_empty else "unbounded"
            raise ValueError(f"target is {kind}; TargetCost.for_system can find one.")
        nx = target.dimension
        nu = max(as_array(gain, "gain").size // nx, 1)
        self.gain = as_matrix(gain, "gain", (nu, nx))
        self.target = target
        self.Q = sized_weight(as_weight(Q, "Q"), "Q", nx, "states, going by the target")
        self.R = sized_weight(as_weight(R, "R"), "R", nu, "inputs, going by the gain")
        self._nearest = NearestPoint(target.vertices, self.Q)

    @classmethod
    def for_system(cls, system: System, Q: Any, R: Any, N: Any = None) -> "TargetCost":
        """The cost with a gain and a tight invariant target found for this plant.

        The gain is LQR's, for Q, R and the cross term N. If that fails to stabilise every model,
        or its target breaks a constraint, a robust or a retuned gain takes its place.
        """
        return cls(Q, R, *gain_and_target(system, QuadraticCost(Q, R, N)))

    def __call__(self, x: Float[Numeric, " nx"], u: Float[Numeric, " nu"]) -> Float[Numeric, ""]:
        x, u = as_operands(x, u)
        return self._nearest.squared_distance(x) + quadratic_form(self.R, u - x @ self.gain.T)

    def expression(self, x: Any, u: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        nearest = cp.Variable(x.shape)
        values = squares_expression((x - nearest, self.Q), (u - x @ self.gain.T, self.R))
        return values, self.target.constraints(nearest)

    def _scaled(self, units: Units) -> "TargetCost":
        root = self._nearest.root * units.state[:, None] / np.sqrt(units.cost)
        nearest = replace(
            self._nearest,
            root=root,
            corners=self._nearest.corners / np.sqrt(units.cost),
            maps=self._nearest.maps * np.sqrt(units.cost),
            h=self._nearest.h / np.sqrt(units.cost),
        )
        Q, R = scaled_weights(self, units)
        target = polytope_in_units(self.target, units.state)
        gain = scaled_gain(self, units)
        return replace(self, Q=Q, R=R, gain=gain, target=target, _nearest=nearest)

    def _fitted(self, nx: int, nu: int) -> "TargetCost":
        as_matrix(self.gain, "The cost's gain", (nu, nx))
        return self

    def __repr__(self) -> str:
        return f"TargetCost(nx={len(self.Q)}, nu={len(self.R)}, target={self.target!r})"
