"""A problem and a template in common scaled units, with what every solver needs of them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.arguments import require_type
from .._base.arrays import Numeric, namespace
from .._base.record import replace, to_host
from .._control.controller import Controller
from .._geometry import tolerances
from .._geometry.epigraph import row_norms
from .._geometry.polytope import Polytope
from .._geometry.triangulation import signed_volumes
from .._problem.costs import Cost, gain_of, resting_set, target_of
from .._problem.limits import without_far_limits
from .._problem.scaling import Scaled, scale_problem
from .._problem.system import System
from .._problem.uncertainty import is_additive
from .._problem.units import Units
from .._templates.template import Template, rescaled


class Solution(NamedTuple):
    z: Float[Numeric, " f"]
    vertices: Float[Numeric, "v n"]
    inputs: Float[Numeric, "v nu"]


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
    core: Float[Numeric, "t nx"]
    # Each facet's share of the domain's boundary, if it is a wall, or of its volume.
    shares: Float[Numeric, " f"]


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
    factors = xp.where(xp.arange(len(F)) < setting.template.walls, contraction, 1.0)
    offsets = system._ws @ G.T - (1 - factors) * _support(setting.core, G)
    if isinstance(system.disturbance, Polytope):
        offsets = offsets + _support(system.disturbance.vertices, G)
    elif system.disturbance is not None:
        offsets = offsets + xp.sum(system.disturbance.support_point(G) * G, axis=1)
    pinned_z = xp.sum(F[setting.pinned] * setting.anchors[setting.pins], axis=1)
    return Coefficients(F, factors, offsets, pinned_z)


def _anchors(
    system: System, cost: Cost, template: Template, solved: bool
) -> tuple[np.ndarray, np.ndarray]:
    points, inputs = resting_set(system, cost)
    lowest = template._vertices[: template._floor, :-1]
    order = np.zeros(0, int)
    if solved and target_of(cost) is not None and len(lowest) > 1:
        return np.c_[lowest, np.zeros(len(lowest))], lowest @ gain_of(cost).T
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
    return np.c_[points[order], np.zeros(len(order))], inputs[order]


def _shares(template: Template) -> Float[np.ndarray, " f"]:
    x = template._vertices[:, :-1]
    walls = template.walls
    count = len(template.F)
    shares = np.bincount(template._regions, np.abs(signed_volumes(x[template._simplices])), count)
    vertex, facet = template._incidence[template._incidence[:, 1] < walls].T
    low = np.full((walls, x.shape[1]), np.inf)
    high = np.full((walls, x.shape[1]), -np.inf)
    np.minimum.at(low, facet, x[vertex])
    np.maximum.at(high, facet, x[vertex])
    shares[:walls] = np.linalg.norm((high - low).clip(0), axis=1) ** (x.shape[1] - 1)
    present = np.isin(np.arange(count), template._incidence[:, 1])
    for part in (slice(walls), slice(walls, None)):
        shares[part] += shares[part].mean()
        shares[part] /= shares[part].sum()
    # A redundant row has nothing to gain by rising, and must not drift away.
    return np.where(present, shares, -1e-3 / count)


def scaled_setting(problem: Scaled, template: Template, solved: bool = False) -> Setting:
    """The setting of a scaled template. If its z̄ is `solved`, its zero set is taken as it is."""
    system, cost, units = problem
    anchors, inputs = _anchors(system, cost, template, solved)
    through = template._incidence[template._incidence[:, 0] < len(anchors)]
    pinned, first = np.unique(through[:, 1], return_index=True)
    pins = through[first, 0]
    core = resting_set(system, cost)[0]
    shares = _shares(template)
    return Setting(system, cost, template, units, anchors, inputs, pinned, pins, core, shares)


def anchored_at_origin(
    setting: Setting, fallen: Bool[np.ndarray, " v"]
) -> tuple[Setting, np.ndarray]:
    """The setting with these vertices first, fixed at the origin; and each vertex's new place."""
    template = setting.template
    order = np.argsort(~fallen, kind="stable")
    count = int(fallen.sum())
    places = np.argsort(order)
    incidence, edges = (
        np.c_[places[pairs[:, 0]], pairs[:, 1]] for pairs in (template._incidence, template._edges)
    )
    moved = {
        "_vertices": template._vertices[order],
        "_bases": template._bases[order],
        "_inputs": None,
    }
    pinned = np.unique(incidence[incidence[:, 0] < count, 1])
    return setting._replace(
        template=replace(
            template,
            _incidence=incidence,
            _edges=edges,
            _simplices=places[template._simplices],
            **moved,
        ),
        anchors=np.zeros((count, template.F.shape[1])),
        anchor_inputs=np.zeros((count, setting.system.nu)),
        pinned=pinned,
        pins=np.zeros(len(pinned), int),
    ), places


def make_setting(
    system: System, cost: Cost, template: Template
) -> tuple[Setting, Float[np.ndarray, " f"]]:
    """The setting of a checked problem, and the user's units of each scaled z."""
    require_type(template, "template", Template, "refined_template builds one")
    template = to_host(template)
    if template.F.shape[1] != system.nx + 1:
        raise ValueError(
            f"template has {template.F.shape[1]} columns, but {system.nx} states need "
            f"{system.nx + 1}; build it for this system."
        )
    vertices = template._vertices - np.r_[system.setpoint, 0.0]
    height = np.ptp(vertices[:, -1]) if template._floor < len(vertices) else None
    system, cost, units = scale_problem(system, cost, np.abs(vertices[:, :-1]).max(0), height)
    template, norms = rescaled(template, units)
    problem = Scaled(without_far_limits(system), cost, units)
    return scaled_setting(problem, template), norms


def user_solution(
    solution: Solution, units: Units, F: Float[Numeric, "f n"], norms: Float[Numeric, " f"]
) -> Solution:
    """The solution for the user's directions F, whose scaled rows had the lengths `norms`."""
    return Solution(
        solution.z * norms + F @ units.vertex_origin,
        solution.vertices * units.vertex + units.vertex_origin,
        solution.inputs * units.input + units.setpoint_input,
    )


def scaled_solution(controller: Controller, units: Units) -> Solution:
    F = controller.template.F
    return Solution(
        (controller.z - F @ units.vertex_origin)
        / row_norms(F * units.vertex, controller.template.walls),
        (controller.vertices - units.vertex_origin) / units.vertex,
        (controller.vertex_inputs - units.setpoint_input) / units.input,
    )


def reference_solution(setting: Setting) -> Solution:
    """The template's own point, with zero inputs if it knows none."""
    template = setting.template
    unknown = np.zeros((len(template._bases), setting.system.nu))
    inputs = unknown if template._inputs is None else template._inputs
    return Solution(template.z, template._vertices, inputs)
