"""From a plant to a verified controller in one call."""

from typing import Any

from tqdm import tqdm

from .._base import tolerances
from .._base.arguments import as_contraction, as_number
from .._base.messages import DomainWarning, log, progress_bar, warn
from .._control.controller import Controller
from .._control.form import indexed
from .._control.verification import with_held_starts
from .._geometry.convex_set import ConvexSet
from .._geometry.polytope import Polytope
from .._problem.costs import Cost
from .._problem.problem import checked_statement, lacks_facets, with_facets
from .._problem.successors import is_nominal
from .._problem.system import System
from .._templates.template import checked_facets
from .bellman.refinement import refined_controller
from .coverage import WORTH_A_WARNING, Designed, share_of_facets
from .growth.facet_form import REFINED_STATES, facet_settings, grown_facets, suits_growth
from .growth.loop import DEFAULT_POINTS, checked_points, facets_a_point
from .growth.proposer import NoSeed, TooFewPoints
from .growth.vertex_form import Wishes, grown_points
from .request import checked_starts, find_scope
from .scope import Scope


def _has_few_facets(scope: Scope, facets: int | None) -> bool:
    """Whether they are so few that the Bellman refinement spends them better than growth."""
    nx = scope.problem.system.nx
    fewest = facet_settings(scope, None).fewest_points * facets_a_point(nx)
    return facets is not None and nx <= REFINED_STATES and facets <= fewest


def _prefers_growth(scope: Scope, facets: int | None) -> bool:
    system = scope.problem.system
    if facets is not None:
        return not _has_few_facets(scope, facets)
    return is_nominal(system) or REFINED_STATES < system.nx <= tolerances.FEW_STATES


def _with_facets(
    scope: Scope, facets: int | None, tolerance: float | None, contraction: float, bar: tqdm
) -> Designed:
    if not suits_growth(scope, contraction):
        if tolerance is not None:
            raise ValueError(
                "tolerance is measured against optimal trajectories. With facets, those need a "
                "QuadraticCost, or under a disturbance a TargetCost, a set-point inside the "
                "limits, and no contraction or domain. Leave it out, and set the size by facets."
            )
    elif tolerance is not None or _prefers_growth(scope, facets):
        try:
            grown = grown_facets(scope, facets, facet_settings(scope, tolerance), bar)
            if not (grown.spent and _has_few_facets(scope, facets)):
                return grown
            log.info("The facets run out before the tolerance is met, so they are refined instead.")
        except (NoSeed, TooFewPoints) as reason:
            if tolerance is not None and not _has_few_facets(scope, facets):
                warn(f"tolerance is not used, since it needs optimal trajectories. {reason}")
            # The refinement needs no linear gain, and reaches the very edge of the feasible states.
            log.info("Growth has no first hull, so the Bellman refinement is used. %s", reason)
    return Designed(refined_controller(scope, facets, contraction, bar), spent=True)


def _warn_if_small(found: Designed, more: str) -> None:
    if found.share is None or found.share >= WORTH_A_WARNING:
        return
    message = f"The domain holds about {100 * found.share:.2g} % of the region's feasible states"
    if not is_nominal(found.controller.system):
        message += ", of which the uncertainty may rule out more"
    remedy = "Pass the states that matter as starts or as a smaller region"
    if not found.resolvable:
        message = f"{message}: the limits span more scales than float64 resolves. {remedy}."
    else:
        message = f"{message}. {remedy}, or {more}." if found.spent else f"{message}. {remedy}."
    warn(message, DomainWarning)


def _more_facets(controller: Controller) -> str:
    if controller.system.nx + (not is_nominal(controller.system)) > tolerances.FEW_STATES:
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
    They grow past a budget that binds, and are thinned back to it. With one or two states and few
    `facets` or uncertainty, and with facets for a cost that is not quadratic, they come from the
    Bellman refinement of `refined_template`, and the convex program is solved on that template.
    `logging.getLogger("jaxclf")` tells of each step, at the level INFO.

    Args:
        system, cost: the problem.
        facets: the most rows that F may have. By default trajectories take what they need, up to
            100,000, and trees up to 150,000; with many states, up to 400,000. The refinement takes
            `refined_template`'s default.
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
    starts = checked_starts(stated.system, starts)
    if facets is not None and points is not None:
        raise ValueError("facets and points each choose a form of controller; pass only one.")
    if points is None and (facets is not None or lacks_facets(stated) is None):
        facets = None if facets is None else checked_facets(facets)
        scope = find_scope(with_facets(stated), region, starts, domain)
        aim = scope.resolvable()
        with progress_bar("facets", facets, progress) as bar:
            found = _with_facets(aim, facets, tolerance, contraction, bar)
        if domain is None and (found.share is None or aim is not scope):
            share = share_of_facets(scope, found.controller)
            found = found._replace(share=share, resolvable=aim is scope)
        _warn_if_small(found, _more_facets(found.controller))
        return with_held_starts(found.controller, starts)

    points = DEFAULT_POINTS if points is None else checked_points(points)
    if domain is not None:
        raise ValueError("domain needs facets; in vertex form, pass the states to cover as region.")
    with progress_bar("points", points, progress) as bar:
        found = grown_points(stated, Wishes(points, tolerance, region, starts, contraction), bar)
    _warn_if_small(found, f"allow more points than {points}")
    return indexed(with_held_starts(found.controller, starts))
