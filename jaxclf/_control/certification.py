"""The way back: from a solution in the problem's units to a verified controller in the user's."""

from .._base.errors import SynthesisError
from .._problem.problem import Problem
from .._templates.solution import Solution, reference_solution, user_solution
from .._templates.template import Template
from .assembly import indexed, make_controller
from .controller import Controller
from .verification import Report, check


def passing_report(controller: Controller, remedy: str) -> Report:
    report = check(controller, index=False)
    if not report.ok:
        raise SynthesisError(f"The controller failed verification: {report!r}. {remedy}")
    return report


def certified(controller: Controller, remedy: str) -> Controller:
    """The controller with its index, if it passes verification."""
    passing_report(controller, remedy)
    return indexed(controller)


def stated_controller(
    problem: Problem, template: Template, contraction: float, solution: Solution, remedy: str
) -> Controller:
    """For the user's template, and a solution in the problem's units."""
    found = user_solution(solution, template, problem.units)
    return certified(make_controller(problem.stated, template, contraction, found), remedy)


def own_controller(problem: Problem, template: Template, contraction: float) -> Controller:
    """At the own point of the user's template, for which no program is solved."""
    found = reference_solution(template, problem.system.nu)
    controller = make_controller(problem.stated, template, contraction, found)
    return certified(controller, "Try a smaller region, or other facets.")
