"""The template that cannot collapse: a domain, and Bellman refinement on it."""

from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ..._base import tolerances
from ..._base.arguments import as_contraction
from ..._base.errors import SynthesisError
from ..._base.progress import log, progress_bar
from ..._control.controller import Controller
from ..._control.facets.certification import own_controller
from ..._geometry.convex_set import ConvexSet
from ..._geometry.polytope import Polytope
from ..._problem.costs import Cost, ZeroCost
from ..._problem.problem import admit
from ..._problem.system import System
from ..._synthesis.synthesize import solve_program
from ..._templates.template import Template, checked_facets, configure, in_user_units
from ..points import Points
from ..request import find_scope
from ..scope import Scope
from .first_function import CHEAP_FACETS, WIDE, Function, TooFewFacets, first_function
from .refinement import grow_surface
from .surface import Surface

# The default facets, by the number of states. With two they give an error of a few per cent, and
# with more they keep a design within a minute.
_USUAL_FACETS = {1: 40, 2: 200, 3: 1500, 4: 3000, 5: 6000}
MOST_FACETS = 12_000
# A wide domain is refined from the inside out, in steps of this ratio.
_DECADE = 10.0


class Refined(NamedTuple):
    # In the user's units.
    template: Template
    # Whether M spans so many scales that the convex program would blur the small ones.
    wide: bool


def _decades(spread: float) -> int:
    return int(np.ceil(np.log(spread) / np.log(_DECADE))) if spread > WIDE else 1


def _default_facets(scope: Scope) -> int:
    usual = _USUAL_FACETS.get(scope.problem.system.nx, MOST_FACETS)
    # Each decade between the domain and LQR's reach needs facets of its own.
    return usual * min(_decades(scope.spread), 1 + CHEAP_FACETS // usual)


def _with_inner_points(
    scope: Scope, function: Function, facets: int, contraction: float, bar: tqdm
) -> Surface:
    """A wide function, lowered to one that is refined on a domain a decade smaller."""
    problem, policy, surface = function
    spread = float((problem.units.over(scope.problem.units).state / scope.lqr_reach).max())
    decades = _decades(spread)
    spare = (facets - surface.facets) * (decades - 1) // decades
    if spare <= 0 or scope.domain is not None or isinstance(problem.cost, ZeroCost):
        return surface
    narrow = scope.narrowed(spread / _DECADE, scope.starts[:0])
    try:
        inner = _refined_function(narrow, spare, contraction, bar)
        units = inner.problem.units.over(problem.units)
        x, u, values = inner.surface.points
        points = Points(x * units.state, u * units.input, values * units.cost)
        nested = policy.with_points(surface, points)
    except (SynthesisError, TooFewFacets) as error:
        log.info("M gets no points of its own near the set-point. %s", error)
        return surface
    return nested if nested.facets <= facets else surface


def _refined_function(scope: Scope, facets: int | None, contraction: float, bar: tqdm) -> Function:
    function, budget = first_function(scope, facets, _default_facets(scope), contraction)
    surface = _with_inner_points(scope, function, budget, contraction, bar)
    bar.reset(budget)
    return function._replace(surface=grow_surface(function.policy, surface, budget, bar))


def refine(scope: Scope, facets: int | None, contraction: float, bar: tqdm) -> Refined:
    problem, policy, surface = _refined_function(scope, facets, contraction, bar)
    template = configure(surface.epigraph, surface.inputs, exact_zeros=True)
    return Refined(in_user_units(template, problem.units), policy.lqr_reach is not None)


def refined_controller(
    scope: Scope, facets: int | None, contraction: float, bar: tqdm
) -> Controller:
    """The convex program's optimum on a refined template, or else that template's own point."""
    refined = refine(scope, facets, contraction, bar)
    # The program would blur the small scales of a wide M, and might let go of a start.
    if not refined.wide and not len(scope.starts):
        try:
            solved = solve_program(scope.problem, refined.template, contraction)
            if solved.kept_share >= tolerances.SHRINKAGE:
                return solved.controller
        except SynthesisError as error:
            log.info("The template's own point is kept, since the program failed. %s", error)
    return own_controller(scope.problem, refined.template, contraction)


def refined_template(
    system: System,
    cost: Cost,
    facets: int | None = None,
    *,
    region: ConvexSet | None = None,
    starts: Any = None,
    contraction: float = 1.0,
    domain: Polytope | None = None,
    progress: bool | None = None,
) -> Template:
    """A template on which the convex program is feasible with the whole of a large domain.

    It holds the facets of a control Lyapunov function: the lower convex hull of points whose
    values come from the Bellman operator, with points added where its residual is largest.
    The arguments are those of `design`. The default `facets` is 40 for one state, 200 for two,
    1,500 for three, 3,000 for four, 6,000 for five and 12,000 beyond, or more if the plant needs
    them.
    """
    problem = admit(system, cost)
    facets = None if facets is None else checked_facets(facets)
    contraction = as_contraction(contraction)
    scope = find_scope(problem, region, starts, domain)
    with progress_bar("facets", facets, progress) as bar:
        return refine(scope.resolvable(), facets, contraction, bar).template
