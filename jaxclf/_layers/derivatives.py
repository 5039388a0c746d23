"""Which derivatives a layer gives, and which it refuses since they would be wrong."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._base.arrays import constant
from .._base.record import Tree, is_traced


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


@eqx.filter_custom_vjp
def solved_or_flat(arguments: Any, tables: Any, solve: Solve) -> Solved:
    """`solve(arguments, tables)`, with a gradient of exactly 0 if it is not `ok`.

    Otherwise a failed solve would spread NaN to the arguments that it shares with its batch. Any
    other NaN is passed on, since a gradient of 0 would look converged.
    """
    return solve(arguments, tables)


@solved_or_flat.def_fwd
def _(perturbed: Any, arguments: Any, tables: Any, solve: Solve) -> tuple[Solved, Any]:
    message = "A layer has first derivatives only; take differences of its gradient."
    moving, fixed = eqx.partition(not_differentiable(arguments, message), perturbed)

    def numbers(moving: Any) -> tuple[Any, Solved]:
        found = solve(eqx.combine(moving, fixed), tables)
        return found.numbers, found

    _, pull_back, found = jax.vjp(numbers, moving, has_aux=True)
    return found, (pull_back, found.numbers, found.ok)


@solved_or_flat.def_bwd
def _(saved: Any, cotangents: Solved, *_: Any) -> Any:
    pull_back, numbers, ok = saved
    zeros = jax.tree.map(jnp.zeros_like, numbers)
    (gradient,) = pull_back(eqx.combine(cotangents.numbers, zeros))
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, 0), gradient)


def constant_unless(ok: Bool[Array, ""], tree: Tree) -> Tree:
    """The same values, with a derivative of exactly 0 where the solve failed."""
    return _on_floats(lambda leaf: jnp.where(ok, leaf, constant(leaf)), tree)
