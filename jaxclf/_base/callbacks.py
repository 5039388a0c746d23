"""Call the host from traced code, in float64 whatever the calling thread's setting is."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .record import Tree


def _words(leaf: Array) -> Array:
    return jax.lax.bitcast_convert_type(leaf, jnp.uint32) if leaf.dtype.itemsize == 8 else leaf


def _from_words(words: Any, dtype: Any) -> np.ndarray:
    array = np.array(words, order="C")
    return array.view(dtype)[..., 0] if dtype.itemsize == 8 else array


def on_the_host(function: Callable[..., Any], like: Tree, *arguments: Any) -> Tree:
    """`function` of NumPy copies of the arguments. It returns float64 arrays shaped as `like`.

    A callback may run in another thread, which does not see `with jax.enable_x64(True)` and would
    round everything to float32. So the numbers travel as pairs of 32-bit words.
    """
    arguments = jax.tree.map(jnp.asarray, arguments)
    dtypes = jax.tree.map(lambda leaf: leaf.dtype, arguments)

    def call(*packed: Any) -> Any:
        with jax.enable_x64(True):
            results = function(*jax.tree.map(_from_words, packed, dtypes))
        return jax.tree.map(
            lambda part: np.array(part, float, order="C")[..., None].view(np.uint32), results
        )

    shapes = jax.tree.map(lambda part: jax.ShapeDtypeStruct((*part.shape, 2), jnp.uint32), like)
    words = jax.pure_callback(
        call, shapes, *jax.tree.map(_words, arguments), vmap_method="sequential"
    )
    return jax.tree.map(lambda part: jax.lax.bitcast_convert_type(part, jnp.float64), words)
