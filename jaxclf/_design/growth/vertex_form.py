"""A controller in vertex form, from optimal trajectories."""

from typing import Any

import numpy as np
from tqdm import tqdm

from ..._base.arguments import as_count
from ..._base.errors import SynthesisError
from ..._control.controller import Controller
from ..._geometry import tolerances
from ..._geometry.transforms import polytope_in_units
from ..._invariance.target_cost import TargetCost
from ..._problem.problem import Problem, posed
from ..._problem.statement import Statement
from ..._problem.uncertainty import is_certain
from ..coverage import RAYS, WORTH_A_WARNING, Covering, share_along
from ..request import checked_starts, find_scope
from ..scope import Scope
from ..survey import share_held
from .certification import Rates, point_controller
from .cloud import Cloud
from .cloud_grower import Budget, CloudGrower, TooFewPoints, first_cloud
from .loop import grow
from .routes import find_routes
from .tree_grower import TreeGrower
from .tree_guide import TreeGuide
from .tube_problem import points_problem, starts_of_points
from .walkers import Walkers

# At six states this many cover nine tenths of the feasible states, in about a minute.
DEFAULT_POINTS = 12_000


def checked_points(points: Any) -> int:
    points = as_count(points, "points")
    if points > tolerances.MAX_POINTS:
        raise ValueError(
            f"points is {points}, over the limit of {tolerances.MAX_POINTS}; lower it."
        )
    return points


def _cloud_grower(scope: Scope, budget: Budget, contraction: float) -> CloudGrower:
    routes = find_routes(scope, contraction)
    cloud = first_cloud(scope.region, routes) if routes else None
    if not routes or not cloud:
        raise SynthesisError(
            "No first hull was found that holds the set-point and the starts: their trajectories "
            "take too many steps to settle. Move starts inwards, or sample the plant more coarsely."
        )
    if len(cloud) > budget.points:
        raise TooFewPoints(
            f"points is {budget.points}, too few: the set-point's surroundings and the starts take "
            f"{len(cloud)}. Raise it."
        )
    return CloudGrower(cloud, routes[0].planner, scope.region, budget, routes[-1].clearance)


def _share_along_rays(grower: CloudGrower, aim: Scope, scope: Scope) -> float:
    walkers = grower.walkers
    if aim is not scope:
        wide = polytope_in_units(scope.region, aim.problem.units.over(scope.problem.units).state)
        walkers = Walkers(wide, walkers.rng)
    rays = walkers.rays(grower.points.states, grower.cloud.locator, RAYS)
    return share_along(rays, grower.planner)


def _share_of_cuts(controller: Controller, cloud: Cloud, aim: Problem, scope: Scope) -> float:
    """For the scope of the problem as it was stated. `aim` is the cloud's problem."""

    def holds(x: np.ndarray) -> np.ndarray:
        stated = scope.problem.units.outer_states(x)
        inside = cloud.locator.locate(aim.units.inner_states(stated)).inside
        # The domain adds the tube, but its search would have to be compiled.
        if inside.mean() >= WORTH_A_WARNING or isinstance(aim.cost, TargetCost):
            return inside
        return np.asarray(controller.domain.contains(stated))

    return share_held(scope, float(controller.contraction), holds, WORTH_A_WARNING)


def in_vertex_form(
    stated: Statement,
    budget: Budget,
    region: Any,
    starts: Any,
    contraction: float,
    bar: tqdm,
) -> Covering:
    problem = points_problem(stated, contraction, budget.points)
    starts = checked_starts(stated.system, starts)
    as_stated = (
        None if is_certain(stated.system) else find_scope(posed(stated), region, starts, None)
    )
    scope = as_stated
    if scope is None or problem.stated is not stated:
        scope = find_scope(problem, region, starts_of_points(stated, problem, starts), None)
    aim = scope.resolvable()
    if is_certain(aim.problem.system):
        grower = _cloud_grower(aim, budget, contraction)
    else:
        grower = TreeGrower(TreeGuide(aim, contraction, stated), budget)
    growth = grow(grower, bar)
    rates = Rates(contraction, grower.clearance)
    paid = grower.paid(growth.stages[-1], aim.problem, rates)
    controller = point_controller(stated, aim.problem, paid, rates)
    if as_stated is None:
        share = _share_along_rays(grower, aim, scope)
    else:
        # Where the trees have surveyed the very same states, that is not done again.
        share = grower.share_held() if aim is as_stated and isinstance(grower, TreeGrower) else 0.0
        if share < WORTH_A_WARNING:
            share = _share_of_cuts(controller, grower.cloud, aim.problem, as_stated)
    return Covering(controller, share, aim is scope, not growth.finished)
