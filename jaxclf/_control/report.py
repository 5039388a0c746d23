"""What verification found, and the limits' part of it, which all forms share."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.record import Record
from .._geometry.convex_set import on_host
from .._geometry.hull import support
from .._geometry.polytope import Polytope
from .._problem.system import limited
from .._problem.uncertainty import Tube
from .controller import Controller

NOT_IN_FLOAT32 = (
    "In float32, rounding may take a state at the domain's edge out of it; use float64 there."
)

# The quantile that gives a typical point. No single point can raise it beyond another.
_TYPICAL = 0.75


class Report(Record):
    """The result of `verify`.

    Attributes:
        residuals: each condition's worst breach, relative to the size of its set or of M.
        tolerance: the largest that passes.
        caveats: what is not proven although the conditions hold, such as safety in float32.
    """

    residuals: dict[str, float]
    tolerance: float = eqx.field(static=True, default=tolerances.VERIFICATION)
    caveats: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def failures(self) -> list[str]:
        """The conditions that do not hold."""
        return [name for name, value in self.residuals.items() if not value <= self.tolerance]

    @property
    def ok(self) -> bool:
        """Whether every condition holds."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        shown = self.failures or [max(self.residuals, key=self.residuals.__getitem__)]
        worst = ", ".join(f"{name} {self.residuals[name]:.2g}" for name in shown)
        caveats = f", caveats: {len(self.caveats)}" if self.caveats else ""
        return f"Report(ok={self.ok}, worst: {worst}{caveats})"


def report_of(breaches: dict[str, Any], caveats: Iterable[str] = ()) -> Report:
    """A condition that holds with room to spare has the residual 0."""
    residuals = {name: float(np.maximum(value, 0.0)) for name, value in breaches.items()}
    return Report(residuals, caveats=tuple(caveats))


def is_safe(report: Report) -> bool:
    """Whether the guarantees hold on the domain, which may still lack some promised states."""
    return set(report.failures) <= {"starts", "steps"}


def _typical(points: np.ndarray, rest: np.ndarray) -> np.ndarray:
    distances = np.quantile(np.abs(points - rest), _TYPICAL, axis=0, method="lower")
    return np.maximum(distances, tolerances.LEAST_ROW_SIZE * np.abs(rest))


def _row_sizes(region: Polytope, typical: np.ndarray, rest: np.ndarray) -> Float[np.ndarray, " m"]:
    """A bound of 1e9 on the other side must not make a limit count as large.

    So a row's size is at most its distance from the set-point, or from a typical point.
    """
    sizes = np.maximum(region.h - region.H @ rest, np.abs(region.H) @ typical)
    return np.where(sizes > 0, np.minimum(sizes, region.internal.sizes), region.internal.sizes)


def limit_breaches(controller: Controller, tube: Tube) -> dict[str, float]:
    """For each set, the worst at any point plus a state of the tube, relative to the set's size."""
    system = controller.system
    x, u = controller.vertices[:, :-1], controller.vertex_inputs
    typical_x = _typical(x, system.setpoint)
    # An input that is hardly used still has a size: the one that moves a state that far.
    floor = tolerances.ROUNDING * (typical_x.max() or 1.0)
    effects = (np.abs(system.B) / typical_x.clip(floor)[:, None]).max(0)
    moving = np.divide(1, effects, out=np.zeros(system.nu), where=effects > 0)
    typical_u = np.maximum(_typical(u, system.setpoint_input), moving)
    of_points = limited(system, x, u)
    of_tube = limited(system, np.eye(system.nx), tube.gain.T)
    at_rest = limited(system, system.setpoint, system.setpoint_input)
    found = {}
    of_sizes = limited(system, typical_x, typical_u)
    every = zip(of_points, of_tube, at_rest, of_sizes, strict=True)
    for (name, region, points), image, rest, typical in every:
        if isinstance(region, Polytope):
            reached = support(points, region.H) + tube.support(region.H @ image.points.T)
            sizes = _row_sizes(region, typical.points, rest.points)
            excess = ((reached - region.h) / sizes).max(initial=0.0)
        else:
            shifts = (tube.corners if len(tube.corners) else tube.centre[None]) @ image.points
            excess = np.max([on_host(region.excess, points + shift).max() for shift in shifts])
            excess = np.inf if len(tube.generators) else excess
        found[name.replace("_set", " limits")] = excess
    return found
