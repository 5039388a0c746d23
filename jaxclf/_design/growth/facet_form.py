"""A controller with facets, which are the lower hull of the grown points."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ..._base.errors import SynthesisError
from ..._control.controller import Controller
from ..._control.facets.certification import own_controller
from ..._geometry import tolerances
from ..._geometry.epigraph import lower_hull
from ..._geometry.hull import facets_per_vertex
from ..._invariance.target_cost import TargetCost
from ..._problem.costs import QuadraticCost
from ..._problem.polytopic import rests_inside_limits
from ..._problem.problem import Problem
from ..._problem.uncertainty import distinct_cases, is_certain
from ..._problem.units import Units
from ..._problem.weights import joint_weight
from ..._templates.template import Template, configure, in_user_units
from ..points import Points
from ..scope import Scope
from .certification import Rates
from .cloud_grower import Budget, TooFewPoints
from .loop import grow
from .mesh_grower import BY_DEFAULT, WITHIN_BUDGET, MeshGrower, first_hull, within_tolerance
from .routes import find_routes
from .tree_grower import TreeGrower
from .tree_guide import TreeGuide
from .vertex_form import DEFAULT_POINTS

# Four states reach this in about half a minute. Growth stops sooner when it is near enough.
_DEFAULT_FACETS = 100_000
# Trees take more points than chains. A hull of them has this multiple of the usual facets.
_DEFAULT_ROBUST_FACETS = 150_000
_FACETS_TO_SPARE = 1.3
# Heights are raised by this share, which leaves the descent a margin over rounding.
_MARGIN = 1e-5
# Should the exact hull of the last stage fail, those so far back are tried.
_RETREATS = (0, 1, 2, 4, 7, 11)


class Candidate(NamedTuple):
    controller: Controller
    # Whether it met its goals before the facets ran out.
    finished: bool
    # A share of the region's feasible states that its domain is known to hold.
    held: float = 0.0


class _Grown(NamedTuple):
    # Valid sets of points, the largest first.
    stages: Iterable[Points]
    clearance: float
    finished: bool
    facets: int
    held: float = 0.0


def suits_growth(scope: Scope, contraction: float) -> bool:
    """Whether the optimal law is near that of one constrained problem, which ends in a gain."""
    problem = scope.problem
    system = problem.polytopic
    kinds = (QuadraticCost,) if is_certain(system) else (QuadraticCost, TargetCost)
    if type(problem.cost) not in kinds or not joint_weight(problem.cost).any():
        return False
    plain = rests_inside_limits(system) and contraction == 1 and scope.domain is None
    return plain and distinct_cases(system, pushed=True).size <= tolerances.MAX_CASES


def _template(points: Points, units: Units, clearance: float, facets: int) -> Template | None:
    # The clearance lowers each successor's height by its share, so heights may vary by less. That
    # breaks ties, which Qhull would merge into facets that are not quite flat.
    jitter = clearance / 2 * np.random.default_rng(0).random(len(points.heights))
    heights = points.heights * (1 + _MARGIN + jitter)
    epigraph, kept = lower_hull(np.c_[points.states, heights], merge=False)
    if len(epigraph.F) > facets:
        return None
    return in_user_units(configure(epigraph, points.inputs[kept], exact_zeros=True), units)


def _latest(stages: list[Points]) -> list[Points]:
    return [stages[-1 - back] for back in _RETREATS if back < len(stages)]


def _along_chains(
    scope: Scope, facets: int | None, tolerance: float | None, bar: tqdm
) -> _Grown | None:
    priorities = BY_DEFAULT if facets is None else WITHIN_BUDGET
    if tolerance is not None:
        priorities = within_tolerance(tolerance)
    facets = facets or _DEFAULT_FACETS
    bar.reset(facets)
    routes = find_routes(scope)
    hull = first_hull(routes, facets) if routes else None
    if not routes or not hull:
        return None
    growth = grow(MeshGrower(hull, routes[0], scope.region, facets, priorities), bar)
    return _Grown(_latest(growth.stages), routes[-1].clearance, growth.finished, facets)


def _along_trees(scope: Scope, facets: int | None, tolerance: float | None, bar: tqdm) -> _Grown:
    problem = scope.problem
    facets = facets or _DEFAULT_ROBUST_FACETS
    points = int(facets / (_FACETS_TO_SPARE * facets_per_vertex(problem.system.nx + 1)))
    budget = Budget(min(points, DEFAULT_POINTS), tolerance)
    bar.reset(budget.points)
    grower = TreeGrower(TreeGuide(scope, 1.0, problem.stated), budget)
    growth = grow(grower, bar)
    rates = Rates(1.0, grower.clearance)
    stages = (grower.paid(stage, problem, rates).points for stage in _latest(growth.stages))
    return _Grown(stages, grower.clearance, growth.finished, facets, grower.share_held())


def _first_verified(problem: Problem, grown: _Grown) -> Candidate | None:
    for back, points in enumerate(grown.stages):
        with contextlib.suppress(SynthesisError):
            template = _template(points, problem.units, grown.clearance, grown.facets)
            if template is not None:
                controller = own_controller(problem, template, 1.0)
                return Candidate(controller, grown.finished, 0.0 if back else grown.held)
    return None


def by_growth(
    scope: Scope, facets: int | None, tolerance: float | None, bar: tqdm
) -> Candidate | None:
    """None if the facets do not suffice for a first hull that holds the starts."""
    along = _along_chains if is_certain(scope.problem.system) else _along_trees
    with contextlib.suppress(SynthesisError, TooFewPoints):
        grown = along(scope, facets, tolerance, bar)
        return grown and _first_verified(scope.problem, grown)
    return None
