"""The pytree base class, and how records are built, copied and converted."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from . import tolerances
from .arrays import Numeric, Tree, namespace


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
    assert changes.keys() <= vars(record).keys()
    return assemble(type(record), **(vars(record) | changes))


def replace_internal(record: Tree, **changes: Any) -> Tree:
    """The same for the fields of its `internal`."""
    return replace(record, internal=replace(vars(record)["internal"], **changes))


def freeze(value: Tree) -> Tree:
    """A read-only view of a NumPy array; anything else unchanged."""
    if isinstance(value, np.ndarray) and value.flags.writeable:
        view: Any = value.view()
        view.flags.writeable = False
        return view
    return value


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore[reportAttributeAccessIssue]


def require_concrete(value: Any, name: str) -> None:
    if is_traced(value):
        raise ValueError(f"{name} is traced, but this runs on the host; call it outside jit.")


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


def checksum(tree: Any) -> Float[Numeric, ""]:
    """A number that changes with any float in the pytree, whatever that float's units are."""
    xp = namespace(tree)
    entries = xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    entries = xp.where(xp.isfinite(entries), entries, -1.0)
    marks = xp.sign(entries) * xp.sin(xp.log(xp.where(entries == 0, 1.0, xp.abs(entries))) + 1)
    return xp.asarray(xp.sum(marks * (2 + np.cos(np.arange(len(entries))))))


def has_checksum(tree: Any, expected: Float[Numeric, ""]) -> Bool[Numeric, ""]:
    return abs(checksum(tree) - expected) <= tolerances.SINGLE
