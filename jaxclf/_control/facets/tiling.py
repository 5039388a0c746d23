"""That the feedback's simplices tile the domain, and that its tables are theirs."""

import itertools
from typing import NamedTuple

import numpy as np

from ..._base import tolerances
from ..._geometry.hull import farthest
from ..._geometry.triangulation import cone_volumes, simplex_volumes
from .assembly import backstop_of, with_index
from .barycentric import BarycentricMaps
from .facet_controller import FacetController, wall_normals
from .walk import Walk
from .walk_tables import is_sound

# A map less sensitive than this comes out the same however it is computed.
_SOLID = 1e6


class Tiling(NamedTuple):
    error: float
    # The share of the domain by which the simplices may stop short of a wall.
    gap: float


def _maps_around(x: np.ndarray, simplices: np.ndarray, probe: np.ndarray) -> BarycentricMaps:
    """Those of the simplices whose box holds the probe."""
    corners = x[simplices]
    is_near = ((corners.min(1) <= probe) & (corners.max(1) >= probe)).all(1)
    return BarycentricMaps(x, simplices[is_near], np.zeros(len(probe)))


def check_tiling(controller: FacetController) -> Tiling:
    """How far the simplices are from covering the domain exactly once.

    If every unpaired side of a simplex lies in a wall, the parity of the cover is the same all
    over the domain; one point shows that it is odd. The volumes then rule out overlaps.
    """
    x = controller.vertices[:, :-1] - controller.internal.centre
    simplices = controller.template.internal.simplices
    nx = x.shape[1]
    normals = wall_normals(controller)
    sides = simplices[:, list(itertools.combinations(range(nx + 1), nx))].reshape(-1, nx)
    sides, counts = np.unique(np.sort(sides), axis=0, return_counts=True)
    boundary = x[sides[counts % 2 == 1]]
    volumes = simplex_volumes(x[simplices])
    if not len(boundary) or not volumes.sum():
        return Tiling(np.inf, 0.0)
    # A wall through a side's middle passes through all its corners, since none is beyond it.
    walls = normals[farthest(normals, boundary.mean(1)).places]
    off_wall = (1 - np.einsum("kcn,kn->kc", boundary, walls)).max()
    cones = cone_volumes(boundary)
    generic = np.sqrt(np.arange(2, nx + 3))
    probe = generic @ x[simplices[volumes.argmax()]] / generic.sum()
    covers = np.sum(_maps_around(x, simplices, probe).score(list(probe), None) > 0)
    error = max(off_wall, abs(volumes.sum() / cones.sum() - 1), float(covers != 1))
    return Tiling(error, max(off_wall, 0.0))


def _has_own_index(controller: FacetController) -> bool:
    tables = controller.internal
    if isinstance(tables.index, Walk):
        solid = np.isfinite(tables.barycentric.sensitivity)
        is_own = is_sound(tables.index, solid, controller.template.walls)
        return is_own and tables.backstop == backstop_of(controller)
    return tables.index is None or controller == with_index(controller)


def table_error(controller: FacetController, index: bool) -> float:
    """Whether the tables that the feedback reads are those of these vertices."""
    x = controller.vertices[:, :-1]
    stored = controller.internal.barycentric
    fresh = BarycentricMaps(x, controller.template.internal.simplices, controller.internal.centre)
    solid = fresh.sensitivity < _SOLID
    if not np.allclose(
        stored.sensitivity[solid], fresh.sensitivity[solid], rtol=tolerances.COINCIDENT
    ):
        return np.inf
    if (stored.sensitivity[~solid] < _SOLID / 2).any():
        return np.inf
    if not np.allclose(stored.sizes, fresh.sizes, tolerances.COINCIDENT, 0.0):
        return np.inf
    if index and not _has_own_index(controller):
        return np.inf
    chosen = np.flatnonzero(solid)
    corners = x[controller.template.internal.simplices[chosen]]
    found = np.array(stored.coordinates(list(corners.T), chosen))
    return np.abs(found - np.eye(len(found))[..., None]).max(initial=0.0)
