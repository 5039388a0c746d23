"""The cost of the distance to an invariant target."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arguments import as_array, as_matrix, as_weight, require_type
from .._base.arrays import Numeric, full_precision, namespace
from .._base.record import is_traced, replace, to_host
from .._geometry.distance import Summands, squared_distance
from .._geometry.halfspaces import Halfspaces
from .._geometry.nearest import NearestPoint, boundary_faces
from .._geometry.polytope import Polytope, refreshed
from .._geometry.solvers import cp
from .._geometry.transforms import in_units
from .._geometry.zonotope import Zonotope, summands_of
from .._problem.costs import (
    Cost,
    QuadraticCost,
    WeightedCost,
    as_operands,
    fitted_cost,
    quadratic_form,
    scaled_cost,
    scaled_gain,
    scaled_weights,
    single_entry_matrices,
    sized_weight,
    squares_expression,
    warn_if_spread,
)
from .._problem.problem import Statement, checked_cost, checked_system
from .._problem.system import System
from .._problem.units import Units
from .targets import gain_and_target

# A search for the nearest point is quicker than projecting on more faces than this. On the host it
# would first have to be compiled, which only many more faces repay.
_MOST_PROJECTIONS = 64
_MOST_HOST_PROJECTIONS = 500


class TargetCost(WeightedCost):
    """L(x, u) = min over ξ in the target of (x - ξ)ᵀ Q (x - ξ), plus (u - K x)ᵀ R (u - K x).

    The value is exact, and runs under `jit` and `grad`.

    Args:
        Q, R: as for `QuadraticCost`.
        gain: K, with the sign of u = K x.
        target: a polytope that u = K x keeps robustly invariant within the constraints. Like x
            here, it is measured from the set-point.
    """

    gain: Float[Numeric, "nu nx"]
    target: Polytope | Zonotope
    # None for a zonotope, which needs no tables.
    internal: NearestPoint | None

    def __init__(self, Q: Any, R: Any, gain: Any, target: Polytope | Zonotope) -> None:
        target = target if isinstance(target, Zonotope) else _checked_target(target)
        nx = target.dimension
        nu = max(as_array(gain, "gain", traceable=True).size // nx, 1)
        self.gain = as_matrix(gain, "gain", (nu, nx), traceable=True)
        self.target = target
        warn_if_spread(single_entry_matrices(Q=Q, R=R), Q=nx, R=nu)
        Q = as_weight(Q, "Q", traceable=True)
        R = as_weight(R, "R", traceable=True)
        self.Q = sized_weight(Q, "Q", nx, "states, going by the target")
        self.R = sized_weight(R, "R", nu, "inputs, going by the gain")
        self.internal = None
        if isinstance(target, Polytope):
            faces = boundary_faces(target.vertices)
            self.internal = NearestPoint(faces, Halfspaces(target.H, target.h), self.Q)

    @classmethod
    def for_system(cls, system: System, Q: Any, R: Any, N: Any = None) -> "TargetCost":
        """The cost with a gain and a tight invariant target found for this plant.

        The gain is LQR's, for Q, R and the cross term N. If that does poorly on some model, or
        lets the disturbance take over two thirds of a limit, a robust or a retuned gain takes its
        place, with a warning. Where a polytope would have too many faces, the target is a
        zonotope, for the vertex form alone.
        """
        system = checked_system(system)
        weights: Any = checked_cost(QuadraticCost(Q, R, N), system)
        return cls(weights.Q, weights.R, *gain_and_target(Statement(system, weights)))

    @full_precision
    def __call__(self, x: Float[Numeric, " nx"], u: Float[Numeric, " nu"]) -> Float[Numeric, ""]:
        x, u = as_operands(x, u)
        return _distance(self, x) + quadratic_form(self.R, u - x @ self.gain.T)

    def expression(self, x: Any, u: Any) -> tuple[Any, list[Any]]:
        nearest = cp.Variable(x.shape)
        values = squares_expression((x - nearest, self.Q), (u - x @ self.gain.T, self.R))
        return values, self.target.constraints(nearest)

    def __repr__(self) -> str:
        return f"TargetCost(nx={len(self.Q)}, nu={len(self.R)}, target={self.target!r})"


def _checked_target(target: Polytope) -> Polytope:
    require_type(target, "target", Polytope, "TargetCost.for_system can find one")
    target = refreshed(target)
    if not is_traced(target) and (target.is_empty or not target.is_bounded):
        kind = "empty" if target.is_empty else "unbounded"
        raise ValueError(f"target is {kind}; TargetCost.for_system can find one.")
    return target


def _distance(cost: TargetCost, x: Float[Numeric, "... nx"]) -> Float[Numeric, "..."]:
    """The squared one."""
    if isinstance(cost.target, Zonotope):
        return squared_distance(summands_of(cost.target), cost.Q, x)
    tables = cost.internal if is_traced(cost) else _with_fresh_tables(cost).internal
    assert tables is not None
    most = _MOST_HOST_PROJECTIONS if namespace(cost, x) is np else _MOST_PROJECTIONS
    if len(tables.faces) > most:
        is_inside = (x @ cost.target.H.T <= cost.target.h).all(-1)
        hull = Summands(cost.target.vertices.T, np.zeros((len(cost.Q), 0)))
        return squared_distance(hull, cost.Q, x, is_inside)
    if not is_traced(cost):
        return tables.squared_distance(x)
    # Traced tables cannot be rebuilt, so those of another Q or target give NaN.
    current = tables.is_for(cost.target.vertices, cost.Q)
    return jnp.where(current, tables.squared_distance(x), jnp.nan)


def _with_fresh_tables(cost: TargetCost) -> TargetCost:
    """The cost itself, or a new one if its Q or its target has been replaced."""
    if isinstance(cost.target, Zonotope):
        return cost if cost.internal is None else TargetCost(cost.Q, cost.R, cost.gain, cost.target)
    tables = cost.internal if isinstance(cost.Q, np.ndarray) else to_host(cost.internal)
    if tables and tables.is_for(np.asarray(cost.target.vertices), np.asarray(cost.Q)):
        return cost
    return TargetCost(cost.Q, cost.R, cost.gain, cost.target)


@fitted_cost.register
def _(cost: TargetCost, nx: int, nu: int) -> Cost:
    as_matrix(cost.gain, "The cost's gain", (nu, nx), traceable=True)
    as_weight(cost.R, "R", traceable=True)
    if is_traced(cost) and (tables := cost.internal) is not None:
        return replace(cost, internal=NearestPoint(tables.faces, tables.inside, cost.Q))
    return _with_fresh_tables(cost)


@scaled_cost.register
def _(cost: TargetCost, units: Units) -> Cost:
    return replace(
        cost,
        gain=scaled_gain(cost.gain, units),
        target=in_units(cost.target, units.state),
        internal=cost.internal and cost.internal.in_units(units.state, units.cost),
        **scaled_weights(cost, units),
    )
