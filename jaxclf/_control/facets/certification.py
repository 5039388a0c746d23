"""The way back: from a solution in the problem's units to a verified controller in the user's."""

from ..._base.errors import SynthesisError
from ..._problem.problem import Problem
from ..._problem.scaling import own_units
from ..._templates.solution import Solution, reference_solution, user_solution
from ..._templates.template import Template, rescaled
from ..verification import passing_report, unverified
from .assembly import make_controller, with_index
from .facet_controller import FacetController
from .verification import check_facets

# M raised by one of these shares falls by that share of L more, which covers a hull's rounding.
_LIFTS = (0.0, 1e-4, 1e-2)


def stated_controller(
    problem: Problem, template: Template, contraction: float, solution: Solution, remedy: str
) -> FacetController:
    """For the user's template, and a solution in the problem's units."""
    found = user_solution(solution, template, problem.units)
    controller = make_controller(problem.stated, template, contraction, found)
    passing_report(controller, remedy)
    return with_index(controller)


def own_controller(problem: Problem, template: Template, contraction: float) -> FacetController:
    """At the own point of the user's template, for which no program is solved."""
    system = problem.stated.system
    failure = SynthesisError()
    for lift in _LIFTS:
        higher = own_units(problem.system)._replace(cost=1 / (1 + lift))
        lifted = rescaled(template, higher) if lift else template
        found = reference_solution(lifted, system.nu)
        controller = make_controller(problem.stated, lifted, contraction, found)
        report = check_facets(controller, index=False)
        if report.ok:
            return with_index(controller)
        failure = unverified(report, "Try a smaller region, or other facets.")
        if report.failures != ["descent"]:
            break
    raise failure
