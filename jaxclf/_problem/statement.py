"""A system and a cost in the user's units, checked against each other."""

from typing import NamedTuple

import numpy as np

from .._base import tolerances
from .._base.arguments import require_type
from .._base.errors import SynthesisError
from .._base.record import is_traced, to_host
from .._geometry.convex_set import on_host
from .._geometry.transforms import with_fresh_polytopes
from .cost_operations import fitted_cost
from .costs import Cost, ZeroCost
from .equilibrium import listed
from .scaling import own_units, scaled_system
from .system import System, inconsistency, limited, models_of
from .terminal import target_of, terminal_set
from .tube import escape_from_tube, tightened_limits, tube_of, zonotope_of
from .uncertainty import is_additive, worst_rows

_REMEDY = "TargetCost.for_system(system, Q, R) finds a gain and a target that fit."


class Statement(NamedTuple):
    system: System
    cost: Cost


def checked_system(system: System) -> System:
    require_type(system, "system", System, "build one with jaxclf.System(A, B, ...)")
    if is_traced(system):
        raise ValueError("system is traced, but this step runs on the host; call it outside jit.")
    system = with_fresh_polytopes(to_host(system))
    if (fault := inconsistency(system)) is not None:
        raise ValueError(f"{fault}; build a new System.")
    return system


def checked_cost(cost: Cost, system: System) -> Cost:
    require_type(cost, "cost", Cost, "use jaxclf.QuadraticCost(Q, R), for example")
    return fitted_cost(with_fresh_polytopes(to_host(cost)), system.nx, system.nu)


def checked_statement(system: System, cost: Cost) -> Statement:
    """The system and the cost on the host, once they are known to belong together."""
    system = checked_system(system)
    cost = checked_cost(cost, system)
    if zonotope_of(cost) is not None:
        _check_zonotope(scaled_system(system, own_units(system)), cost)
    elif target_of(cost) is not None:
        _check_target(scaled_system(system, own_units(system)), cost)
    elif is_additive(system) and not isinstance(cost, ZeroCost):
        raise _never_rests(system, cost)
    return Statement(system, cost)


def _never_rests(system: System, cost: Cost) -> ValueError:
    w = models_of(system).w
    cause = "an additive disturbance"
    remedy = "Use TargetCost.for_system(system, Q, R)"
    if system.disturbance is None and not w.any():
        cause = "models that do not all have setpoint as an equilibrium"
    elif system.disturbance is None and (w == w[0]).all():
        cause = "the constant w of models"
        remedy = f"Pass it as System(..., offset={listed(w[0])}), and leave it out of models"
    return ValueError(
        f"cost is a {type(cost).__name__}, which sums to infinity under {cause}, as the state "
        f"never rests at the set-point. {remedy}."
    )


def _check_target(centred: System, cost: Cost) -> None:
    target = target_of(cost)
    assert target is not None
    x, u = terminal_set(centred, cost)
    if target.excess(np.zeros(centred.nx)) > tolerances.VERIFICATION:
        raise ValueError(
            f"The cost's target does not contain the origin; it is measured from the set-point. "
            f"{_REMEDY}"
        )
    faults = {
        "state_set": "is not inside state_set",
        "input_set": "needs inputs outside input_set under its gain",
        "joint_set": "leaves joint_set under its gain",
    }
    breaches = {
        faults[name]: on_host(region.excess, points)
        for name, region, points in limited(centred, x, u)
    }
    escape = worst_rows(centred, target.H, x, u) - target.h
    breaches["is not robustly invariant under u = gain x"] = escape / target.internal.sizes
    for fault, excess in breaches.items():
        if excess.max() > tolerances.VERIFICATION:
            raise SynthesisError(f"The cost's target {fault} (by {excess.max():.2g}). {_REMEDY}")


def _check_zonotope(centred: System, cost: Cost) -> None:
    tube = tube_of(centred, cost)
    tightened = tightened_limits(centred, tube)
    for name, region, _ in limited(centred, tube.centre, tube.gain @ tube.centre):
        if name not in tightened:
            raise ValueError(
                f"{name} is a {type(region).__name__}, but with a zonotope as the cost's target "
                "the limits must be polytopes; give a Polytope inside it."
            )
        if (tightened[name].h < 0).any():
            raise SynthesisError(f"The cost's target leaves {name} under its gain. {_REMEDY}")
    escape = escape_from_tube(centred, cost)
    sizes = tube.extent + tolerances.INCIDENCE * tube.extent.max()
    if not (escape <= tolerances.VERIFICATION * sizes).all():
        raise SynthesisError(
            f"The cost's target is not robustly invariant under u = gain x. {_REMEDY}"
        )


def lacks_facets(stated: Statement) -> str | None:
    """Why M's facets cannot be listed for this problem, if so."""
    if stated.system.nx > tolerances.MAX_FACET_STATES:
        return (
            f"system has {stated.system.nx} states, and facets can be listed for up to "
            f"{tolerances.MAX_FACET_STATES}"
        )
    if zonotope_of(stated.cost) is not None:
        return "The cost's target is a zonotope, whose facets are too many to list"
    return None
