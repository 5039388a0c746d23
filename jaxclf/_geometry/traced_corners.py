"""The vertices of a small polytope under a JAX transformation, where Qhull cannot run."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import tolerances
from .._base.arrays import Numeric, constant, full_precision

# Every choice of n rows is tried. A box of eight states has 12,870.
MOST_BASES = 20_000
# A corner meets a row to within so many roundings of its terms.
_ROUNDINGS = 1e4


@full_precision
def traced_corners(H: Float[Numeric, "m n"], h: Float[Numeric, " m"]) -> Float[Array, "bases n"]:
    """Every vertex of the bounded set {H x <= h}, some of them many times; NaN if it is empty."""
    count, n = H.shape
    if not 0 < math.comb(count, n) <= MOST_BASES:
        raise ValueError(
            f"A traced polytope with {count} rows in dimension {n} has no list of vertices; build "
            "it by Polytope.from_vertices, or outside jit and grad."
        )
    H = jnp.asarray(H)
    h = jnp.asarray(h)
    bases = np.array(list(itertools.combinations(range(count), n)))
    regular = jnp.abs(jnp.linalg.det(constant(H)[bases])) > tolerances.NEGLIGIBLE
    rows = jnp.where(regular[:, None, None], H[bases], jnp.eye(n))
    points = jnp.linalg.solve(rows, h[bases, None])[..., 0]
    rounding = _ROUNDINGS * jnp.finfo(h.dtype).eps * (jnp.abs(points) @ jnp.abs(H).T + jnp.abs(h))
    inside = regular & (points @ H.T - h <= rounding).all(1)
    stand_in = jnp.where(inside.any(), points[inside.argmax()], jnp.nan)
    return jnp.where(inside[:, None], points, stand_in)
