"""From a plant to a verified controller in one call."""

import contextlib
from typing import Any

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
from .._problem.problem import with_facets
from .._problem.statement import checked_statement, lacks_facets
from .._problem.system import System
from .._problem.uncertainty import has_several_models, is_certain
from .._synthesis.synthesize import solve_program
from .._templates.template import checked_facets
from .bellman.first_function import TooFewFacets
from .bellman.refined import refine
from .cloud.controller import DEFAULT_POINTS, checked_points, in_vertex_form
from .comparison import is_better
from .coverage import Covering, covered_share, without_lost_states
from .points import vertex_points
from .request import find_scope
from .scope import Scope
from .trajectories.controller import by_trajectories, suits_trajectories

# Up to this many facets the Bellman refinement is affordable, and may spend them better.
_REFINABLE_FACETS = 12_000
# Trajectories that run out of facets below this share have hardly left the set-point.
_HOPELESS = 0.01
# A domain that holds less than this share of the region's feasible states gets a warning.
_WORTH_A_WARNING = 0.5


def _by_refinement(scope: Scope, facets: int | None, contraction: float, bar: tqdm) -> Controller:
    """The convex program's optimum on a refined template, or else that template's own point."""
    refined = refine(scope, facets, contraction, bar)
    # The program would blur the small scales of a wide M, and might let go of a start.
    if not refined.wide and not len(scope.starts):
        with contextlib.suppress(SynthesisError):
            solved = solve_program(scope.problem, refined.template, contraction)
            if solved.kept_share >= tolerances.SHRINKAGE:
                return solved.controller
    return own_controller(scope.problem, refined.template, contraction)


def _covered(controller: Controller, scope: Scope) -> float:
    rim = vertex_points(controller, scope.problem.units).states
    contraction = float(controller.contraction)
    share = covered_share(scope, contraction, rim)
    if share >= _WORTH_A_WARNING or is_certain(controller.system):
        return share
    return covered_share(without_lost_states(scope), contraction, rim)


def _best_controller(
    scope: Scope, facets: int | None, tolerance: float | None, bar: tqdm
) -> Controller:
    """From optimal trajectories, unless the Bellman refinement spends few facets better."""
    grown = by_trajectories(scope, facets, tolerance, bar)
    if grown is None:
        return _by_refinement(scope, facets, 1.0, bar)
    if grown.finished or (facets or 0) > _REFINABLE_FACETS:
        return grown.controller
    # A small mesh did not stop for want of facets, so it is held to more.
    enough = _HOPELESS if len(grown.controller.z) > _REFINABLE_FACETS else _WORTH_A_WARNING
    if facets is None and _covered(grown.controller, scope) >= enough:
        return grown.controller
    try:
        refined = _by_refinement(scope, facets, 1.0, bar)
        return grown.controller if is_better(grown.controller, refined, scope) else refined
    except (SynthesisError, TooFewFacets):
        return grown.controller


def _warn_if_small(found: Covering, more: str) -> None:
    if found.share >= _WORTH_A_WARNING:
        return
    message = f"The domain holds about {100 * found.share:.2g} % of the region's feasible states"
    if not is_certain(found.controller.system):
        message += ", of which the uncertainty may rule out more"
    remedy = "Pass the states that matter as starts or as a smaller region"
    if found.resolvable:
        message = f"{message}. {remedy}, or {more}."
    else:
        message = f"{message}: the limits span more scales than float64 resolves. {remedy}."
    warn(message, DomainWarning)


def _in_facet_form(
    scope: Scope, facets: int | None, tolerance: float | None, contraction: float, bar: tqdm
) -> Covering:
    aim = scope.resolvable()
    if suits_trajectories(aim, contraction):
        controller = _best_controller(aim, facets, tolerance, bar)
    elif tolerance is not None:
        raise ValueError(
            "tolerance is measured against optimal trajectories. With facets, those need a certain "
            "plant, a QuadraticCost, a set-point inside the limits, and no contraction or domain. "
            "Leave it out, and set the size by facets."
        )
    else:
        controller = _by_refinement(aim, facets, contraction, bar)
    share = _covered(controller, scope) if scope.domain is None else 1.0
    return Covering(controller, share, aim is scope)


def _more_facets(controller: Controller) -> str:
    system = controller.system
    if system.nx > tolerances.FEW_STATES and not has_several_models(system):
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

    For a certain plant with a `QuadraticCost`, the vertices of M come from optimal trajectories.
    Otherwise they come from the Bellman refinement of `refined_template`, and the convex program
    is solved on that template. With few `facets` both are tried, and the better one is returned.

    Args:
        system, cost: the problem.
        facets: the most rows that F may have. By default trajectories take what they need, up to
            100,000, and the refinement takes the default of `refined_template`.
        points: in place of `facets`, the most points that a controller in vertex form may store.
            That form is the better one from five states on, and the only one above eight, where
            the default is 12,000. It takes a disturbance, but not several models.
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
        found = in_vertex_form(stated, points, tolerance, region, starts, contraction, bar)
    _warn_if_small(found, f"allow more points than these {len(found.controller.vertices)}")
    return found.controller
