"""The way back: from a solution in the problem's units to a verified controller in the user's."""

from .._base.errors import SynthesisError
from .._problem.problem import Problem
from .._problem.scaling import own_units
from .._templates.solution import Solution, reference_solution, user_solution
from .._templates.template import Template, rescaled
from .assembly import indexed, make_controller
from .controller import Controller
from .verification import Report, check

# M raised by one of these shares falls by that share of L more, which covers a hull's rounding.
_LIFTS = (0.0, 1e-4, 1e-2)


def _unverified(report: Report, remedy: str) -> SynthesisError:
    return SynthesisError(f"The controller failed verification: {report!r}. {remedy}")


def passing_report(controller: Controller, remedy: str) -> Report:
    report = check(controller, index=False)
    if not report.ok:
        raise _unverified(report, remedy)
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
    system = problem.stated.system
    failure = SynthesisError()
    for lift in _LIFTS:
        higher = own_units(problem.system)._replace(cost=1 / (1 + lift))
        lifted = rescaled(template, higher) if lift else template
        found = reference_solution(lifted, system.nu)
        controller = make_controller(problem.stated, lifted, contraction, found)
        report = check(controller, index=False)
        if report.ok:
            return indexed(controller)
        failure = _unverified(report, "Try a smaller region, or other facets.")
        if report.failures != ["descent"]:
            break
    raise failure
