"""The system and the cost of one call to a layer, in the layer's units. They may be traced."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._base.arguments import require_type
from .._base.arrays import namespace
from .._base.record import is_traced, replace
from .._geometry.convex_set import ConvexSet
from .._geometry.nearest import padded_root
from .._geometry.outline import is_current
from .._geometry.polytope import Polytope, from_both, provisional
from .._geometry.traced_corners import MOST_BASES, traced_corners
from .._problem.cost_operations import scaled_cost
from .._problem.costs import Cost, QuadraticCost
from .._problem.scaling import scaled_system
from .._problem.statement import Statement, checked_cost, checked_system
from .._problem.system import LIMIT_NAMES, System, faults, models_of
from .._problem.target_cost import TargetCost
from .._problem.terminal import gain_of, target_of
from .._problem.weights import joint_weight
from .._synthesis.setting import Setting

# A limit farther out than this many times the template's size cannot bind, and upsets a solver.
_FAR = 1e3


def checked_if_concrete(stated: Statement) -> Statement:
    """Whatever is not traced gets the checks of the host, and its errors."""
    system, cost = stated
    require_type(system, "system", System, "build one with jaxclf.System(A, B, ...)")
    require_type(cost, "cost", Cost, "use jaxclf.QuadraticCost(Q, R), for example")
    system = system if is_traced(system) else checked_system(system)
    return Statement(system, cost if is_traced(cost) else checked_cost(cost, system))


def require_same_shapes(system: System, own: System) -> None:
    wanted = models_of(own).B.shape
    if (found := models_of(system).B.shape) != wanted:
        raise ValueError(
            f"system has (models, states, inputs) = {found}, but the layer is for {wanted}; "
            "build a new layer."
        )


def require_untraced(*arguments: Any) -> None:
    """Those of `follow`."""
    if is_traced(arguments):
        raise ValueError("follow runs on the host; call it between steps, outside jit and grad.")


def _from_public_fields(region: ConvexSet | None) -> ConvexSet | None:
    """A disturbance with the vertices of its present H and h, where there are few enough."""
    if not isinstance(region, Polytope):
        return region
    if not 0 < math.comb(*region.H.shape) <= MOST_BASES:
        seen = jnp.isnan(region.internal.stamp) | is_current(region.internal, region.H, region.h)
        return provisional(region.H, region.h, jnp.where(seen, region.vertices, jnp.nan))
    corners = traced_corners(region.H, region.h)
    return provisional(region.H, region.h, corners)


def _near(region: ConvexSet | None) -> ConvexSet | None:
    if not isinstance(region, Polytope):
        return region
    return from_both(region.H, namespace(region).minimum(region.h, _FAR), None)


def posed_setting(bare: Setting, stated: Statement) -> Setting:
    """The setting with this system and fitted cost in it. Its zero set scales with the target."""
    system, cost = stated
    units = bare.units._replace(setpoint=system.setpoint, setpoint_input=system.setpoint_input)
    if is_traced(system):
        system = replace(system, disturbance=_from_public_fields(system.disturbance))
    system = scaled_system(system, units)
    system = replace(system, **{name: _near(getattr(system, name)) for name in LIMIT_NAMES})
    cost = scaled_cost(cost, units)
    setting = bare._replace(system=system, cost=cost, units=units)
    target = target_of(cost)
    if target is None or len(bare.anchors) < 2:
        return setting
    xp = namespace(target, bare)
    terminal = target.vertices
    anchors = bare.anchors * xp.ptp(terminal, axis=0).sum() / xp.ptp(bare.terminal, axis=0).sum()
    inputs = anchors[:, :-1] @ gain_of(cost).T
    return setting._replace(terminal=terminal, anchors=anchors, anchor_inputs=inputs)


def is_admissible(stated: Statement) -> Bool[Array, ""]:
    """The checks of the host on which the program relies, for a fitted cost."""
    system, cost = stated
    good = [~found for found in faults(system).values()]
    if isinstance(cost, QuadraticCost | TargetCost):
        good.append(jnp.isfinite(padded_root(joint_weight(cost))).all())
    return jnp.array(good).all()
