"""The cells of a polar grid: a direction on the surface of a cube, and a radius.

Many regions meet at the set-point, and a Cartesian cell there would hold them all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._base import tolerances
from ..._base.arrays import dot
from ..._geometry.hull import whitening

# Cells overlap by more than float32 can err, so rounding never loses a candidate.
OVERLAP = 2 * tolerances.SINGLE


def onto_cube(points: Float[np.ndarray, "v nx"]) -> Float[np.ndarray, "nx nx"]:
    """It puts their hull well inside the cube."""
    return whitening(points) / (1 + OVERLAP)


class Patches(NamedTuple):
    """Patches on the surface of the cube."""

    centres: Float[np.ndarray, "k nx"]
    half_widths: Float[np.ndarray, "k nx"]


def patches(face: np.ndarray, steps: np.ndarray, shape: np.ndarray) -> Patches:
    axis = face // 2
    sign = 1.0 - 2 * (face % 2)
    along = [(2 * steps[:, k] + 1) / count - 1 for k, count in enumerate(shape)]

    def placed(across: list, on_axis: np.ndarray | float) -> np.ndarray:
        padded = [0.0, *across, 0.0]
        columns = (np.where(axis > k, padded[k + 1], padded[k]) for k in range(len(shape) + 1))
        return np.array([np.where(axis == k, on_axis, part) for k, part in enumerate(columns)]).T

    return Patches(placed(along, sign), placed(list(1 / shape), 0.0) + OVERLAP)


def step_of(share: Array, count: int) -> Int[Array, ""]:
    """Which of `count` equal steps of [0, 1] holds `share`. NaN gives the first."""
    return jnp.minimum(jnp.where(share > 0, share * count, 0), count - 1).astype(jnp.int32)


class Ray(NamedTuple):
    direction: Int[Array, ""]
    radius: Float[Array, ""]


def ray_of(to_cube: Float[Array, "nx nx"], shape: Sequence[int], x: Sequence[Array]) -> Ray:
    """For a state that is measured from the centre, with so many steps across each face."""
    s = [dot(list(row), jax.lax.stop_gradient(x)) for row in jax.lax.stop_gradient(to_cube)]
    axis = jnp.int32(0)
    peak = s[0]
    for k in range(1, len(s)):
        larger = jnp.abs(s[k]) > jnp.abs(peak)
        axis = jnp.where(larger, k, axis)
        peak = jnp.where(larger, s[k], peak)
    direction = 2 * axis + (peak < 0)
    radius = jnp.abs(peak)
    span = 2 * jnp.maximum(radius, jnp.finfo(radius.dtype).tiny)
    for k, count in enumerate(shape):
        across = jnp.where(axis <= k, s[k + 1], s[k])
        direction = direction * count + step_of(across / span + 0.5, count)
    return Ray(direction, radius)
