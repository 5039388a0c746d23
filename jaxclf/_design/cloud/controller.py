"""A controller in vertex form, from optimal trajectories."""

from typing import Any

import numpy as np
from tqdm import tqdm

from ..._base.arguments import as_count
from ..._base.errors import SynthesisError
from ..._geometry import tolerances
from ..._geometry.transforms import polytope_in_units
from ..._problem.statement import Statement
from ..coverage import RAYS, Covering, share_along
from ..request import checked_starts, find_scope
from ..trajectories.routes import find_routes
from .certification import certified_cloud
from .growth import first_cloud, grow_cloud
from .undisturbed import undisturbed_problem, undisturbed_starts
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


def in_vertex_form(
    stated: Statement,
    points: int,
    tolerance: float | None,
    region: Any,
    starts: Any,
    contraction: float,
    bar: tqdm,
) -> Covering:
    problem = undisturbed_problem(stated, contraction)
    starts = undisturbed_starts(stated, problem, checked_starts(stated.system, starts))
    scope = find_scope(problem, region, starts, None)
    aim = scope.resolvable()
    routes = find_routes(aim, contraction)
    cloud = first_cloud(aim.region, routes) if routes else None
    if not routes or not cloud:
        raise SynthesisError(
            "No first hull was found that holds the set-point and the starts: their trajectories "
            "take too many steps to settle. Move starts inwards, or sample the plant more coarsely."
        )
    if len(cloud) > points:
        raise ValueError(
            f"points is {points}, too few: the set-point's surroundings and the starts take "
            f"{len(cloud)}. Raise it."
        )
    planner = routes[0].planner
    walkers = Walkers(aim.region, np.random.default_rng(0))
    cloud = grow_cloud(planner, cloud, walkers, aim.region, points, tolerance, bar)
    clearance = routes[-1].clearance
    controller = certified_cloud(
        stated, aim.problem, planner.plant, cloud.points, contraction, clearance
    )
    rays = walkers.rays(cloud.points.states, cloud.locator, RAYS)
    if aim is not scope:
        wide = polytope_in_units(scope.region, aim.problem.units.over(scope.problem.units).state)
        rays = Walkers(wide, walkers.rng).rays(cloud.points.states, cloud.locator, RAYS)
    return Covering(controller, share_along(rays, planner), aim is scope)
