"""Rays from the set-point through the boundary of a domain."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._geometry import tolerances
from .._geometry.hull import support
from .._geometry.polytope import Polytope
from .._geometry.triangulation import cone_volumes

# Candidates for each ray, of which one is kept by its volume in the region.
_CANDIDATES = 20


class Rays(NamedTuple):
    """Boundary points, and the normal at each."""

    points: Float[np.ndarray, "k nx"]
    normals: Float[np.ndarray, "k nx"]
    # The multiple of each point at which its ray leaves the region.
    exits: Float[np.ndarray, " k"]


def draw_rays(
    corners: Float[np.ndarray, "b nx nx"],
    normals: Float[np.ndarray, "b nx"],
    region: Polytope,
    count: int,
    rng: np.random.Generator,
) -> Rays:
    """Rays through these boundary simplices, in proportion to the domain's volume in the region."""
    nx = normals.shape[1]
    drawn = _CANDIDATES * count
    volumes = cone_volumes(corners)
    side = rng.choice(len(volumes), drawn, p=volumes / volumes.sum())
    points = np.einsum("kc,kcn->kn", rng.dirichlet(np.ones(nx), drawn), corners[side])
    # The set-point may be on a side of the region.
    gauges = support(region.H / region.h.clip(tolerances.INCIDENCE)[:, None], points)
    shares = gauges.clip(1) ** -nx
    kept = rng.choice(drawn, count, p=shares / shares.sum())
    return Rays(points[kept], normals[side[kept]], 1 / gauges[kept])
