"""Proven bounds on how far M is above the optimal cost M*."""

import numpy as np
from jaxtyping import Array, Float

from .._base import tolerances
from .._base.arguments import as_count, require_type
from .._base.arrays import Numeric, full_precision, namespace, nan_or_largest
from .._base.record import Record, freeze, is_traced
from .._control.controller import Controller
from .._control.facets.controller import epigraph_of
from .._control.form import host_controller
from .._control.points.controller import require_facets
from .._geometry.epigraph import affine_pieces, enumerate_epigraph, locate
from .._geometry.hull import Cells, distinct
from .._geometry.polytope import Polytope
from .._geometry.transforms import polytope_in_units
from .._problem.problem import Problem, Statement, posed
from .._problem.successors import mean_model
from .._problem.uncertainty import listed_uncertainty
from .._templates.horizon import (
    ScenarioTree,
    scenario_tree,
    support_bounds,
    tangent_planes,
    terminal_weight,
)

# Added to every bound, relative to M's top, for the dual solution's small infeasibility.
_ALLOWANCE = 10 * tolerances.COINCIDENT
# The scenario tree's size, beyond which a bound gains little and takes minutes.
_MAX_LEAVES = 16
_MAX_HORIZON = 60
# The default horizon lets so many of the highest vertices shed all but this share of M.
_HIGHEST = 50
_LEFT = 1e-2
# On the boundary a tangent may be vertical, so planes touch this share inside. Points that near
# each other share one.
_INSIDE = 1e-3
# The planes are placed in at least and at most so many rounds.
_FEWEST_ROUNDS = 3
_MOST_ROUNDS = 8


class LowerBound(Record):
    """A piecewise-affine function below M* on a region. `lower_bound` builds one.

    Attributes:
        vertices: the vertices (x, value) of its epigraph.
        region: where it holds.
    """

    vertices: Float[Numeric, "k n"]
    region: Polytope


def _horizon(controller: Controller) -> int:
    """The steps that the closed loop needs to shed nearly all of M from its highest vertices."""
    epigraph = epigraph_of(controller)
    cells = Cells(controller.template.internal.simplices, controller.template.internal.regions)
    values = epigraph.vertices[:, -1]
    system = controller.system
    A, B = mean_model(system)
    x = epigraph.vertices[np.argsort(-values)[:_HIGHEST], :-1]
    for step in range(3, _MAX_HORIZON):
        where = locate(epigraph, cells, x)
        if where.of(values).max() <= _LEFT * values.max():
            return step
        u = where.of(controller.vertex_inputs)
        x = system.setpoint + (x - system.setpoint) @ A.T + (u - system.setpoint_input) @ B.T
    return _MAX_HORIZON


def _problem_of(controller: Controller) -> Problem:
    return posed(Statement(controller.system, controller.cost)).zoomed_to(controller.vertices)


def _tree(problem: Problem, controller: Controller, horizon: int | None) -> ScenarioTree:
    """Fewer scenarios give a lower cost, so a tree that stops branching still bounds M*."""
    horizon = _horizon(controller) if horizon is None else as_count(horizon, "horizon")
    width = listed_uncertainty(problem.system).cases.size
    branching = max(int(np.log(_MAX_LEAVES + 0.5) / np.log(max(width, 2))), 1)
    horizon = min(horizon, max(tolerances.MAX_TREE_NODES // width**branching - 1, 1))
    terminal = terminal_weight(problem.system, problem.cost, None)
    return scenario_tree(problem.system, problem.cost, terminal, horizon, branching)


def lower_bound(
    controller: Controller,
    planes: int = 600,
    *,
    horizon: int | None = None,
    progress: bool | None = None,
) -> LowerBound:
    """Tangent planes of the finite-horizon cost, on this controller's domain.

    Build it once, and `optimality_gap(other, bound)` is one matrix product. Arguments are those
    of `optimality_gap`, and the most `planes` to use.
    """
    controller = host_controller(controller)
    require_facets(controller, "lower_bound")
    planes = as_count(planes, "planes")
    problem = _problem_of(controller)
    units = problem.units
    tree = _tree(problem, controller, horizon)
    domain = polytope_in_units(controller.domain, units.state, units.setpoint)
    size = units.vertex
    walls = len(domain.h)
    own = (controller.vertices - units.vertex_origin) / size
    # Rows (F, z): the walls, and M* >= 0.
    floor = -np.eye(1, len(size) + 1, len(size) - 1)
    rows = np.r_[np.c_[domain.H, np.zeros(walls), domain.h], floor]
    points = own[np.argsort(-own[:, -1]), :-1]
    left = planes
    while True:
        _, first = np.unique(distinct(points, _INSIDE), return_index=True)
        count = max(1, min(left, planes // _FEWEST_ROUNDS))
        points = (1 - _INSIDE) * points[np.sort(first)[:count]]
        rows = np.r_[rows, tangent_planes(tree, points, progress)]
        left = left - max(len(points), planes // _MOST_ROUNDS, 1)
        vertices = enumerate_epigraph(rows[:, :-1], rows[:, -1], walls, domain.vertices).vertices
        if left <= 0:
            break
        x = vertices[:, :-1]
        upper = epigraph_of(controller).values_at(units.outer_states(x))
        # Planes are worth most where the gap may peak, but tuning will move that place.
        luck = np.random.default_rng(left).random(len(x))
        points = x[np.argsort((vertices[:, -1] - upper / units.cost) * luck)]
    vertices[:, -1] -= _ALLOWANCE
    return LowerBound(freeze(vertices * size + units.vertex_origin), controller.domain)


@full_precision
def excess_over(controller: Controller, bound: LowerBound) -> Float[Array, " k"]:
    """M, extended past its walls, minus the bound, at the bound's vertices.

    The difference is convex on each piece of the bound, so its maximum is among these.
    """
    require_facets(controller, "The certified gap")
    template = controller.template
    slopes, offsets = affine_pieces(template.F, controller.z, template.walls)
    values = bound.vertices[:, :-1] @ slopes.T + offsets
    return nan_or_largest(values) - bound.vertices[:, -1]


def optimality_gap(
    controller: Controller,
    bound: LowerBound | None = None,
    *,
    horizon: int | None = None,
    progress: bool | None = None,
) -> Float[Numeric, ""]:
    """A proven upper bound on the largest M - M* over the domain, in the cost's units.

    Args:
        controller: the controller.
        bound: from `lower_bound`. With it the gap runs under `jit` and `grad`, and is `inf` if the
            domain has outgrown the bound's region. Without it, one finite-horizon problem is
            solved for each facet, which is tighter.
        horizon: of those problems. By default, about as long as the closed loop takes to settle.
        progress: as for `design`.
    """
    require_type(controller, "controller", Controller, "design or load returns one")
    require_facets(controller, "optimality_gap")
    if bound is not None:
        require_type(bound, "bound", LowerBound, "lower_bound(controller) builds one")
        beyond = bound.region.excess(controller.vertices[:, :-1]).max() > tolerances.VERIFICATION
        gap = nan_or_largest(excess_over(controller, bound))
        return namespace(controller, bound).where(beyond, np.inf, gap)
    if is_traced(controller):
        raise ValueError(
            "Under jit or grad, optimality_gap needs a bound: build bound = lower_bound(start) "
            "outside, and call optimality_gap(controller, bound)."
        )
    controller = host_controller(controller)
    problem = _problem_of(controller)
    units = problem.units
    tree = _tree(problem, controller, horizon)
    epigraph = epigraph_of(controller)
    pieces = epigraph.F[epigraph.walls :]
    F = pieces * units.vertex / units.cost
    z = (epigraph.z[epigraph.walls :] - pieces @ units.vertex_origin) / units.cost
    domain = polytope_in_units(controller.domain, units.state, units.setpoint)
    zeta = support_bounds(tree, F, domain, progress)
    return np.float64(((zeta - z).max() + _ALLOWANCE) * units.cost)
