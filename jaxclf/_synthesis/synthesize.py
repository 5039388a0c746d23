"""From a template to a verified controller, by one convex program."""

import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from .._base.arguments import as_contraction
from .._base.errors import DomainWarning, SynthesisError
from .._base.progress import progress_bar
from .._base.record import to_host
from .._control.controller import Controller, make_controller
from .._control.verification import certified
from .._geometry import tolerances
from .._geometry.hull import support
from .._geometry.polytope import Polytope
from .._geometry.triangulation import signed_volumes
from .._problem.costs import Cost
from .._problem.scaling import checked_problem
from .._problem.system import System
from .._templates.template import Template
from .setting import (
    Setting,
    Solution,
    coefficients,
    make_setting,
    reference_solution,
    user_solution,
)

if TYPE_CHECKING:
    from .row_generation import Goal, RowGeneration

Objective = Callable[[Any], Any]

_REMEDY = (
    "The template's facets are too few or not steep enough for this plant and contraction; "
    "refined_template(system, cost, facets, contraction=...) builds one that cannot fail so."
)
_INEXACT = (
    "The program on this template is too degenerate to solve accurately; the attempt kept {:.0%} "
    "of the domain. refined_template(system, cost, facets) builds one that cannot fail so."
)


def _user_goal(objective: Objective, setting: Setting, norms: Float[np.ndarray, " f"]) -> "Goal":
    import cvxpy as cp

    units = setting.units
    shifts = norms * (setting.template.F @ (units.vertex_origin / units.vertex))

    def stated(scaled_z: Any) -> tuple[Any, list[Any]]:
        result = objective(cp.multiply(norms, scaled_z) + shifts)
        expression, constraints = result if isinstance(result, tuple) else (result, [])
        return expression, list(constraints)

    if not callable(objective):
        raise ValueError("objective must be a function of z; see jaxclf.objectives.")
    probe = cp.Variable(len(norms))
    expression, constraints = stated(probe)
    convex = isinstance(expression, cp.Expression) and expression.is_scalar()
    if not (convex and expression.is_convex() and all(c.is_dcp() for c in constraints)):
        raise ValueError(
            "objective must return a convex scalar cvxpy expression of z, or that and a list of "
            "convex constraints; it is minimised."
        )
    # The objective's size, from how it responds to z, so that its units do not matter.
    values = []
    for nudge in (0.0, 0.1, -0.1):
        probe.value = setting.template.z + nudge
        with np.errstate(all="ignore"):
            values.append(np.nan if expression.value is None else np.sum(expression.value))
    size = np.ptp(values) if np.isfinite(values).all() and np.ptp(values) else 1.0

    def goal(program: Any) -> tuple[Any, list[Any]]:
        expression, constraints = stated(program.z)
        return expression / size, constraints

    return goal


def _default_solutions(solver: "RowGeneration", setting: Setting) -> Iterator[Solution | None]:
    """The lowest M on the template's domain, or else on the largest domain that is feasible."""
    import cvxpy as cp

    template = setting.template
    shares = setting.shares
    walls = setting.template.walls

    def lowest(domain: Callable[[Any], Any]) -> "Goal":
        return lambda program: (-shares[walls:] @ program.z[walls:], [domain(program.z[:walls])])

    def size(z: Any) -> Any:
        return shares[:walls].clip(0) @ cp.sqrt(z) + shares[:walls].clip(max=0) @ z

    # A strategy's reference is arbitrary, and may be far smaller than its intended domain.
    volume = np.abs(signed_volumes(template._vertices[template._simplices, :-1])).sum()
    if volume >= tolerances.SHRINKAGE * template._intended_volume:
        yield solver.solve(lowest(lambda z: z == template.z[:walls]))
    if template._inputs is not None and solver.admits(reference_solution(setting)):
        # The solver can stall on a program with next to no interior. This point needs no solver.
        yield reference_solution(setting)
    widest = solver.solve(lambda program: (-size(program.z[:walls]), []))
    if widest is not None:
        reached = size(widest.z[:walls].clip(0)).value
        yield solver.solve(lowest(lambda z: size(z) >= reached - 1e-6))
        yield widest


def tidied(solution: Solution, setting: Setting) -> Solution:
    """Remove the solver's last error where exactness is cheap: at M = 0 and at input limits."""
    z, vertices, inputs = (np.array(part) for part in solution)
    template = setting.template
    limits = setting.system.input_set
    vertices[: template._floor, -1] = 0.0
    vertex, facet = template._incidence[template._incidence[:, 0] < template._floor].T
    level = ~template.F[facet, :-1].any(1) | (vertex < len(setting.anchors))
    z[facet[level]] = np.sum(template.F[facet[level]] * vertices[vertex[level]], axis=1)
    if isinstance(limits, Polytope) and len(limits.h) and (limits.h > 0).all():
        inputs /= support(limits.H / limits.h[:, None], inputs).clip(1)[:, None]
    return Solution(z, vertices, inputs)


def kept_share(solution: Solution, setting: Setting) -> float:
    """The domain's volume over the intended one; 0 if it has collapsed."""
    template = setting.template
    volume = np.abs(signed_volumes(solution.vertices[template._simplices, :-1])).sum()
    share = float(volume / template._intended_volume)
    z = solution.z[: template.walls]
    # A wall through the set-point, where that is on a limit, is no sign of a collapse.
    away = template.z[: template.walls] > 1e-6 * template.z[: template.walls].max()
    thin = z[away].min(initial=np.inf) <= 1e-6 * z.max()
    return 0.0 if thin or share < tolerances.COLLAPSE**setting.system.nx else share


def solve_program(
    system: System,
    cost: Cost,
    template: Template,
    contraction: float,
    objective: Objective | None,
    progress: bool | None,
) -> tuple[Controller, float]:
    """A verified controller for a checked problem, and the share of its domain that it kept."""
    from .row_generation import RowGeneration

    setting, norms = make_setting(system, cost, template)
    with jax.enable_x64(True):
        data = to_host(coefficients(setting, setting.template.F, contraction))
    failure = SynthesisError(f"The program is infeasible at λ = {contraction:g}. {_REMEDY}")
    goal = None if objective is None else _user_goal(objective, setting, norms)
    if goal is not None:
        failure = SynthesisError(f"{failure} Or objective is unbounded or asks too much.")
    with progress_bar("convex programs", None, progress) as bar:
        # Clarabel's own scaling is slower, but sometimes reaches the accuracy that ours missed.
        for equilibrate in (False, True):
            solver = RowGeneration(setting, data, bar, equilibrate)
            solutions = (
                _default_solutions(solver, setting) if goal is None else [solver.solve(goal)]
            )
            for solution in (tidied(found, setting) for found in solutions if found is not None):
                if not (share := kept_share(solution, setting)):
                    raise SynthesisError(f"The domain collapsed to almost nothing. {_REMEDY}")
                found = user_solution(solution, setting.units, to_host(template).F, norms)
                controller = make_controller(system, cost, to_host(template), contraction, found)
                try:
                    return certified(controller, _INEXACT.format(share)), share
                except SynthesisError as error:
                    failure = error
    raise failure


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
    system, cost = checked_problem(system, cost)
    contraction = as_contraction(contraction)
    controller, share = solve_program(system, cost, template, contraction, objective, progress)
    if share < tolerances.SHRINKAGE:
        message = (
            f"The domain shrank to {100 * share:.3g} % of the volume that the template was built "
            "for. refined_template(system, cost, facets, contraction=...) keeps its whole domain."
        )
        warnings.warn(message, DomainWarning, stacklevel=2)
    return controller
