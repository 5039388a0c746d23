"""Recheck a controller from its own numbers, in float64 on the host."""

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.messages import SynthesisError
from .._problem.equilibrium import listed
from .controller import Controller, Feedback, with_starts
from .form import check, hosted, indexed, miss
from .report import Report
from .tracking.tracker import Tracker


def verify(controller: Controller | Tracker) -> Report:
    """Recheck every condition at every vertex and extreme uncertainty, and the regions' tiling.

    It trusts no solver, and works in float64 whatever JAX's precision is. The domain must hold the
    design's `starts`. For a `Tracker` it also checks that every reference and load is covered, that
    it can step between any two references, and that the output arrives.
    """
    return check(hosted(controller), index=True)


def unverified(report: Report, remedy: str) -> SynthesisError:
    return SynthesisError(f"The controller failed verification: {report!r}. {remedy}")


def passing_report(feedback: Feedback, remedy: str) -> Report:
    report = check(feedback, index=False)
    if not report.ok:
        raise unverified(report, remedy)
    return report


def certified(controller: Controller, remedy: str) -> Controller:
    """The controller with its index, if it passes verification."""
    passing_report(controller, remedy)
    return indexed(controller)


def with_held_starts(controller: Controller, starts: Float[np.ndarray, "k nx"]) -> Controller:
    """A verified controller with these starts, if its domain holds them."""
    for number, start in enumerate(starts):
        if not miss(controller, start[None]) <= tolerances.VERIFICATION:
            raise SynthesisError(
                f"The domain that was found does not hold starts[{number}] = {listed(start)}. "
                "Move it inwards, or try another size."
            )
    return with_starts(controller, starts)
