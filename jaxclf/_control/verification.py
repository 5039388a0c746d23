"""Recheck a controller from its own numbers, in float64 on the host."""

from .._base.errors import SynthesisError
from .controller import Controller
from .form import check, indexed
from .hosting import host_controller
from .report import Report
from .tracking.tracker import Tracker
from .tracking.verification import check_tracker, host_tracker


def verify(controller: Controller | Tracker) -> Report:
    """Recheck every condition at every vertex and extreme uncertainty, and the regions' tiling.

    It trusts no solver, and works in float64 whatever JAX's precision is. For a `Tracker` it also
    checks that every reference and load is covered, and that the output arrives.
    """
    if isinstance(controller, Tracker):
        return check_tracker(host_tracker(controller))
    return check(host_controller(controller), index=True)


def unverified(report: Report, remedy: str) -> SynthesisError:
    return SynthesisError(f"The controller failed verification: {report!r}. {remedy}")


def passing_report(controller: Controller | Tracker, remedy: str) -> Report:
    is_tracker = isinstance(controller, Tracker)
    report = verify(controller) if is_tracker else check(controller, index=False)
    if not report.ok:
        raise unverified(report, remedy)
    return report


def certified(controller: Controller, remedy: str) -> Controller:
    """The controller with its index, if it passes verification."""
    passing_report(controller, remedy)
    return indexed(controller)
