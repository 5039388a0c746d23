"""Check a problem, and restate it in units in which everything has size about 1."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._base.arguments import require_type
from .._base.errors import SynthesisError
from .._base.record import Tree, is_traced, replace, to_host
from .._geometry import tolerances
from .._geometry.approximation import box_around
from .._geometry.convex_set import on_host
from .._geometry.transforms import in_units
from .costs import Cost, ZeroCost, resting_set, target_of
from .limits import useful_inputs, with_tight_limits
from .system import System, limited
from .uncertainty import is_additive, setpoint_pushes, worst_rows
from .units import Units


class Scaled(NamedTuple):
    system: System
    cost: Cost
    units: Units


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
        _check_target(centred(system), cost)
    elif is_additive(system) and not isinstance(cost, ZeroCost):
        cause = "an additive disturbance"
        if not is_additive(
            replace(system, setpoint=0 * system.setpoint, setpoint_input=0 * system.setpoint_input)
        ):
            cause = "models that do not all have setpoint as an equilibrium"
        raise ValueError(
            f"cost is a {type(cost).__name__}, which sums to infinity under {cause}, as the state "
            "never rests. Use TargetCost.for_system(system, Q, R)."
        )
    return system, cost


def _check_target(system: System, cost: Cost) -> None:
    target = target_of(cost)
    assert target is not None
    x, u = resting_set(system, cost)
    remedy = "TargetCost.for_system(system, Q, R) finds a gain and a target that fit."
    if target.excess(np.zeros(system.nx)) > tolerances.VERIFICATION:
        raise ValueError(
            f"The cost's target does not contain the origin; it is measured from the set-point. "
            f"{remedy}"
        )
    faults = {
        "state_set": "is not inside state_set",
        "input_set": "needs inputs outside input_set under its gain",
        "joint_set": "leaves joint_set under its gain",
    }
    breaches = {
        faults[name]: on_host(region.excess, points)
        for name, (region, points) in limited(system, x, u).items()
    }
    escape = worst_rows(system, target.H, x, u) - target.h
    breaches["is not robustly invariant under u = gain x"] = escape / target._sizes
    for fault, excess in breaches.items():
        if excess.max() > tolerances.VERIFICATION:
            raise SynthesisError(f"The cost's target {fault} (by {excess.max():.2g}). {remedy}")


def scaled_system(system: System, units: Units) -> System:
    """The system in these units, measured from its set-point."""
    across = units.state
    down = units.state[:, None]
    x = system.setpoint
    u = system.setpoint_input
    joint = system.joint_set
    disturbance = system.disturbance
    return replace(
        system,
        A=system.A * across / down,
        B=system.B * units.input / down,
        state_set=in_units(system.state_set, units.state, x),
        input_set=in_units(system.input_set, units.input, u),
        joint_set=joint and in_units(joint, np.r_[units.state, units.input], np.r_[x, u]),
        disturbance=disturbance and in_units(disturbance, units.state),
        setpoint=np.zeros(system.nx),
        setpoint_input=np.zeros(system.nu),
        _As=system._As * across / down,
        _Bs=system._Bs * units.input / down,
        _ws=setpoint_pushes(system) / units.state,
    )


def _units(system: System, state: np.ndarray, input: np.ndarray) -> Units:
    return Units(state, input, np.float64(1.0), system.setpoint, system.setpoint_input)


def centred(system: System) -> System:
    """The system in the user's units, measured from its set-point."""
    if not (system.setpoint.any() or system.setpoint_input.any()):
        return system
    return scaled_system(system, _units(system, np.ones(system.nx), np.ones(system.nu)))


def natural_units(system: System, state: Float[np.ndarray, " nx"] | None = None) -> Units:
    """Units from the given size of each state, or from the limits, which must then be finite."""
    plain = centred(system)
    if state is None:
        state = np.asarray(np.abs(box_around(plain.state_set)).max(0))
    if not state.all():
        raise ValueError(f"state_set has no width in x[{state.argmin()}]; drop that state.")
    inputs = np.abs(box_around(plain.input_set)).max(0)
    inputs = np.minimum(inputs, useful_inputs(plain, state))
    return _units(system, state, np.where((inputs > 0) & np.isfinite(inputs), inputs, 1.0))


def tight_problem(system: System, cost: Cost, window: np.ndarray | None = None) -> Scaled:
    """The problem with bounded limits, cut to a window about the set-point, in their units."""
    scaled, cost, units = scale_problem(with_tight_limits(centred(system), window), cost)
    units = units._replace(setpoint=system.setpoint, setpoint_input=system.setpoint_input)
    return Scaled(scaled, cost, units)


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
