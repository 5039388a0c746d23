"""What traced code needs to run on any mesh, to reach the host, and to steer XLA."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, Int

from .arrays import Tree

# JAX 0.10 hands a callback an array of 100 kB or more by a copy on its pool of threads. With one
# CPU the callback holds the only thread, and would wait for good. So arrays travel in parts.
_WORDS_A_PART = 24_000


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
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(others)]
    axes = {axis for each in types for axis in each.manual_axis_type.varying}

    def marked(leaf: Array) -> Array:
        missing = tuple(axes - jax.typeof(leaf).manual_axis_type.varying)
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(marked, tree)


def _in_parts(leaf: Array) -> list[Array]:
    words = jax.lax.bitcast_convert_type(leaf, jnp.uint32) if leaf.dtype.itemsize == 8 else leaf
    return jnp.split(words.ravel(), np.arange(_WORDS_A_PART, words.size, _WORDS_A_PART))


def _joined(like: jax.ShapeDtypeStruct, parts: list[Any]) -> np.ndarray:
    return np.concatenate([np.asarray(part) for part in parts]).view(like.dtype).reshape(like.shape)


def on_the_host(function: Callable[..., Any], like: Tree, *arguments: Any) -> Tree:
    """`function` of NumPy copies of the arguments. It returns float64 arrays shaped as `like`.

    A callback may run in another thread, which does not see `with jax.enable_x64(True)` and would
    round everything to float32. So the numbers travel as pairs of 32-bit words.
    """
    arguments = jax.tree.map(jnp.asarray, arguments)
    given = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)

    def call(*packed: Any) -> Any:
        with jax.enable_x64(True):
            results = function(*jax.tree.map(_joined, given, packed))
        return jax.tree.map(
            lambda part: np.array(part, float, order="C")[..., None].view(np.uint32), results
        )

    shapes = jax.tree.map(lambda part: jax.ShapeDtypeStruct((*part.shape, 2), jnp.uint32), like)
    packed = jax.tree.map(_in_parts, arguments)
    words = jax.pure_callback(call, shapes, *packed, vmap_method="sequential")
    return jax.tree.map(lambda part: jax.lax.bitcast_convert_type(part, jnp.float64), words)


def computed_once(choice: Int[jax.Array, ""], unknown: Float[jax.Array, ""]) -> Int[jax.Array, ""]:
    """The choice, in a form that XLA does not recompute for each table that it indexes.

    Copies round differently, and so break a tie differently: one simplex would give the weights
    and another the inputs. XLA's CPU fusion ignores barriers, but never copies a division by a
    number that it cannot tell is 1.
    """
    return jax.lax.div(choice, jnp.where(unknown == -jnp.inf, 2, 1).astype(choice.dtype))


def unfolded(tree: Tree) -> Tree:
    """The same values, hidden from XLA's folding of constants.

    That would spend seconds on the tables of a record that `jit` closes over.
    """
    return jax.lax.optimization_barrier(tree)


def kept_apart(value: Array, unknown: Array) -> Float[Array, ""]:
    """The value as a float, in a form that XLA computes in a loop of its own, which it vectorises.

    XLA does that for a quotient with two users. `unknown` is any number that is not negative, and
    `also_using` gives the second user.
    """
    return value / jnp.where(unknown >= 0, 1 + 0 * unknown, 1)


def also_using(value: Array, other: Array) -> Array:
    """The same value, in a form that depends on a finite other one."""
    return value + 0 * other
