"""Call the host from traced code, in float64 whatever the calling thread's setting is."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .record import Tree

# JAX 0.10 hands a callback an array of 100 kB or more by a copy on its pool of threads. With one
# CPU the callback holds the only thread, and would wait for good. So arrays travel in parts.
_WORDS_A_PART = 24_000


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
    words = jax.pure_callback(
        call, shapes, *jax.tree.map(_in_parts, arguments), vmap_method="sequential"
    )
    return jax.tree.map(lambda part: jax.lax.bitcast_convert_type(part, jnp.float64), words)
