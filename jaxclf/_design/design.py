"""From a plant to a verified controller in one call."""

import contextlib
from typing import Any

import numpy as np
from tqdm import tqdm

from .._base.arguments import as_contraction, as_number
from .._base.errors import DomainWarning, SynthesisError, warn
from .._base.progress import progress_bar
from .._control.controller import Controller
from .._control.facets.certification import own_controller
from .._geometry import tolerances
from .._geometry.convex_set import ConvexSet
from .._geometry.polytope import Polytope
from .._problem.costs import Cost
from .._problem.polytopic import rests_inside_limits
from .._problem.problem import with_facets
from .._problem.statement import checked_statement, lacks_facets
from .._problem.system import System
from .._problem.uncertainty import is_certain
from .._synthesis.synthesize import solve_program
from .._templates.template import checked_facets
from .bellman.first_function import TooFewFacets
from .bellman.refined import refine
from .comparison import is_better
from .coverage import WORTH_A_WARNING, Covering, covered_share
from .growth.cloud_grower import Budget
from .growth.facet_form import Candidate, by_growth, suits_growth
from .growth.vertex_form import DEFAULT_POINTS, checked_points, in_vertex_form
from .points import vertex_points
from .request import find_scope
from .scope import Scope
from .survey import share_held

# Up to this many facets the Bellman refinement is affordable, and may spend them better.
_REFINABLE_FACETS = 12_000
# Up to this many states, a few hundred of them bring it close to the optimum under uncertainty.
_REFINABLE_STATES = 2
# Trajectories that run out of facets below this share have hardly left the set-point.
_HOPELESS = 0.01


def _by_refinement(scope: Scope, facets: int | None, contraction: float, bar: tqdm) -> Candidate:
    """The convex program's optimum on a refined template, or else that template's own point."""
    refined = refine(scope, facets, contraction, bar)
    # The program would blur the small scales of a wide M, and might let go of a start.
    if not refined.wide and not len(scope.starts):
        with contextlib.suppress(SynthesisError):
            solved = solve_program(scope.problem, refined.template, contraction)
            if solved.kept_share >= tolerances.SHRINKAGE:
                return Candidate(solved.controller, finished=False)
    return Candidate(own_controller(scope.problem, refined.template, contraction), finished=False)


def _covered(controller: Controller, scope: Scope) -> float:
    problem = scope.problem
    contraction = float(controller.contraction)
    if is_certain(problem.system) or not contraction or not rests_inside_limits(problem.polytopic):
        return covered_share(scope, contraction, vertex_points(controller, problem.units).states)
    domain = controller.domain

    def holds(x: np.ndarray) -> np.ndarray:
        return np.asarray(domain.contains(problem.units.outer_states(x)))

    return share_held(scope, contraction, holds, WORTH_A_WARNING)


def _chains_or_refinement(
    scope: Scope, facets: int | None, tolerance: float | None, bar: tqdm
) -> Candidate:
    """From optimal trajectories, unless the Bellman refinement spends few facets better."""
    grown = by_growth(scope, facets, tolerance, bar)
    if grown is None:
        return _by_refinement(scope, facets, 1.0, bar)
    if grown.finished or (facets or 0) > _REFINABLE_FACETS:
        return grown
    # A small mesh did not stop for want of facets, so it is held to more.
    enough = _HOPELESS if len(grown.controller.z) > _REFINABLE_FACETS else WORTH_A_WARNING
    if facets is None and _covered(grown.controller, scope) >= enough:
        return grown
    try:
        refined = _by_refinement(scope, facets, 1.0, bar)
        return grown if is_better(grown.controller, refined.controller, scope) else refined
    except (SynthesisError, TooFewFacets):
        return grown


def _trees_or_refinement(
    scope: Scope, facets: int | None, tolerance: float | None, bar: tqdm
) -> Candidate:
    """Trees need thousands of facets. Where few are wanted or enough, refining is better."""
    has_many = (facets or 0) > _REFINABLE_FACETS
    needs_many = (
        facets is None and _REFINABLE_STATES < scope.problem.system.nx <= tolerances.FEW_STATES
    )
    grown = None
    if has_many or needs_many or tolerance is not None:
        grown = by_growth(scope, facets, tolerance, bar)
    return grown or _by_refinement(scope, facets, 1.0, bar)


def _warn_if_small(found: Covering, more: str) -> None:
    if found.share >= WORTH_A_WARNING:
        return
    message = f"The domain holds about {100 * found.share:.2g} % of the region's feasible states"
    if not is_certain(found.controller.system):
        message += ", of which the uncertainty may rule out more"
    remedy = "Pass the states that matter as starts or as a smaller region"
    if not found.resolvable:
        message = f"{message}: the limits span more scales than float64 resolves. {remedy}."
    else:
        message = f"{message}. {remedy}, or {more}." if found.spent else f"{message}. {remedy}."
    warn(message, DomainWarning)


def _in_facet_form(
    scope: Scope, facets: int | None, tolerance: float | None, contraction: float, bar: tqdm
) -> Covering:
    aim = scope.resolvable()
    if suits_growth(aim, contraction):
        best = _chains_or_refinement if is_certain(aim.problem.system) else _trees_or_refinement
        found = best(aim, facets, tolerance, bar)
    elif tolerance is not None:
        raise ValueError(
            "tolerance is measured against optimal trajectories. With facets, those need a "
            "QuadraticCost, or under a disturbance a TargetCost, a set-point inside the limits, "
            "and no contraction or domain. Leave it out, and set the size by facets."
        )
    else:
        found = _by_refinement(aim, facets, contraction, bar)
    is_known = scope.domain is not None or (aim is scope and found.held >= WORTH_A_WARNING)
    share = 1.0 if is_known else _covered(found.controller, scope)
    return Covering(found.controller, share, aim is scope, not found.finished)


def _more_facets(controller: Controller) -> str:
    if controller.system.nx + (not is_certain(controller.system)) > tolerances.FEW_STATES:
        return f"pass points={DEFAULT_POINTS} for the vertex form, which covers far more"
    return f"allow more facets than these {len(controller.z)}"


def _checked_tolerance(tolerance: Any) -> float:
    share = as_number(tolerance, "tolerance")
    if not 0 < share < 1:
        raise ValueError(
            f"tolerance must be a share between 0 and 1, such as 0.05; got {tolerance}."
        )
    return share


def design(
    system: System,
    cost: Cost,
    facets: int | None = None,
    *,
    points: int | None = None,
    tolerance: float | None = None,
    region: ConvexSet | None = None,
    starts: Any = None,
    contraction: float = 1.0,
    domain: Polytope | None = None,
    progress: bool | None = None,
) -> Controller:
    """A verified controller, close to the optimal one, on as much of the region as is feasible.

    The vertices of M come from optimal trajectories, which under uncertainty branch into trees.
    With few `facets`, an uncertain plant of one or two states, or a cost that is not quadratic,
    they come from the Bellman refinement of `refined_template`, and the convex program is solved
    on that template. For a certain plant with few `facets`, the better of the two is returned.

    Args:
        system, cost: the problem.
        facets: the most rows that F may have. By default trajectories take what they need, up to
            100,000, and trees up to 150,000. The refinement takes `refined_template`'s default.
        points: in place of `facets`, the most points that a controller in vertex form may store.
            That form is the better one from five states on, and the only one above eight, where
            the default is 12,000. Under uncertainty it is the better one from four states on.
        tolerance: stop early, once the sampled regret and the share of missed states are about
            this small. 0.05 gives a smaller controller, sooner. It is an estimate, and no bound.
        region: a bounded convex set of the states to cover. It is no limit: trajectories may
            leave it. The default is all that the limits allow.
        starts: states, one a row, that the domain must hold. Where the limits are absent or far
            away, and there is no `region`, it is taken from their optimal trajectories.
        contraction: λ. Below 1, each step must bring the state into λ times the domain.
        domain: your own contractive polytope, in place of `region`.
        progress: True or False shows or hides a progress bar. By default long work shows one on a
            terminal.

    Raises:
        ValueError: an argument is wrong, a start is infeasible, or nothing bounds the states.
        SynthesisError: no controller exists, or none was found that passes `verify`.

    A `DomainWarning` says so if the domain holds under half of the region's feasible states.
    """
    stated = checked_statement(system, cost)
    contraction = as_contraction(contraction)
    tolerance = None if tolerance is None else _checked_tolerance(tolerance)
    if facets is not None and points is not None:
        raise ValueError("facets and points each choose a form of controller; pass only one.")
    if points is None and (facets is not None or lacks_facets(stated) is None):
        facets = None if facets is None else checked_facets(facets)
        scope = find_scope(with_facets(stated), region, starts, domain)
        with progress_bar("facets", facets, progress) as bar:
            found = _in_facet_form(scope, facets, tolerance, contraction, bar)
        _warn_if_small(found, _more_facets(found.controller))
        return found.controller

    points = DEFAULT_POINTS if points is None else checked_points(points)
    if domain is not None:
        raise ValueError("domain needs facets; in vertex form, pass the states to cover as region.")
    with progress_bar("points", points, progress) as bar:
        found = in_vertex_form(stated, Budget(points, tolerance), region, starts, contraction, bar)
    _warn_if_small(found, f"allow more points than {points}")
    return found.controller
