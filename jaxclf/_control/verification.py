"""Recheck a controller from its own numbers, in float64 on the host."""

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.messages import SynthesisError
from .._problem.equilibrium import listed
from .._reductions.observer import Observer
from .controller import Controller, Feedback, with_starts
from .form import check, hosted, miss
from .observer_check import check_observer, require_observer
from .report import Report
from .tracking.tracker import Tracker


def verify(controller: Controller | Tracker | Observer, observer: Observer | None = None) -> Report:
    """Recheck every condition at every vertex and extreme uncertainty, and the regions' tiling.

    It trusts no solver, and works in float64 whatever JAX's precision is. The domain must hold the
    design's `starts`. For a `Tracker` it also checks that every reference and load is covered, that
    it can step between any two references, and that the output arrives.

    For an `Observer` it checks the error's bounds: the corrections stay in the disturbance of
    `observer.system`, whose limits leave room for the error. With a controller and its `observer`,
    it checks both, and that they fit together.
    """
    feedback = hosted(controller)
    report = check(feedback, index=True)
    if observer is None:
        return report
    require_observer(observer)
    residuals = report.residuals | check_observer(observer, feedback.system).residuals
    return Report(residuals, caveats=report.caveats)


def unverified(report: Report, remedy: str) -> SynthesisError:
    return SynthesisError(f"The controller failed verification: {report!r}. {remedy}")


def passing_report(feedback: Feedback, remedy: str) -> Report:
    report = check(feedback, index=False)
    if not report.ok:
        raise unverified(report, remedy)
    return report


def with_held_starts(controller: Controller, starts: Float[np.ndarray, "k nx"]) -> Controller:
    """A verified controller with these starts, if its domain holds them."""
    for number, start in enumerate(starts):
        if not miss(controller, start[None]) <= tolerances.VERIFICATION:
            raise SynthesisError(
                f"The domain that was found does not hold starts[{number}] = {listed(start)}. "
                "Move it inwards, or try another size."
            )
    return with_starts(controller, starts)
