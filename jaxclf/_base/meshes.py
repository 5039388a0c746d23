"""Run on arrays that are split over devices, whatever kind of mesh they are on."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array

from .record import Tree


def on_any_mesh(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Call the function. Its results are split along their first axis as the arguments are.

    On a mesh with explicit axes every look-up in a table would need its own annotation, so the
    compiler is left to place the work.
    """
    arrays, rest = eqx.partition(arguments, lambda leaf: isinstance(leaf, jax.Array))
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(arrays)]
    explicit = [each for each in shardings if each.mesh.explicit_axes]
    if not explicit:
        return function(*arguments)
    mesh = explicit[0].mesh
    leading = next((each.spec[:1] for each in explicit if any(each.spec[:1])), ())

    def call(arrays: Any) -> Tree:
        return function(*eqx.combine(arrays, rest))

    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(
            call, axes=mesh.explicit_axes, out_sharding=PartitionSpec(*leading)
        )
        return automatic(arrays)  # pyright: ignore[reportReturnType]


def varying_like(tree: Tree, *others: Any) -> Tree:
    """Inside `shard_map`, a loop's first carry must vary over the devices as its later ones do."""
    axes = {
        axis
        for leaf in jax.tree.leaves(others)
        for axis in jax.typeof(leaf).manual_axis_type.varying
    }

    def marked(leaf: Array) -> Array:
        missing = tuple(axes - jax.typeof(leaf).manual_axis_type.varying)
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(marked, tree)
