"""Limits and weights on the change of the input."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from .._base import tolerances
from .._base.arguments import as_weight
from .._base.arrays import Numeric
from .._base.record import freeze
from .._geometry.convex_set import ConvexSet, on_host
from .._geometry.polytope import Polytope
from .._geometry.transforms import combine
from .._invariance.target_cost import TargetCost
from .._problem.costs import (
    Cost,
    NormCost,
    QuadraticCost,
    WeightedCost,
    ZeroCost,
    quadratic_form,
    single_entry_matrices,
    sized_weight,
    squares_expression,
    target_of,
    warn_if_spread,
)
from .._problem.problem import checked_cost, checked_system
from .._problem.system import System, checked_set, rest_of


class RateCost(Cost):
    """A cost of (x, u), plus a quadratic one of u less the previous u, which ends the state."""

    original: Cost
    weight: Float[Numeric, "nu nu"]

    def __call__(self, x: Float[Numeric, " nx"], u: Float[Numeric, " nu"]) -> Float[Numeric, ""]:
        nu = len(self.weight)
        return self.original(x[:-nu], u) + quadratic_form(self.weight, u - x[-nu:])

    def expression(self, x: Any, u: Any) -> tuple[Any, list[Any]]:
        nu = len(self.weight)
        values, constraints = self.original.expression(x[:, :-nu], u)
        return values + squares_expression((u - x[:, -nu:], self.weight)), constraints


def _extended_system(system: System, limit: ConvexSet | None) -> System:
    """The plant on the state (x, previous u), with `limit` on u - previous u."""
    nx = system.nx
    nu = system.nu
    state, previous, current = np.split(np.eye(nx + 2 * nu), [nx, nx + nu])
    of_state = [state[:, :-nu], previous[:, :-nu]]

    def extended(A: np.ndarray, B: np.ndarray, *w: np.ndarray) -> tuple[np.ndarray, ...]:
        matrices = np.pad(A, (0, nu)), np.r_[B, np.eye(nu)]
        return *matrices, *(np.pad(each, (0, nu)) for each in w)

    disturbance = system.disturbance
    if isinstance(disturbance, Polytope):
        disturbance = Polytope.from_vertices(np.pad(disturbance.vertices, ((0, 0), (0, nu))))
    elif disturbance is not None:
        disturbance = combine([disturbance, Polytope.box(np.zeros(nu), 0)], of_state)
    joint = [(system.joint_set, np.r_[state, current]), (limit, current - previous)]
    joint = [(part, into) for part, into in joint if part is not None]
    A, B = extended(system.A, system.B)
    return System(
        A,
        B,
        combine([system.state_set, system.input_set], of_state),
        system.input_set,
        [extended(*model) for model in system.models],
        disturbance,
        joint_set=combine(*zip(*joint, strict=True)) if joint else None,
        setpoint=rest_of(system),
        setpoint_input=system.setpoint_input,
        offset=np.pad(system.offset, (0, nu)),
    )


def _extended_cost(extended: System, cost: Cost, weight: Float[np.ndarray, "nu nu"]) -> Cost:
    """L(x, u) + Δuᵀ weight Δu on that state, as a built-in cost where one can say it."""
    nu = extended.nu
    nx = extended.nx - nu
    if isinstance(cost, ZeroCost) and not weight.any():
        return cost
    if isinstance(cost, NormCost) and not weight.any():
        return NormCost(np.pad(cost.Q, ((0, 0), (0, nu))), cost.R, cost.order)
    if isinstance(cost, ZeroCost):
        cost = QuadraticCost(np.zeros(nx), np.zeros(nu))
    if isinstance(cost, WeightedCost):
        Q = block_diag(cost.Q, weight)
        R = cost.R + weight
        crossed = cost.N if isinstance(cost, QuadraticCost) else None
        N = np.r_[np.zeros((nx, nu)) if crossed is None else crossed, -weight]
        if isinstance(cost, TargetCost):
            return TargetCost.for_system(extended, Q, R, N)
        return QuadraticCost(Q, R, N if N.any() else None)
    if target_of(cost) is not None:
        raise ValueError(
            "cost has a target of its own, which the previous input would have to join. Extend "
            "the system with ZeroCost(), and state your cost on the extended state."
        )
    return RateCost(cost, freeze(weight))


def with_input_rate(
    system: System, cost: Cost, limit: ConvexSet | None = None, weight: Any = None
) -> tuple[System, Cost]:
    """The problem with a limit and a weight on Δu, the input less the previous one.

    The state becomes (x, previous u), and the input is still u itself. The set-point, the limits
    and the uncertainty carry over, and the previous input lies in `input_set`. A `TargetCost`
    gets a new gain and target, for its weights and this one.

    Args:
        system, cost: the problem.
        limit: a set for Δu that holds 0.
        weight: adds Δuᵀ weight Δu to the cost. A matrix, its diagonal or a scalar.
    """
    system = checked_system(system)
    cost = checked_cost(cost, system)
    nx = system.nx
    nu = system.nu
    if nx + nu > tolerances.MAX_STATES:
        raise ValueError(
            f"system has {nx} states and {nu} inputs, so {nx + nu} states with the previous input, "
            f"over the limit of {tolerances.MAX_STATES}. Reduce the model."
        )
    if limit is not None:
        limit = checked_set(limit, "limit", nu, "inputs")
        if on_host(limit.excess, np.zeros(nu)) > tolerances.INCIDENCE:
            raise ValueError("limit does not contain 0, so the input could never rest; widen it.")
    weight = 0 if weight is None else weight
    warn_if_spread(single_entry_matrices(weight=weight), weight=nu)
    weight = sized_weight(as_weight(weight, "weight"), "weight", nu, "inputs")
    extended = _extended_system(system, limit)
    return extended, _extended_cost(extended, cost, weight)
