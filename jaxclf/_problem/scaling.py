"""Check a problem, and restate it in units in which everything has size about 1."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._base.arguments import require_type
from .._base.errors import SynthesisError
from .._base.record import Tree, is_traced, replace, to_host
from .._geometry import tolerances
from .._geometry.approximation import extent, inner_polytope, outer_polytope
from .._geometry.convex_set import on_host
from .._geometry.polytope import Polytope
from .costs import Cost, Units, ZeroCost, resting_set, target_of
from .limits import with_finite_limits
from .system import System
from .uncertainty import is_additive, worst_rows


class Scaled(NamedTuple):
    system: System
    cost: Cost
    units: Units


class PolytopicSystem(System):
    """A system whose sets are all bounded polytopes. It exists for the type checker."""

    state_set: Polytope  # pyright: ignore[reportIncompatibleVariableOverride]
    input_set: Polytope  # pyright: ignore[reportIncompatibleVariableOverride]


def checked_system(system: System) -> System:
    require_type(system, "system", System, "build one with jaxclf.System(A, B, ...)")
    if is_traced(system):
        raise ValueError("system is traced, but this step runs on the host; call it outside jit.")
    return to_host(system)


def checked_problem(system: System, cost: Cost) -> tuple[System, Cost]:
    """The system and the cost on the host, once they are known to belong together."""
    system = checked_system(system)
    require_type(cost, "cost", Cost, "use jaxclf.QuadraticCost(Q, R), for example")
    cost = to_host(cost)._fitted(system.nx, system.nu)
    if target_of(cost) is not None:
        _check_target(system, cost)
    elif is_additive(system) and not isinstance(cost, ZeroCost):
        raise ValueError(
            f"cost is a {type(cost).__name__}, which sums to infinity under an additive "
            "disturbance, as the state never rests. Use TargetCost.for_system(system, Q, R)."
        )
    return system, cost


def _check_target(system: System, cost: Cost) -> None:
    target = target_of(cost)
    assert target is not None
    x, u = resting_set(system, cost)
    remedy = "TargetCost.for_system(system, Q, R) finds a gain and a target that fit."
    if target.excess(np.zeros(system.nx)) > tolerances.VERIFICATION:
        raise ValueError(f"The cost's target does not contain the origin. {remedy}")
    breaches = {
        "is not inside state_set": on_host(system.state_set.excess, x),
        "needs inputs outside input_set under its gain": on_host(system.input_set.excess, u),
        "is not robustly invariant under u = gain x": (
            worst_rows(system, target.H, x, u) - target.h
        )
        / target._sizes,
    }
    for fault, excess in breaches.items():
        if excess.max() > tolerances.VERIFICATION:
            raise SynthesisError(f"The cost's target {fault} (by {excess.max():.2g}). {remedy}")


def scaled_system(system: System, units: Units) -> System:
    across, down = units.state, units.state[:, None]
    return replace(
        system,
        A=system.A * across / down,
        B=system.B * units.input / down,
        state_set=system.state_set._scaled(units.state),
        input_set=system.input_set._scaled(units.input),
        disturbance=None if system.disturbance is None else system.disturbance._scaled(units.state),
        _As=system._As * across / down,
        _Bs=system._Bs * units.input / down,
        _ws=system._ws / units.state,
    )


def natural_units(system: System, state: Float[np.ndarray, " nx"] | None = None) -> Units:
    """Units from the limits, or from the given size of each state."""
    bounded = with_finite_limits(system, states=state is None)
    state = extent(bounded.state_set) if state is None else state
    if not state.all():
        raise ValueError(f"state_set has no width in x[{state.argmin()}]; drop that state.")
    inputs = extent(bounded.input_set)
    # An input that could cross the whole state set many times in a step is never used in full.
    effect = np.abs(system._Bs / state[:, None]).max((0, 1))
    swing = 1 + np.abs(system._As * state / state[:, None]).sum(2).max()
    useful = np.divide(swing, effect, out=np.full(system.nu, np.inf), where=effect > 0)
    inputs = np.minimum(inputs, 10 * useful)
    return Units(state, np.where(inputs > 0, inputs, 1.0), np.float64(1.0))


def scale_problem(
    system: System,
    cost: Cost,
    state: Float[np.ndarray, " nx"] | None = None,
    height: float | None = None,
) -> Scaled:
    """The problem in natural units. `height` is the size of M, if that is known."""
    units = natural_units(system, state)
    if not height:
        axes = np.eye(system.nx + system.nu)
        x, u = np.split(np.r_[axes, -axes], [system.nx], axis=1)
        height = cost._values(x * units.state, u * units.input).max()
    units = units._replace(cost=np.float64(height or 1.0))
    return Scaled(scaled_system(system, units), cost._scaled(units), units)


def snapped(tree: Tree) -> Tree:
    """Every array with its last digits rounded off.

    Greedy searches amplify rounding. After this, a plant stated in other units is nearly always
    the very same scaled problem, and so gets the same design.
    """

    def snap(leaf: Any) -> Any:
        if not (isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f" and leaf.any()):
            return leaf
        grid = 2.0 ** (np.round(np.log2(np.abs(leaf).max()) + 0.1) - 43)
        return np.round(leaf / grid) * grid + 0.0

    return jax.tree.map(snap, tree)


def polytopic(system: System) -> PolytopicSystem:
    """A bounded polytopic system whose invariant sets are also invariant for `system`."""
    bounded = with_finite_limits(system)
    return replace(  # pyright: ignore[reportReturnType]
        bounded,
        state_set=inner_polytope(bounded.state_set),
        input_set=inner_polytope(bounded.input_set),
        disturbance=None if system.disturbance is None else outer_polytope(system.disturbance),
    )
