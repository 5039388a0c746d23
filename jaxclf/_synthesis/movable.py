"""Configurations that stay valid while their directions move a little.

Where more than n facets meet, turning one of them breaks the configuration, so z is perturbed
until only n do. The zero set is the exception: it must stay the origin or an invariant target.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import null_space
from scipy.spatial import KDTree

from .._base import tolerances
from .._base.arrays import Numeric
from .._base.record import replace, replace_internal
from .._geometry.epigraph import Epigraph, enumerate_epigraph
from .._geometry.hull import GeometryError, group, support
from .._geometry.polytope import from_bounded
from .._problem.costs import ZeroCost, target_of
from .._templates.template import Solution, Template, configure, in_user_units, user_solution
from .setting import Setting, own_point, scaled_setting

# The radius of the ball that is added, and its random share: well above Qhull's merging, and well
# below any edge that matters. Larger ones are tried while ties remain.
_PERTURBATIONS = ((tolerances.NUDGE, 0.01), *((k * tolerances.NUDGE, 0.5) for k in (1, 10, 100)))
# A wall that must cut a vertex off moves in by this multiple of the perturbation.
_CUT_OFF = 10
# A steeper facet lies over a sliver at the domain's edge, and would spoil a solver's scaling. It
# is moved out by this share of the domain, and stays as it is.
_STEEPEST = 2e3
_SET_ASIDE = 0.01
# Detail this near the set-point, as a share of M's top, is below what a smoothed solve resolves.
# Its facets are raised to pass through the set-point.
_BLURRED = 1e-4


class Movable(NamedTuple):
    setting: Setting
    # For each facet, the projection on the changes of its slope that leave the zero set alone.
    freedom: Float[Numeric, "f nx nx"]


def _upright(F: Float[np.ndarray, "f n"]) -> Bool[np.ndarray, " f"]:
    return np.linalg.norm(F[:, :-1], axis=1) > _STEEPEST


def _members(template: Template) -> list[Int[np.ndarray, " k"]]:
    vertex, facet = template.internal.incidence.T
    return group(facet, vertex, len(template.F))


def _anchors_on(setting: Setting) -> Int[np.ndarray, " f"]:
    """How many anchors each facet passes through."""
    vertex, facet = setting.template.internal.incidence.T
    return np.bincount(facet[vertex < len(setting.anchors)], minlength=len(setting.template.F))


def loose_freedom(setting: Setting) -> Float[np.ndarray, "f nx nx"]:
    """For each facet, the projection on the changes of its slope that leave the zero set alone."""
    template = setting.template
    freedom = np.tile(np.eye(template.F.shape[1] - 1), (len(template.F), 1, 1))
    members = _members(template)
    for j in setting.pinned:
        touched = setting.anchors[members[j][members[j] < len(setting.anchors)], :-1]
        if len(touched) > 1:
            across = null_space(touched - touched[0], rcond=tolerances.INCIDENCE)
            freedom[j] = across @ across.T
    freedom[~template.F[:, :-1].any(1) | _upright(template.F)] = 0.0
    return freedom


def _freedom(setting: Setting, crowded: Bool[np.ndarray, " v"]) -> Float[np.ndarray, "f nx nx"]:
    """Pinned facets that share a crowded vertex share a whole edge, which z cannot split."""
    freedom = loose_freedom(setting)
    members = _members(setting.template)
    freedom[[j for j in setting.pinned if crowded[members[j]].any()]] = 0.0
    return freedom


def _anchored(epigraph: Epigraph, anchors: Float[np.ndarray, "anchors n"]) -> Epigraph:
    """Put the known zero set back exactly, since rounding would split or move it each time."""
    distances, nearest = map(np.asarray, KDTree(anchors).query(epigraph.vertices))
    moving = distances > tolerances.MOVED
    has_grown = (epigraph.vertices[moving, -1] < tolerances.FLAT).any()
    if has_grown or len(set(nearest[~moving])) < len(anchors):
        raise GeometryError("The directions no longer outline the zero set of M; move them less.")
    labels = np.where(moving, len(anchors) + np.cumsum(moving) - 1, nearest)
    vertex, facet = epigraph.incidence.T
    incidence = np.unique(np.c_[labels[vertex], facet], axis=0)
    vertices = np.r_[anchors, epigraph.vertices[moving]]
    return epigraph._replace(vertices=vertices, incidence=incidence)


def _perturbed(
    setting: Setting, F: np.ndarray, around: Solution, shake: np.ndarray, merge: bool
) -> Template:
    """The template of F x <= z + shake, with the facets that touch the zero set held on it."""
    walls = setting.template.walls
    values = around.vertices[:, -1]
    z = support(around.vertices, F)
    if isinstance(setting.cost, ZeroCost):
        zero_set = around.vertices[values < tolerances.INCIDENCE]
    else:
        terminal = len(setting.anchors) or setting.template.internal.floor
        zero_set = around.vertices[:terminal] * (target_of(setting.cost) is not None)
        zero_set = setting.anchors if len(setting.anchors) else zero_set
    touching = support(zero_set * np.r_[np.ones(F.shape[1] - 1), 0.0], F)
    near = _BLURRED if len(setting.anchors) == 1 else tolerances.VERIFICATION
    pinned = (z - touching < near) & (np.arange(len(F)) >= walls)
    if len(setting.anchors) > 1:
        # The facets along the zero set's sides hold it in, however steep they have become.
        pinned |= _anchors_on(setting) >= F.shape[1] - 1
    # A vertex that pinned facets fix on a wall would stop the domain from shrinking: cut it off.
    tight = np.abs(around.vertices @ F.T - z) < tolerances.VERIFICATION
    stuck = (tight[:, pinned].sum(1) >= F.shape[1]) & (values > tolerances.INCIDENCE)
    blocked = tight[stuck].any(0) & (np.arange(len(F)) < walls)
    z = np.where(pinned, touching, z + np.where(blocked, -_CUT_OFF * shake, shake))
    z += _SET_ASIDE * np.linalg.norm(F, axis=1) * _upright(F)
    boundary = from_bounded(F[:walls, :-1], z[:walls]).vertices
    epigraph = enumerate_epigraph(F, z, walls, boundary, merge)
    # A single lowest vertex may be a new one: the program moves it to the origin.
    epigraph = _anchored(epigraph, setting.anchors) if len(setting.anchors) > 1 else epigraph
    _, nearest = KDTree(around.vertices).query(epigraph.vertices)
    return configure(epigraph, around.inputs[nearest])


def _if_movable(setting: Setting) -> Movable | None:
    """None if more than n facets meet at a vertex and could move apart."""
    F = setting.template.F
    vertex, facet = setting.template.internal.incidence.T
    crowded = np.bincount(vertex) > F.shape[1]
    crowded[: len(setting.anchors)] = False
    loose = np.bincount(vertex, ~np.isin(facet, setting.pinned))
    for i in np.flatnonzero(crowded):
        held = F[np.intersect1d(facet[vertex == i], setting.pinned)]
        rank = np.linalg.matrix_rank(held, tolerances.INCIDENCE) if len(held) else 0
        if loose[i] + rank > F.shape[1]:
            return None
    return Movable(setting, _freedom(setting, crowded))


def movable(
    setting: Setting, F: Float[np.ndarray, "f n"], around: Solution | None, shake: Numeric = 0.0
) -> Movable:
    """A movable configuration of the directions F near a solution, with `shake` added to its z.

    With no solution, the setting's own configuration is kept if it is simple.
    """
    if around is None and (found := _if_movable(setting)):
        return found
    volume = setting.template.internal.intended_volume
    luck = np.random.default_rng(0).random(len(F))
    for (radius, share), merge in itertools.product(_PERTURBATIONS, (True, False)):
        # Adding a ball gives even a facet that only touches a place of its own.
        ball = radius * np.linalg.norm(F, axis=1) * (1 + share * luck)
        template = _perturbed(setting, F, around or own_point(setting), shake + ball, merge)
        template = replace_internal(template, intended_volume=volume)
        simple = scaled_setting(setting.system, setting.cost, setting.units, template, solved=True)
        if found := _if_movable(simple._replace(clearance=setting.clearance)):
            return found
    raise GeometryError("template could not be made simple; use fewer facets, or perturb its z.")


def shown_template(setting: Setting, F: Float[np.ndarray, "f n"]) -> Template:
    """The setting's template in the units and the row lengths of the user's F."""
    template = replace(in_user_units(setting.template, setting.units), F=F)
    return replace(template, z=user_solution(own_point(setting), template, setting.units).z)
