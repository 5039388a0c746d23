"""A controller with facets, which are the lower hull of the grown points."""

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from ..._base import tolerances
from ..._base.messages import log
from ..._control.facets.form import own_controller
from ..._geometry.epigraph import Mesh, lower_hull
from ..._problem.costs import has_plain_weights, has_target, joint_weight
from ..._problem.limits import rests_inside_limits
from ..._problem.successors import is_nominal
from ..._problem.uncertainty import listed_uncertainty
from ..._templates.template import configure, in_user_units
from ..coverage import Designed
from ..scope import START_CLEARANCES, Scope
from .certification import certified_points, with_margin
from .loop import Budget, facets_a_point
from .proposer import NoSeed, Proposer
from .settings import FACETS, TREES, Settings
from .sizing import GrowthRequest, sized
from .trajectories import Trajectories
from .trees import Trees

# Up to this many states, a few hundred refined facets come close to the optimum.
REFINED_STATES = 2


def suits_growth(scope: Scope, contraction: float) -> bool:
    """Whether the optimal law is near that of one constrained problem, which ends in a gain."""
    problem = scope.problem
    system = problem.polytopic
    if not has_plain_weights(problem.cost) or not joint_weight(problem.cost).any():
        return False
    if is_nominal(system) and has_target(problem.cost):
        return False
    plain = rests_inside_limits(system) and contraction == 1 and scope.domain is None
    return plain and listed_uncertainty(system).distinct().cases.size <= tolerances.MAX_CASES


def facet_settings(scope: Scope, tolerance: float | None) -> Settings:
    settings = FACETS if is_nominal(scope.problem.system) else TREES
    if tolerance is None:
        return settings
    # Someone who sets it asks only how good the closed loop is.
    changes = {"tolerance_power": 0.0, "excess_weight": 0.0, "tight_points": 0}
    return settings._replace(tolerance=tolerance, **changes)


def _on_the_walls(x: Float[np.ndarray, "p nx"], scope: Scope) -> Float[np.ndarray, "p nx"]:
    """A plan meets a limit only to the solver's accuracy, which would make a wall a steep facet."""
    limits = scope.problem.polytopic.state_set
    rows = np.r_[limits.H, scope.region.H]
    for row, bound in zip(rows, np.r_[limits.h, scope.region.h], strict=True):
        gaps = bound - x @ row
        x = x + np.outer(gaps * (np.abs(gaps) < tolerances.SOLVER), row)
    return x


def _default_facets(nx: int, settings: Settings) -> int:
    """With six states, one trajectory alone may take half of the usual number."""
    enough = int(settings.fewest_points * facets_a_point(nx))
    return min(max(settings.facets, enough), tolerances.MAX_FACETS)


def grown_facets(scope: Scope, facets: int | None, settings: Settings, bar: tqdm) -> Designed:
    problem = scope.problem
    usual = _default_facets(problem.system.nx, settings)
    budget = Budget(facets or usual, "facets")

    def proposer() -> Proposer:
        if is_nominal(problem.system):
            found = Trajectories(scope, 1.0, settings, Mesh)
        else:
            found = Trees(scope, 1.0, settings, problem.stated)
        if found.clearance <= START_CLEARANCES[-1]:
            # Its successors would be nearer to a wall than a hull can place that wall.
            raise NoSeed("A start is on the very edge of the feasible states.")
        return found

    ceiling = usual if problem.system.nx > REFINED_STATES else budget.most
    # Only the exact hull tells whether the points fit.
    for found in sized(GrowthRequest(scope, 1.0, False, proposer), budget, ceiling, bar):
        if found.is_as_grown and is_nominal(problem.system):
            # Along trajectories the values pay for a quadratic cost as they are.
            points = with_margin(found.grown.points, found.grown.clearance)
        else:
            points = certified_points(problem, found.grown, 1.0).points
        x = _on_the_walls(points.states, scope)
        epigraph, kept = lower_hull(np.c_[x, points.values], merge=False)
        if len(epigraph.F) <= budget.most:
            template = configure(epigraph, points.inputs[kept], exact_zeros=True)
            controller = own_controller(problem, in_user_units(template, problem.units), 1.0)
            return Designed(controller, found.spent, found.coverage)
        log.info("Fewer points are taken, since the hull has %d facets.", len(epigraph.F))
    raise NoSeed(f"The first hull has more than {budget.most} facets.")
