"""The arguments of one call to a layer, which may be traced, and the derivatives in them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._base.arguments import require_type
from .._base.arrays import Tree, constant, namespace
from .._base.record import is_traced, replace
from .._geometry.convex_set import ConvexSet
from .._geometry.nearest import padded_root
from .._geometry.polytope import (
    MOST_BASES,
    Polytope,
    from_both,
    is_current,
    is_unlisted,
    provisional,
    traced_corners,
)
from .._problem.costs import Cost, WeightedCost, gain_of, joint_weight, scaled_cost, target_of
from .._problem.problem import Statement, checked_cost, checked_system
from .._problem.system import LIMIT_NAMES, System, faults, models_of
from .._problem.units import scaled_system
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


def statement_of_call(layer: Any, system: System | None, cost: Cost | None) -> Statement:
    """The layer's own system and cost stand in for any that the call leaves out."""
    given = layer.system if system is None else system, layer.cost if cost is None else cost
    stated = checked_if_concrete(Statement(*given))
    wanted = models_of(layer.system).B.shape
    if (found := models_of(stated.system).B.shape) != wanted:
        raise ValueError(
            f"system has (models, states, inputs) = {found}, but the layer is for {wanted}; "
            "build a new layer."
        )
    return stated


def require_untraced(*arguments: Any) -> None:
    """Those of `follow`."""
    if is_traced(arguments):
        raise ValueError("follow runs on the host; call it between steps, outside jit and grad.")


def with_present_corners(region: ConvexSet | None) -> ConvexSet | None:
    """A disturbance with the vertices of its present H and h, where there are few enough."""
    if not isinstance(region, Polytope) or is_unlisted(region):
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
        system = replace(system, disturbance=with_present_corners(system.disturbance))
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
    if isinstance(cost, WeightedCost):
        good.append(jnp.isfinite(padded_root(joint_weight(cost))).all())
    return jnp.array(good).all()


def _on_floats(function: Callable[[Array], Array], tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: function(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def not_differentiable(tree: Tree, message: str) -> Tree:
    """The identity, which raises if it is differentiated."""

    def refuse(*_: Any) -> Any:
        raise ValueError(message)

    identity = jax.custom_jvp(lambda leaf: leaf)
    identity.defjvp(refuse)
    return _on_floats(lambda leaf: identity(leaf) if is_traced(leaf) else leaf, tree)


class Solved(NamedTuple):
    """The result of a solve, of which only `numbers` has a derivative."""

    numbers: Any
    ok: Bool[Array, ""]
    rest: Any


# It takes the arguments that have a derivative, and then the tables that have none.
Solve = Callable[[Any, Any], Solved]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def solved_or_flat(solve: Solve, arguments: Any, tables: Any) -> Solved:
    """`solve(arguments, tables)`, with a gradient of exactly 0 if it is not `ok`.

    Otherwise a failed solve would spread NaN to the arguments that it shares with its batch. Any
    other NaN is passed on, since a gradient of 0 would look converged.
    """
    return solve(arguments, tables)


def _solve_forward(solve: Solve, arguments: Any, tables: Any) -> tuple[Solved, Any]:
    def numbers(arguments: Any) -> tuple[Any, Solved]:
        found = solve(arguments, tables)
        return found.numbers, found

    message = "A layer has first derivatives only; take differences of its gradient."
    # All arguments are differentiated, whichever the caller moves. JAX keeps one record of what a
    # traced call has saved, and mixes up two gradients of it that save different things.
    _, pull_back, found = jax.vjp(numbers, not_differentiable(arguments, message), has_aux=True)
    return found, (pull_back, found.ok)


def _solve_backward(solve: Solve, saved: Any, cotangents: Solved) -> Any:
    pull_back, ok = saved
    (gradient,) = pull_back(cotangents.numbers)
    return _on_floats(lambda leaf: jnp.where(ok, leaf, 0), gradient), None


solved_or_flat.defvjp(_solve_forward, _solve_backward)


def constant_unless(ok: Bool[Array, ""], tree: Tree) -> Tree:
    """The same values, with a derivative of exactly 0 where the solve failed."""
    return _on_floats(lambda leaf: jnp.where(ok, leaf, constant(leaf)), tree)
