"""A controller whose vertices and inputs are those of optimal trajectories."""

from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ..._base.errors import SynthesisError
from ..._control.controller import Controller, make_controller
from ..._control.verification import certified
from ..._geometry.epigraph import lower_hull
from ..._geometry.hull import GeometryError
from ..._geometry.transforms import polytope_in_units
from ..._invariance.gains import spectral_radius
from ..._problem.costs import Cost, QuadraticCost
from ..._problem.polytopic import rests_inside_limits
from ..._problem.scaling import scale_problem
from ..._problem.system import System
from ..._problem.uncertainty import is_additive
from ..._problem.units import Units
from ..._problem.weights import joint_weight
from ..._templates.template import Template, configure, in_user_units
from ..optimal.condensed import Plan
from ..optimal.guide import Guide, guide_for
from ..points import Points
from ..scope import Scope, start_plans
from .growth import BY_DEFAULT, WITHIN_BUDGET, Routes, grow_points

# Four states reach this in about half a minute. Growth stops sooner when it is near enough.
_DEFAULT_FACETS = 100_000
# Heights are raised by this share, which leaves the descent a margin over rounding.
_MARGIN = 1e-5
# Successors stay this share inside the domain, or an unstable plant would amplify rounding until
# it left. The share is less where it would add up to the second over a trajectory.
_CLEARANCE = 1e-5
_CLEARANCE_IN_ALL = 3e-3
# Should the exact hull of the last stage fail, so many earlier stages are tried.
_RETREATS = 4


class Candidate(NamedTuple):
    controller: Controller
    # Whether it met its goals before the facets ran out.
    finished: bool


def suits_trajectories(system: System, cost: Cost, contraction: float) -> bool:
    """Whether the optimal law is that of one constrained problem, which ends in LQR."""
    certain = len(system.models) == 1 and not is_additive(system)
    quadratic = type(cost) is QuadraticCost and joint_weight(cost).any()
    return bool(certain and quadratic and contraction == 1 and rests_inside_limits(system))


def own_controller(
    system: System, cost: Cost, template: Template, contraction: float
) -> Controller:
    """The verified controller of a template's own point, for which no program is solved."""
    solution = template.z, template._vertices, template._inputs
    controller = make_controller(system, cost, template, contraction, solution)
    return certified(controller, "Try a smaller region, or other facets.")


def _template(points: Points, units: Units, clearance: float, facets: int) -> Template | None:
    # The clearance lowers each successor's height by its share, so heights may vary by less. That
    # breaks ties, which Qhull would merge into facets that are not quite flat.
    jitter = clearance / 2 * np.random.default_rng(0).random(len(points.heights))
    heights = points.heights * (1 + _MARGIN + jitter)
    epigraph, kept = lower_hull(np.c_[points.states, heights], merge=False)
    if len(epigraph.F) > facets:
        return None
    return in_user_units(configure(epigraph, points.inputs[kept], exact=True), units)


def _clearance(exact: Guide, scope: Scope) -> float:
    """The share of the domain by which every successor is to stay inside it."""
    settling = 1 / (1 - spectral_radius(exact.planner.regulator.loop))
    return min(_CLEARANCE, _CLEARANCE_IN_ALL / max(settling / 3, scope.spread))


def _routes(system: System, scope: Scope, guide: Guide, exact: Guide) -> list[Routes] | None:
    """Plans for the starts, with clearance where they leave room for it; None if one has none."""
    clear = []
    tight = []
    for start, plan in zip(scope.starts, start_plans(system, exact, scope.starts), strict=True):
        if plan is None:
            return None
        found = guide.plan(start)
        if not isinstance(found, Plan):
            # The tight chain then ends as soon as it comes near this one.
            found = guide.plan((1 - _CLEARANCE_IN_ALL) * start)
            tight.append(plan)
        if isinstance(found, Plan):
            clear.append(found)
    return [Routes(guide.planner, clear), Routes(exact.planner, tight)]


def by_trajectories(
    system: System, cost: Cost, scope: Scope, facets: int | None, bar: tqdm
) -> Candidate | None:
    """None if the facets do not suffice for a first hull that holds the starts."""
    priorities = BY_DEFAULT if facets is None else WITHIN_BUDGET
    facets = facets or _DEFAULT_FACETS
    bar.reset(facets)
    problem = scale_problem(system, cost, scope.size)
    exact = guide_for(problem)
    clearance = _clearance(exact, scope)
    guide = guide_for(problem, 1 - clearance)
    routes = _routes(system, scope, guide, exact)
    if routes is None:
        return None
    region = polytope_in_units(scope.region, problem.units.state)
    try:
        growth = grow_points(guide.planner, region, routes, facets, priorities, bar)
    except GeometryError:
        return None
    for points in growth.stages[: -_RETREATS - 1 : -1]:
        try:
            template = _template(points, problem.units, clearance, facets)
            if template is not None:
                return Candidate(own_controller(system, cost, template, 1.0), growth.finished)
        except SynthesisError:
            continue
    return None
