"""Tight robust invariant sets of a linear feedback, with a bounded number of vertices."""

import contextlib
import functools

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._geometry.halfspaces import Halfspaces
from .._geometry.hull import GeometryError, facets_per_vertex, round_frame, support
from .._geometry.polytope import Polytope, from_bounded
from .._geometry.transforms import spread_directions
from .._problem.limits import PolytopicSystem, coarsened, feedback_limits
from .._problem.successors import is_additive, margins
from .._problem.system import System, models_of
from .._problem.uncertainty import corners_of
from .gains import longest_stride, spectral_radius

# A target's vertices all become vertices of M, so they count against the facets. An outline takes
# this many times more for each state, up to a limit; on the way a set may have a multiple more.
_VERTICES_A_STATE = 8
_MOST_VERTICES = 200
_INTERIM_VERTICES = 20
# The reachable set is followed in at most so many directions and steps, until its size settles or
# is far beyond limits of size 1.
_MOST_DIRECTIONS = 300
_REACHING_STEPS = 3000
# New directions make the size jitter. So it has also settled if so many have not raised it by this.
_STILL_ROUNDS = 2
_STILL = 1e-4
_RUN_AWAY = 1e3
# The directions follow its shape for so many steps, and then only once in as many.
_NEW_DIRECTIONS = 50
# An invariant set is sought within these multiples of the reachable one, in turn.
_INFLATIONS = (1.005, 1.02, 1.05, 1.1, 1.2, 1.35, 1.6, 2.0, 3.0, 5.0)
# Where a round outline exists, it need not be wider than this.
_ROUND_INFLATION = 1.2
# From four states on each try takes seconds.
_FEW_INFLATIONS = (1.05, 1.35, 3.0, 5.0)
_CUTTING_STEPS = 500
# Where none has few vertices, a tighter set is worth this multiple of the fewest.
_FOR_ROOM = 1.3
# Facets are pulled in until none moves by this share.
_TIGHTENING_STEPS = 100
_TIGHT = 1e-4
# A little thickness keeps the set solid where the disturbance does not reach: this share of each
# state's reach.
_THICKNESS = 2e-3
# A reach counts as at least this share of the largest.
_LEAST_REACH = 1e-2
# The set is invariant with room to spare, which adds up to this share of the thickness.
_PADDING = 0.1
# The set leaves the controller this share of the room between the reachable set and the limits.
_SPARE_ROOM = 0.1


def _wanted_vertices(nx: int) -> int:
    return min(2 * _VERTICES_A_STATE ** (nx - 1), _MOST_VERTICES)


def reachable_points(
    system: PolytopicSystem, loops: np.ndarray
) -> Float[np.ndarray, "p nx"] | None:
    """Extreme points that the disturbance can reach from the origin; None if they run away."""
    origin = np.zeros((1, system.nx))
    noise = corners_of(system)
    even = spread_directions(system.nx, min(_VERTICES_A_STATE**system.nx, _MOST_DIRECTIONS))
    points = origin
    sizes = [0.0]
    directions = even
    for step in range(_REACHING_STEPS):
        moved = (points @ loops.mT + models_of(system).w[:, None]).reshape(-1, system.nx)
        if step < _NEW_DIRECTIONS or step % _NEW_DIRECTIONS == 0:
            frame = round_frame(np.r_[moved, noise, origin])
            directions = even @ np.r_[frame.inverse, frame.flat]
        points = moved[(directions @ moved.T).argmax(1)] + noise[(directions @ noise.T).argmax(1)]
        size = np.linalg.norm(points, axis=1).mean()
        if size > _RUN_AWAY:
            return None
        earlier = max(sizes[: -_STILL_ROUNDS * _NEW_DIRECTIONS], default=0.0)
        if abs(size - sizes[-1]) <= tolerances.COINCIDENT * size or size <= (1 + _STILL) * earlier:
            break
        sizes.append(size)
    return np.r_[points, origin]


def _largest_invariant(
    system: PolytopicSystem, loops: np.ndarray, outline: Halfspaces, padding: float
) -> Polytope | None:
    """The largest invariant set in the outline, for a disturbance widened by `padding`."""
    for _ in range(_CUTTING_STEPS):
        if outline.h.min() <= 0:
            return None
        region = from_bounded(*outline)
        if len(region.vertices) > _INTERIM_VERTICES * _wanted_vertices(system.nx):
            return None
        rows = (region.H @ loops).reshape(-1, system.nx)
        bounds = (region.h - margins(system, region.H) - padding).ravel()
        excess = support(region.vertices, rows) - bounds
        if excess.max() <= padding / 2:
            return region
        # The deepest cuts first: they make many of the others redundant.
        cuts = excess > max(padding / 2, excess.max() / 2)
        outline = Halfspaces(np.r_[region.H, rows[cuts]], np.r_[region.h, bounds[cuts]])
    return None


def _tightened(system: System, loops: np.ndarray, region: Polytope, padding: float) -> Polytope:
    """Pull each facet in to the set's image. Every step keeps the set invariant."""
    H = region.H
    h = region.h
    limit = max(len(region.vertices), _wanted_vertices(system.nx))
    for _ in range(_TIGHTENING_STEPS):
        images = np.array([support(region.vertices, H @ loop) for loop in loops])
        previous = h
        h = np.minimum(h, (images + margins(system, H)).max(0).clip(0) + padding)
        tighter = from_bounded(H, h)
        if len(tighter.vertices) > limit:
            break
        region = tighter
        if (1 - h / previous).max() < _TIGHT:
            break
    return region


def _thickened(points: Float[np.ndarray, "p nx"], thickness: np.ndarray) -> np.ndarray:
    cross = np.r_[np.diag(thickness), -np.diag(thickness)]
    return (points[:, None] + cross).reshape(-1, points.shape[1])


def _outlines(points: Float[np.ndarray, "p nx"]) -> list[Float[np.ndarray, "m nx"]]:
    """The directions of a box, after those of a rounder set if each costs only one vertex."""
    nx = points.shape[1]
    axes = np.r_[np.eye(nx), -np.eye(nx)]
    if nx == 1 or facets_per_vertex(nx) > 1:
        return [axes]
    turned = spread_directions(nx, _VERTICES_A_STATE) @ round_frame(points).inverse
    return [np.r_[axes, turned], axes]


def _limited(
    H: np.ndarray, points: np.ndarray, limits: Halfspaces, inflation: float
) -> list[Halfspaces]:
    """The points' inflated outline within the limits, in the forms to be tried in turn."""
    outline = Halfspaces(H, inflation * support(points, H))
    reach = support(points, limits.H)
    if not (reach < limits.h).all():
        return [outline]
    allowed = [limits.h - _SPARE_ROOM * (limits.h - reach)]
    if points.shape[1] >= tolerances.FEW_STATES:
        # The corners of a box take much of an input in so many dimensions.
        allowed.insert(0, np.minimum(allowed[0], inflation * reach))
    return [Halfspaces(np.r_[outline.H, limits.H], np.r_[outline.h, h]) for h in allowed]


def invariant_target(system: PolytopicSystem, gain: np.ndarray) -> Polytope | None:
    """An invariant set for a scaled system, or None if the gain does not stabilise every model."""
    loops = models_of(system).loops(gain)
    if max(spectral_radius(loops), spectral_radius(loops[:, None] @ loops)) >= 1:
        return None
    if not is_additive(system):
        return Polytope.from_vertices(np.zeros((1, system.nx)))
    # Fine sampling would give the set a facet for each step, which only a polygon can afford.
    if facets_per_vertex(system.nx) > 1 and (stride := longest_stride(loops)) > 1:
        system = coarsened(system, stride)
        loops = models_of(system).loops(gain)
    points = reachable_points(system, loops)
    if points is None:
        return None
    reach = np.abs(points).max(0)
    thickness = _THICKNESS * reach.clip(_LEAST_REACH * reach.max())
    points = _thickened(points, thickness)
    padding = _PADDING * thickness.min() * (1 - spectral_radius(loops))
    limits = feedback_limits(system, gain)
    shapes = _outlines(points)

    @functools.cache
    def within(inflation: float) -> list[Polytope]:
        found = []
        for H in shapes:
            for outline in _limited(H, points, limits, inflation):
                with contextlib.suppress(GeometryError):
                    if region := _largest_invariant(system, loops, outline, padding):
                        found.append(_tightened(system, loops, region, padding))
                        break
        return found

    inflations = _INFLATIONS if system.nx < tolerances.FEW_STATES else _FEW_INFLATIONS
    regions = []
    for inflation in inflations:
        regions += within(inflation)
        if few := [each for each in regions if len(each.vertices) <= _wanted_vertices(system.nx)]:
            return few[0]
        # The widest outline is the easiest.
        if not regions and not within(inflations[-1]):
            return None
        if len(shapes) > 1 and regions and inflation >= _ROUND_INFLATION:
            break
    fewest = min(len(region.vertices) for region in regions)
    return next(region for region in regions if len(region.vertices) <= _FOR_ROOM * fewest)
