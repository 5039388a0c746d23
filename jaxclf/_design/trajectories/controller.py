"""A controller whose vertices and inputs are those of optimal trajectories."""

from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ..._base.errors import SynthesisError
from ..._control.controller import Controller
from ..._control.facets.certification import own_controller
from ..._geometry.epigraph import lower_hull
from ..._geometry.hull import GeometryError
from ..._problem.costs import QuadraticCost
from ..._problem.polytopic import rests_inside_limits
from ..._problem.uncertainty import is_certain
from ..._problem.units import Units
from ..._problem.weights import joint_weight
from ..._templates.template import Template, configure, in_user_units
from ..points import Points
from ..scope import Scope
from .growth import BY_DEFAULT, WITHIN_BUDGET, grow_points, within_tolerance
from .routes import find_routes

# Four states reach this in about half a minute. Growth stops sooner when it is near enough.
_DEFAULT_FACETS = 100_000
# Heights are raised by this share, which leaves the descent a margin over rounding.
_MARGIN = 1e-5
# Should the exact hull of the last stage fail, those so far back are tried.
_RETREATS = (0, 1, 2, 4, 7, 11)


class Candidate(NamedTuple):
    controller: Controller
    # Whether it met its goals before the facets ran out.
    finished: bool


def suits_trajectories(scope: Scope, contraction: float) -> bool:
    """Whether the optimal law is that of one constrained problem, which ends in LQR."""
    problem = scope.problem
    quadratic = type(problem.cost) is QuadraticCost and joint_weight(problem.cost).any()
    plain = is_certain(problem.system) and rests_inside_limits(problem.polytopic)
    return bool(plain and quadratic and contraction == 1 and scope.domain is None)


def _template(points: Points, units: Units, clearance: float, facets: int) -> Template | None:
    # The clearance lowers each successor's height by its share, so heights may vary by less. That
    # breaks ties, which Qhull would merge into facets that are not quite flat.
    jitter = clearance / 2 * np.random.default_rng(0).random(len(points.heights))
    heights = points.heights * (1 + _MARGIN + jitter)
    epigraph, kept = lower_hull(np.c_[points.states, heights], merge=False)
    if len(epigraph.F) > facets:
        return None
    return in_user_units(configure(epigraph, points.inputs[kept], exact_zeros=True), units)


def by_trajectories(
    scope: Scope, facets: int | None, tolerance: float | None, bar: tqdm
) -> Candidate | None:
    """None if the facets do not suffice for a first hull that holds the starts."""
    priorities = BY_DEFAULT if facets is None else WITHIN_BUDGET
    if tolerance is not None:
        priorities = within_tolerance(tolerance)
    facets = facets or _DEFAULT_FACETS
    bar.reset(facets)
    problem = scope.problem
    routes = find_routes(scope)
    if routes is None:
        return None
    try:
        growth = grow_points(routes[0].planner, scope.region, routes, facets, priorities, bar)
    except GeometryError:
        return None
    stages = growth.stages[::-1]
    for points in (stages[back] for back in _RETREATS if back < len(stages)):
        try:
            template = _template(points, problem.units, routes[-1].clearance, facets)
            if template is not None:
                return Candidate(own_controller(problem, template, 1.0), growth.finished)
        except SynthesisError:
            continue
    return None
