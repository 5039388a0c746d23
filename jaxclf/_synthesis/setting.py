"""A problem and a template in common scaled units, with what every solver needs of them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base import tolerances
from .._base.arguments import require_type
from .._base.arrays import Numeric, blocks, namespace
from .._base.record import replace_internal
from .._geometry.hull import support
from .._geometry.polytope import Polytope
from .._geometry.transforms import support_values
from .._invariance.invariant import cleared_rate
from .._problem.costs import Cost, gain_of, target_of, terminal_set
from .._problem.limits import without_far_limits
from .._problem.problem import Problem
from .._problem.successors import is_additive, worst_rows
from .._problem.system import Steered, System, models_of
from .._problem.units import Units
from .._templates.padding import trimmed
from .._templates.template import Solution, Template, reference_solution, rescaled

# A redundant row has nothing to gain by rising, and must not drift away.
_REDUNDANT_SHARE = -1e-3


class Coefficients(NamedTuple):
    """All that depends on F and λ. Successors must meet F (x⁺, y) + offsets <= factors z."""

    F: Float[Numeric, "f n"]
    factors: Float[Numeric, " f"]
    offsets: Float[Numeric, "models f"]
    pinned_z: Float[Numeric, " pinned"]


class Setting(NamedTuple):
    system: System
    cost: Cost
    template: Template
    units: Units
    # The first vertices, if they are known to be the origin or the target's, and their inputs.
    # Their conditions hold by assumption and have no interior, so the solvers leave them out.
    anchors: Float[Numeric, "anchors n"]
    anchor_inputs: Float[Numeric, "anchors nu"]
    # The facets through an anchor, and one anchor on each.
    pinned: Int[Numeric, " pinned"]
    pins: Int[Numeric, " pinned"]
    # The points that the domain contracts towards.
    terminal: Float[Numeric, "t nx"]
    # Each facet's share of the domain's boundary, if it is a wall, or of its volume.
    shares: Float[Numeric, " f"]
    clearance: Float[Numeric, ""]
    # Whether something pushes the state off the set-point.
    additive: Bool[Numeric, ""]
    # The share of M by which it falls more than it must, to cover a solver's error.
    spare_descent: float = 0.0


def _support(points: Float[Numeric, "p nx"], G: Float[Numeric, "f nx"]) -> Float[Numeric, " f"]:
    """Points that tie share the derivative, so on a kink it is the mean of the two sides."""
    products = points @ G.T
    tied = products >= products.max(0) - tolerances.MERGE
    return (products * tied).sum(0) / tied.sum(0)


def coefficients(setting: Setting, F: Numeric, contraction: Numeric) -> Coefficients:
    """For normalised rows F, on the host or traced."""
    xp = namespace(F, contraction, setting)
    system = setting.system
    G = F[:, :-1]
    rate = cleared_rate(contraction, setting.clearance)
    factors = xp.where(xp.arange(len(F)) < setting.template.walls, rate, 1.0)
    offsets = models_of(system).w @ G.T - (1 - factors) * _support(setting.terminal, G)
    if isinstance(system.disturbance, Polytope):
        offsets = offsets + _support(system.disturbance.vertices, G)
    else:
        offsets = offsets + support_values(system.disturbance, G)
    pinned_z = xp.sum(F[setting.pinned] * setting.anchors[setting.pins], axis=1)
    return Coefficients(F, factors, offsets, pinned_z)


def _anchors(system: System, cost: Cost, template: Template, solved: bool) -> Steered:
    """The lowest vertices that the program holds fixed, with their inputs; maybe none."""
    points, inputs = terminal_set(system, cost)
    lowest = template.internal.vertices[: template.internal.floor, :-1]
    order = np.zeros(0, int)
    if solved and target_of(cost) is not None and len(lowest) > 1:
        return Steered(lowest, lowest @ gain_of(cost).T)
    if len(lowest) == len(points) == 1 and not is_additive(system):
        order = np.zeros(1, int)
    elif len(lowest) == len(points) and target_of(cost) is not None:
        distances = np.abs(lowest[:, None] - points).max(2)
        order = distances.argmin(1) if distances.min(1).max() < tolerances.INCIDENCE else order
    if not len(order) and len(lowest) == 1:
        raise ValueError(
            "template has a single lowest vertex, but under a disturbance or with a target M must "
            "be 0 on a whole set. Add the row (0, ..., 0, -1) to F, or use refined_template."
        )
    return Steered(points[order], inputs[order])


def _shares(template: Template) -> Float[np.ndarray, " f"]:
    """Each wall's share of the boundary, and each piece's of the volume, blended with the mean."""
    x = template.internal.vertices[:, :-1]
    walls = template.walls
    count = len(template.F)
    volumes = template.internal.volumes(template.internal.vertices)
    shares = np.bincount(template.internal.regions, volumes, count)
    vertex, facet = template.internal.incidence[template.internal.incidence[:, 1] < walls].T
    low = np.full((walls, x.shape[1]), np.inf)
    high = np.full((walls, x.shape[1]), -np.inf)
    np.minimum.at(low, facet, x[vertex])
    np.maximum.at(high, facet, x[vertex])
    shares[:walls] = np.linalg.norm((high - low).clip(0), axis=1) ** (x.shape[1] - 1)
    present = np.isin(np.arange(count), template.internal.incidence[:, 1])
    for part in (slice(walls), slice(walls, None)):
        shares[part] += shares[part].mean()
        shares[part] /= shares[part].sum()
    return np.where(present, shares, _REDUNDANT_SHARE / count)


def _clearance(system: System, terminal: np.ndarray, template: Template) -> float:
    """Half of a design's, or what the template's own point has if that is less but enough."""
    usual = tolerances.CLEARANCE / 2
    vertices = template.internal.vertices
    inputs = template.internal.inputs
    if inputs is None:
        return usual
    H = template.F[: template.walls, :-1]
    h = template.z[: template.walls]
    depths = h - support(terminal, H)
    parts = blocks(len(inputs), len(h))
    reached = np.max([worst_rows(system, H, vertices[k, :-1], inputs[k]).max(0) for k in parts], 0)
    away = depths > tolerances.COINCIDENT * depths.max()
    own = ((h - reached)[away] / depths[away]).min(initial=usual)
    return own if own >= tolerances.LEAST_CLEARANCE else usual


def scaled_setting(
    system: System, cost: Cost, units: Units, template: Template, solved: bool = False
) -> Setting:
    """The setting of a scaled template. If its z̄ is `solved`, its zero set is taken as it is."""
    anchors = _anchors(system, cost, template, solved)
    incidence = template.internal.incidence
    through = incidence[incidence[:, 0] < len(anchors.states)]
    pinned, first = np.unique(through[:, 1], return_index=True)
    terminal = terminal_set(system, cost).states
    return Setting(
        system=system,
        cost=cost,
        template=template,
        units=units,
        anchors=np.pad(anchors.states, ((0, 0), (0, 1))),
        anchor_inputs=anchors.inputs,
        pinned=pinned,
        pins=through[first, 0],
        terminal=terminal,
        shares=_shares(template),
        clearance=np.array(_clearance(system, terminal, template)),
        additive=np.array(is_additive(system)),
    )


def anchored_at_origin(setting: Setting, order: Int[np.ndarray, " v"], count: int) -> Setting:
    """The setting with its vertices in this order, and the first `count` fixed at the origin."""
    old = setting.template.internal
    places = np.argsort(order)
    incidence = np.c_[places[old.incidence[:, 0]], old.incidence[:, 1]]
    template = replace_internal(
        setting.template,
        vertices=old.vertices[order],
        inputs=None,
        incidence=incidence,
        edges=np.c_[places[old.edges[:, 0]], old.edges[:, 1]],
        bases=old.bases[order],
        simplices=places[old.simplices],
    )
    pinned = np.unique(incidence[incidence[:, 0] < count, 1])
    return setting._replace(
        template=template,
        anchors=np.zeros((count, template.F.shape[1])),
        anchor_inputs=np.zeros((count, setting.system.nu)),
        pinned=pinned,
        pins=np.zeros(len(pinned), int),
    )


def checked_template(template: Template, nx: int) -> Template:
    require_type(template, "template", Template, "refined_template builds one")
    if template.F.shape[1] != nx + 1:
        raise ValueError(
            f"template has {template.F.shape[1]} columns, but {nx} states need {nx + 1}; build "
            "it for this system."
        )
    return trimmed(template).template


def around_template(problem: Problem, template: Template) -> Problem:
    """The problem in units in which the user's template has size 1."""
    vertices = np.array(template.internal.vertices)
    if template.internal.floor == len(vertices):
        vertices[:, -1] = 0.0
    return problem.zoomed_to(vertices)


def make_setting(problem: Problem, template: Template) -> Setting:
    """For the user's template, and the problem `around_template`."""
    scaled = rescaled(template, problem.units)
    return scaled_setting(without_far_limits(problem.system), problem.cost, problem.units, scaled)


def own_point(setting: Setting) -> Solution:
    return reference_solution(setting.template, setting.anchor_inputs.shape[1])
