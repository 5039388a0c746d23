"""Which derivatives a layer gives, and which it refuses since they would be wrong."""

from collections.abc import Callable
from typing import Any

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


@jax.custom_vjp
def _guarded(leaf: Array) -> Array:
    return leaf


def _guarded_forward(leaf: Array) -> tuple[Array, None]:
    message = "A layer has first derivatives only; take differences of its gradient."
    return not_differentiable(leaf, message), None


_guarded.defvjp(_guarded_forward, lambda _, back: (jnp.where(jnp.isfinite(back), back, 0.0),))


def guarded(arguments: Tree) -> Tree:
    """The identity. A failed solve must not spread NaN to the gradient of its batch."""
    return _on_floats(_guarded, arguments)


def constant_unless(ok: Bool[Array, ""], tree: Tree) -> Tree:
    """The same values, with a derivative of exactly 0 where the solve failed."""
    return _on_floats(lambda leaf: jnp.where(ok, leaf, constant(leaf)), tree)
