"""Helpers for formulas that run on NumPy and JAX arrays alike."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

# Fields hold float64 NumPy arrays, which keep their precision when x64 is off. Under a JAX
# transformation the same fields hold tracers, so no narrower type is true of both.
Numeric: TypeAlias = Any
# So many floats fit into the cache.
_BLOCK_ENTRIES = 200_000
Tree = TypeVar("Tree")
Wrapped = TypeVar("Wrapped", bound=Callable)


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, otherwise `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def are_finite(*trees: Any) -> bool:
    """On the host."""
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(trees))


def dot(left: Sequence[Numeric], right: Sequence[Numeric]) -> Numeric:
    """A scalar product written out term by term, which XLA fuses with what surrounds it."""
    return functools.reduce(operator.add, (a * b for a, b in zip(left, right, strict=True)))


def largest(values: Numeric) -> Numeric:
    """The maximum over the last axis, with a derivative that is safe under fusion.

    JAX's own looks for the entries equal to the maximum. XLA may recompute them with other
    rounding, find none, and return 0 / 0.
    """
    return values.max(-1) if isinstance(values, np.ndarray) else _largest(values)


def nan_or_largest(values: Numeric) -> Numeric:
    """The same, but NaN if any value is. In large batches XLA's maximum may pass over NaN."""
    xp = namespace(values)
    return xp.where(xp.isnan(values).any(-1), np.nan, largest(values))


@jax.custom_jvp
def _largest(values: jax.Array) -> jax.Array:
    return values.max(-1)


@_largest.defjvp
def _largest_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    place = primals[0].argmax(-1, keepdims=True)
    return _largest(*primals), jnp.take_along_axis(tangents[0], place, -1)[..., 0]


@jax.custom_jvp
def with_slopes_of(value: jax.Array, other: jax.Array) -> jax.Array:
    """The value, with the other's derivative added to its own.

    Where no derivative is asked for, the other is never computed.
    """
    return value


with_slopes_of.defjvp(lambda both, changes: (with_slopes_of(*both), changes[0] + changes[1]))


def float_array(value: Any) -> jax.Array:
    """A JAX array in float32 if `value` is, and otherwise in JAX's default precision."""
    array = jnp.asarray(value)
    return array if array.dtype == jnp.float32 else array.astype(float)


def blocks(count: int, width: int) -> list[Int[np.ndarray, " block"]]:
    """Index blocks that keep a (block, width) array in the cache."""
    parts = min(count, count * width // _BLOCK_ENTRIES)
    return np.array_split(np.arange(count), max(parts, 1))


def full_precision(function: Wrapped) -> Wrapped:
    """Trace the function's matrix products in full: accelerators default to TF32 or bfloat16."""

    @functools.wraps(function)
    def precise(*arguments: Any, **named: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **named)

    return precise  # pyright: ignore[reportReturnType]


def constant(tree: Any) -> Any:
    """The same values, without a derivative. NumPy arrays stay as they are."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree
    )


def repeating(count: int, length: int) -> Int[np.ndarray, " length"]:
    """Indices that fill `count` rows up to `length` by going round again."""
    return np.arange(length) % max(count, 1)


def in_batches(function: Callable[..., Any], size: int, *arrays: np.ndarray) -> Any:
    """Its results as NumPy arrays, from batches of so many rows, so that it is compiled once."""
    count = len(arrays[0])
    batches = max(math.ceil(count / size), 1)
    filled = [np.resize(array, (batches, size, *array.shape[1:])) for array in arrays]
    return jax.tree.map(lambda whole: whole[:count], joined(list(map(function, *filled))))


def joined(parts: Sequence[Tree]) -> Tree:
    """One record with the rows of all these."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def either(condition: Numeric, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` for records."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)
