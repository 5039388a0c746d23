"""The pytree base class, and helpers for formulas that run on NumPy and JAX arrays alike."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

# Fields hold float64 NumPy arrays, which keep their precision when x64 is off. Under a JAX
# transformation the same fields hold tracers, so no narrower type is true of both.
Numeric: TypeAlias = Any

Tree = TypeVar("Tree")


class Record(eqx.Module):
    """An immutable pytree that `jax.jit` can close over although it holds arrays."""

    def __hash__(self) -> int:
        return hash((type(self), *(np.shape(leaf) for leaf in jax.tree.leaves(self))))

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        if is_traced(self, other) or jax.tree.structure(self) != jax.tree.structure(other):
            return False
        return all(map(np.array_equal, jax.tree.leaves(self), jax.tree.leaves(other)))


def assemble(cls: type[Tree], **fields: Any) -> Tree:
    """Build a record from fields that are known to be valid, without its `__init__`."""
    record = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(record, name, freeze(value))
    return record


def replace(record: Tree, **changes: Any) -> Tree:
    """A copy of a record with some fields changed, without its `__init__`."""
    names = [field.name for field in dataclasses.fields(record)]  # pyright: ignore[reportArgumentType]
    return assemble(type(record), **{name: getattr(record, name) for name in names} | changes)


def freeze(value: Tree) -> Tree:
    """A read-only view of a NumPy array; anything else unchanged."""
    if isinstance(value, np.ndarray) and value.flags.writeable:
        view: Any = value.view()
        view.flags.writeable = False
        return view
    return value


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, otherwise `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def dot(left: Sequence[Numeric], right: Sequence[Numeric]) -> Numeric:
    """A scalar product written out term by term, which XLA fuses with what surrounds it."""
    return functools.reduce(operator.add, (a * b for a, b in zip(left, right, strict=True)))


def largest(values: Numeric) -> Numeric:
    """The maximum over the last axis, with a derivative that is safe under fusion.

    JAX's own looks for the entries equal to the maximum. XLA may recompute them with other
    rounding, find none, and return 0 / 0.
    """
    return values.max(-1) if isinstance(values, np.ndarray) else _largest(values)


@jax.custom_jvp
def _largest(values: jax.Array) -> jax.Array:
    return values.max(-1)


@_largest.defjvp
def _largest_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    place = primals[0].argmax(-1, keepdims=True)
    return _largest(*primals), jnp.take_along_axis(tangents[0], place, -1)[..., 0]


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore[reportAttributeAccessIssue]


def to_host(tree: Tree) -> Tree:
    """The same pytree with NumPy leaves, floats in float64."""

    def convert(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        array = np.asarray(leaf)
        return freeze(array.astype(float, copy=False) if array.dtype.kind == "f" else array)

    return jax.tree.map(convert, tree)


def cast(tree: Tree, dtype: Any) -> Tree:
    """The same pytree with JAX leaves, floats in `dtype`."""

    def convert(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return jnp.asarray(leaf, dtype if eqx.is_inexact_array(leaf) else None)

    return jax.tree.map(convert, tree)


def float_array(value: Any) -> jax.Array:
    """A JAX array in float32 if `value` is, and otherwise in JAX's default precision."""
    array = jnp.asarray(value)
    return array if array.dtype == jnp.float32 else array.astype(float)
