"""From a template to a verified controller, by one convex program."""

from typing import NamedTuple

import jax
import numpy as np

from .._base import tolerances
from .._base.arguments import as_contraction
from .._base.messages import DomainWarning, SynthesisError, log, progress_bar, warn
from .._base.record import replace_internal, to_host
from .._control.controller import Controller
from .._control.facets.controller import make_controller
from .._control.form import indexed
from .._control.verification import passing_report
from .._geometry.hull import GeometryError, support
from .._geometry.polytope import Polytope
from .._geometry.solvers import Outcome
from .._problem.costs import Cost
from .._problem.problem import Problem, admit
from .._problem.system import System
from .._templates.template import Solution, Template, user_solution
from .movable import movable, shown_template
from .objectives import Objective, default_solutions, user_goal
from .program import RowGeneration
from .setting import (
    Setting,
    around_template,
    checked_template,
    coefficients,
    make_setting,
    own_point,
)

_USE_REFINED = (
    "refined_template(system, cost, facets, contraction=...) builds one that cannot fail so."
)
_TOO_COARSE = (
    "The template's facets are too few or not steep enough for this plant and contraction; "
    + _USE_REFINED
)
_DEGENERATE = "The program on this template is too degenerate to solve accurately; " + _USE_REFINED


class _SolverSettings(NamedTuple):
    equilibrate: bool
    spare_descent: float


# Tried in turn while the solver is inexact. Clarabel's own scaling is slower, but sometimes more
# accurate than ours; and where M is small, its error needs some room.
_ATTEMPTS = (_SolverSettings(False, 0.0), _SolverSettings(True, 1e-4), _SolverSettings(False, 2e-3))


class Synthesis(NamedTuple):
    controller: Controller
    # The domain's volume over the one that the template was built for.
    kept_share: float


def _tidied(solution: Solution, setting: Setting) -> Solution:
    """Remove the solver's last error where exactness is cheap: at M = 0 and at input limits."""
    z, vertices, inputs = (np.array(part) for part in solution)
    F = setting.template.F
    floor = setting.template.internal.floor
    incidence = setting.template.internal.incidence
    vertices[:floor, -1] = 0.0
    vertex, facet = incidence[incidence[:, 0] < floor].T
    level = ~F[facet, :-1].any(1) | (vertex < len(setting.anchors))
    z[facet[level]] = np.sum(F[facet[level]] * vertices[vertex[level]], axis=1)
    limits = setting.system.input_set
    if isinstance(limits, Polytope) and len(limits.h) and (limits.h > 0).all():
        inputs /= support(limits.H / limits.h[:, None], inputs).clip(1)[:, None]
    return Solution(z, vertices, inputs)


def _kept_share(solution: Solution, setting: Setting) -> float:
    """The domain's volume over the intended one; 0 if it has collapsed."""
    template = setting.template
    volume = template.internal.volumes(solution.vertices).sum()
    share = float(volume / template.internal.intended_volume)
    before = template.z[: template.walls]
    after = solution.z[: template.walls]
    # A wall through the set-point, where that is on a limit, is no sign of a collapse.
    is_away = before > tolerances.COINCIDENT * before.max()
    thin = after[is_away].min(initial=np.inf) <= tolerances.COINCIDENT * after.max()
    return 0.0 if thin or share < tolerances.COLLAPSE**setting.system.nx else share


def _unsolved(outcome: Outcome, contraction: float, own_objective: bool) -> SynthesisError:
    if outcome is Outcome.UNBOUNDED:
        return SynthesisError("objective is unbounded below on this template; bound it.")
    if outcome is Outcome.STALLED:
        return SynthesisError(f"The solver stalled. {_DEGENERATE}")
    other_cause = " Or objective asks too much." * own_objective
    return SynthesisError(
        f"The program is infeasible at λ = {contraction:g}. {_TOO_COARSE}{other_cause}"
    )


def solve_program(
    problem: Problem,
    template: Template,
    contraction: float,
    objective: Objective | None = None,
    progress: bool | None = False,
) -> Synthesis:
    """The verified controller on the user's template."""
    problem = around_template(problem, template)
    setting = make_setting(problem, template)
    with jax.enable_x64(True):
        data = to_host(coefficients(setting, setting.template.F, contraction))
    goal = None if objective is None else user_goal(objective, setting, template)
    failure = SynthesisError()
    with progress_bar("convex programs", None, progress) as bar:
        for attempt in _ATTEMPTS:
            careful = setting._replace(spare_descent=attempt.spare_descent)
            solver = RowGeneration(careful, data, bar, attempt.equilibrate)
            inexact = False
            defaults = default_solutions(solver, last_try=attempt is _ATTEMPTS[-1])
            for found in defaults if goal is None else [solver.solve(goal)]:
                if isinstance(found, Outcome):
                    inexact |= found is Outcome.STALLED
                    failure = _unsolved(found, contraction, goal is not None)
                    continue
                solution = _tidied(found, setting)
                if not (share := _kept_share(solution, setting)):
                    raise SynthesisError(f"The domain collapsed to almost nothing. {_TOO_COARSE}")
                solution = user_solution(solution, template, problem.units)
                controller = make_controller(problem.stated, template, contraction, solution)
                try:
                    passing_report(controller, _DEGENERATE)
                    return Synthesis(indexed(controller), share)
                except SynthesisError as error:
                    log.info("The program's solution is rejected. %s", error)
                    inexact = True
                    failure = error
            if not inexact:
                break
    raise failure


def _loosened(problem: Problem, template: Template) -> Template | None:
    """The template made simple, if it is not.

    A rigid one whose walls are those of the maximal invariant set cannot move to give clearance.
    """
    if template.is_simple:
        return None
    setting = make_setting(around_template(problem, template), template)
    try:
        simple = movable(setting, setting.template.F, own_point(setting)).setting
    except GeometryError:
        return None
    return replace_internal(shown_template(simple, template.F), inputs=None)


def synthesize(
    system: System,
    cost: Cost,
    template: Template,
    contraction: float = 1.0,
    objective: Objective | None = None,
    *,
    progress: bool | None = None,
) -> Controller:
    """Solve the paper's nominal or min-max program on a template, and verify the result.

    Args:
        system, cost: the problem.
        template: the directions and the configuration.
        contraction: λ. The domain is steered into λ times itself, plus 1 - λ times any target.
        objective: a function from the cvxpy vector z to a convex expression to minimise, or to
            that and a list of constraints; see `jaxclf.objectives`. The default keeps the
            template's domain, or as much of it as is feasible, and then lowers M.
        progress: as for `design`.

    Raises:
        SynthesisError: the program is infeasible, the domain collapses or verification fails.

    A `DomainWarning` gives the share of the template's domain that is left, if under 98 %.
    """
    problem = admit(system, cost)
    template = checked_template(template, system.nx)
    contraction = as_contraction(contraction)
    try:
        controller, share = solve_program(problem, template, contraction, objective, progress)
    except SynthesisError:
        loosened = None if objective or contraction < 1 else _loosened(problem, template)
        if loosened is None:
            raise
        log.info("The template has no solution as it is, so it is made simple.")
        controller, share = solve_program(problem, loosened, contraction, None, progress)
    if share < tolerances.SHRINKAGE:
        message = (
            f"The domain shrank to {100 * share:.3g} % of the volume that the template was built "
            "for. refined_template(system, cost, facets, contraction=...) keeps its whole domain."
        )
        warn(message, DomainWarning)
    return controller
