"""Minima that say where they are. XLA's argmin is several times slower than its min."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def bits_of(values: Float[Array, "..."]) -> Int[Array, "..."]:
    return jax.lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.itemsize}"))


def marked(values: Array, places: Array, count: int) -> Int[Array, "..."]:
    """The values' bits, with places below `count` in the last of them."""
    bits = bits_of(values)
    return (bits & -(1 << count.bit_length())) | places.astype(bits.dtype)


def places_in(bits: Int[Array, "..."], count: int) -> Int[Array, "..."]:
    return (bits & ((1 << count.bit_length()) - 1)).clip(max=count - 1).astype(jnp.int32)


def place_of_least(values: Float[Array, " k"]) -> Int[Array, ""]:
    """Numbers that are not negative are in the order of their bits."""
    count = len(values)
    return places_in(marked(values, jnp.arange(count), count).min(), count)
