"""Grow a function point by point until its facets run out.

This is the inner approximation of dual dynamic programming (Philpott, de Matos and Finardi, 2013).
"""

import functools

import numpy as np
from jaxtyping import Int
from scipy.sparse import csr_array
from tqdm import tqdm

from ..._base.progress import log
from ..._geometry.epigraph import lower_hull
from ..._geometry.hull import convex_hull
from ..points import Points, joined
from .insertion import ESTIMATE_FROM, best_points, estimated_error, least_accurate
from .policy import PolicyIteration
from .surface import Surface, surface_of

# So many times, this share of the inner vertices is given up and placed anew.
_EXCHANGES = 2
_EXCHANGED = 0.2
# Up to so many facets that takes a second, and is done twice as often.
_QUICK_FACETS = 1000
# Each point changes where the next should go. So a turn adds at most these shares of the points
# that the facets have room for, and of those that there are.
_OF_ROOM = 0.6
_OF_VERTICES = 1 / 8
_MOST_TURNS = 2000
# Where relative accuracy counts, one turn in so many still goes to the largest error, far out.
_ABSOLUTE_EVERY = 3


def _apart(vertices: Int[np.ndarray, " k"], touching: np.ndarray) -> list[int]:
    """Those of the vertices, in order, that touch none taken before."""
    taken: list[int] = []
    for vertex in vertices:
        if not touching[vertex, taken].any():
            taken.append(vertex)
    return taken


def _pruned(policy: PolicyIteration, surface: Surface) -> Surface | None:
    """The function without the inner vertices that lower it least, no two on one facet."""
    epigraph = surface.epigraph
    x, _, values = surface.points
    incidence = np.ones(len(epigraph.incidence)), epigraph.incidence.T
    on_facets = csr_array(incidence, (len(x), surface.facets))[:, epigraph.walls :]
    touching = (on_facets @ on_facets.T).toarray() > 0
    waiting = values > 0
    waiting[convex_hull(x).vertices] = False
    losses = np.full(len(x), np.inf)
    while waiting.any():
        batch = _apart(np.flatnonzero(waiting), touching)
        rest = lower_hull(np.delete(epigraph.vertices, batch, axis=0)).epigraph
        losses[batch] = rest.values_at(x[batch]) - values[batch]
        waiting[batch] = False
    count = int(_EXCHANGED * np.isfinite(losses).sum())
    dropped = _apart(np.argsort(losses)[:count], touching)
    if not dropped:
        return None
    kept = surface.points.take(np.delete(np.arange(len(x)), dropped))
    pruned = policy.evaluated(surface_of(kept))
    return pruned and policy.settled(pruned)


def _with_most(
    policy: PolicyIteration, surface: Surface, new: Points, facets: int
) -> Surface | None:
    """The function with as many of the first new points as the facets allow; None if with none."""
    count = len(new.values)
    while count:
        grown = policy.settled(surface_of(joined([surface.points, new.take(np.arange(count))])))
        if grown.facets <= facets:
            return grown
        count //= 2
    return None


def _filled(policy: PolicyIteration, surface: Surface, facets: int, bar: tqdm) -> Surface:
    """Insert points while the function has at most `facets` facets."""
    for turn in range(1, _MOST_TURNS if policy.extra else 0):
        bar.update(surface.facets - bar.n)
        if surface.facets == facets:
            break
        vertices = len(surface.inputs)
        room = (facets - surface.facets) * vertices / surface.facets
        count = max(int(min(_OF_ROOM * room, _OF_VERTICES * vertices - 2)), 1)
        relative = policy.lqr_reach is not None and turn % _ABSOLUTE_EVERY != 0
        new = least_accurate(policy, surface, count) if relative else None
        if new is None or not len(new.values):
            new = best_points(policy, surface, count)
        grown = _with_most(policy, surface, new, facets)
        if grown is None and (policy.lqr_reach is None or relative):
            break
        surface = grown or surface
        log.debug("Turn %d of the refinement: %d facets.", turn, surface.facets)
    return surface


def grow_surface(policy: PolicyIteration, surface: Surface, facets: int, bar: tqdm) -> Surface:
    """The function with up to `facets` facets. Points that later ones made idle are reused."""
    surface = _filled(policy, surface, facets, bar)
    if policy.lqr_reach is not None or len(surface.inputs) < ESTIMATE_FROM or not policy.extra:
        return surface
    found = [surface]
    for _ in range(_EXCHANGES * (2 if facets <= _QUICK_FACETS else 1)):
        pruned = _pruned(policy, found[-1])
        if pruned is None or pruned.facets > facets:
            break
        found.append(_filled(policy, pruned, facets, bar))
    return min(found, key=functools.partial(estimated_error, policy))
