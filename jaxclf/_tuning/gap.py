"""Proven bounds on how far M is above the optimal cost M*."""

import numpy as np
from jaxtyping import Array, Float

from .._base.arguments import as_count, require_type
from .._base.arrays import Numeric, largest, namespace
from .._base.record import Record, freeze, is_traced
from .._control.controller import Controller, host_controller
from .._design.bellman.steps import interpolation_matrix
from .._geometry import tolerances
from .._geometry.epigraph import affine_pieces, enumerate_epigraph, heights_at
from .._geometry.hull import distinct
from .._geometry.polytope import Polytope
from .._geometry.transforms import polytope_in_units
from .._problem.scaling import scale_problem
from .._problem.uncertainty import extreme_cases, mean_model
from .._problem.units import Units
from .._templates.horizon import (
    Tree,
    scenario_tree,
    support_bounds,
    tangent_planes,
    terminal_weight,
)

# Added to every bound, relative to the height of M, for the solver's error.
_ALLOWANCE = 1e-5
_MAX_LEAVES = 16
_MAX_HORIZON = 60


class LowerBound(Record):
    """A piecewise-affine function below M* on a region. `lower_bound` builds one.

    Attributes:
        vertices: the vertices (x, height) of its epigraph.
        region: where it holds.
    """

    vertices: Float[Numeric, "k n"]
    region: Polytope


def _horizon(controller: Controller) -> int:
    """The steps that the closed loop needs to shed nearly all of M from its highest vertices."""
    epigraph = controller._epigraph()
    cells = (controller.template._simplices, controller.template._regions)
    heights = epigraph.vertices[:, -1]
    A, B = mean_model(controller.system)
    x = epigraph.vertices[np.argsort(-heights)[:50], :-1]
    for step in range(3, _MAX_HORIZON):
        weights = interpolation_matrix(epigraph, cells, x)
        if (weights @ heights).max() <= 1e-2 * heights.max():
            return step
        x = x @ A.T + weights @ controller.vertex_inputs @ B.T
    return _MAX_HORIZON


def _scaled_tree(controller: Controller, horizon: int | None) -> tuple[Tree, Units]:
    """Fewer scenarios give a lower cost, so a tree that stops branching still bounds M*."""
    x = controller.vertices[:, :-1] - controller.system.setpoint
    heights = controller.vertices[:, -1]
    system, cost, units = scale_problem(
        controller.system, controller.cost, np.abs(x).max(0), heights.max()
    )
    horizon = _horizon(controller) if horizon is None else as_count(horizon, "horizon")
    width = len(extreme_cases(system)[0])
    branching = max(int(np.log(_MAX_LEAVES + 0.5) / np.log(max(width, 2))), 1)
    horizon = min(horizon, max(tolerances.MAX_TREE_NODES // width**branching - 1, 1))
    return scenario_tree(
        system, cost, terminal_weight(system, cost, None), horizon, branching
    ), units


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
    planes = as_count(planes, "planes")
    tree, units = _scaled_tree(controller, horizon)
    domain = polytope_in_units(controller.domain, units.state, units.setpoint)
    size = units.vertex
    walls = len(domain.h)
    own = (controller.vertices - units.vertex_origin) / size
    # Rows (F, z): the walls, and M* >= 0.
    rows = np.r_[
        np.c_[domain.H, np.zeros(walls), domain.h], -np.eye(1, len(size) + 1, len(size) - 1)
    ]
    points = own[np.argsort(-own[:, -1]), :-1]
    left = planes
    while True:
        # On the boundary the tangent may be vertical.
        points = 0.999 * points[np.sort(np.unique(distinct(points, 1e-3), return_index=True)[1])]
        points = points[: max(1, min(left, planes // 3))]
        rows = np.r_[rows, tangent_planes(tree, points, progress)]
        left = left - max(len(points), planes // 8, 1)
        vertices = enumerate_epigraph(rows[:, :-1], rows[:, -1], walls, domain.vertices).vertices
        if left <= 0:
            break
        x = vertices[:, :-1]
        upper = heights_at(*controller._epigraph()[:3], x * units.state + units.setpoint)
        # Planes are worth most where the gap may peak, but tuning will move that place.
        luck = np.random.default_rng(left).random(len(x))
        points = x[np.argsort((vertices[:, -1] - upper / units.cost) * luck)]
    vertices[:, -1] -= _ALLOWANCE
    return LowerBound(freeze(vertices * size + units.vertex_origin), controller.domain)


def excess_over(controller: Controller, bound: LowerBound) -> Float[Array, " k"]:
    """M, extended past its walls, minus the bound, at the bound's vertices.

    The difference is convex on each piece of the bound, so its maximum is among these.
    """
    template = controller.template
    slopes, offsets = affine_pieces(template.F, controller.z, template.walls)
    values = bound.vertices[:, :-1] @ slopes.T + offsets
    return largest(values) - bound.vertices[:, -1]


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
    if bound is not None:
        require_type(bound, "bound", LowerBound, "lower_bound(controller) builds one")
        beyond = bound.region.excess(controller.vertices[:, :-1]).max() > tolerances.VERIFICATION
        return namespace(controller, bound).where(
            beyond, np.inf, largest(excess_over(controller, bound))
        )
    if is_traced(controller):
        raise ValueError(
            "Under jit or grad, optimality_gap needs a bound: build bound = lower_bound(start) "
            "outside, and call optimality_gap(controller, bound)."
        )
    controller = host_controller(controller)
    tree, units = _scaled_tree(controller, horizon)
    F, z = (part[controller.template.walls :] / units.cost for part in controller._epigraph()[:2])
    F, z = F * units.vertex, z - F @ units.vertex_origin
    domain = polytope_in_units(controller.domain, units.state, units.setpoint)
    zeta = support_bounds(tree, F, domain, progress)
    return np.float64(((zeta - z).max() + _ALLOWANCE) * units.cost)
