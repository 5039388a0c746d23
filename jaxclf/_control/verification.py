"""Recheck a controller from its own numbers, in float64 on the host."""

import equinox as eqx
import numpy as np

from .._base.record import Record
from .._geometry import tolerances
from .._problem.system import inconsistency
from .conditions import Certificate
from .controller import Controller
from .hosting import host_controller
from .rounding import missing_clearance
from .tiling import check_tiling, table_error

NOT_IN_FLOAT32 = (
    "In float32, rounding may take a state at the domain's edge out of it; use float64 there."
)
# What a controller that was saved under the first rule may lack.
_WEAKER = {
    "clearance": "It was saved under format version 1's rule, and has no clearance: rounding may "
    "take a state at the domain's edge out of it. Design it again.",
    "descent": "It was saved under format version 1's rule: its descent holds to a share of M's "
    "largest value, and not of M at each state. Design it again.",
}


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


def _is_well_formed(controller: Controller) -> bool:
    F = controller.template.F
    z = controller.z
    walls = controller.template.walls
    numbers = F, z, controller.vertices, controller.vertex_inputs
    return bool(
        controller.ok
        and inconsistency(controller.system) is None
        and all(np.isfinite(array).all() for array in numbers)
        and 0 <= controller.contraction <= 1
        and (F[:walls, -1] == 0).all()
        and (F[walls:, -1] < 0).all()
        and (z[:walls] > F[:walls, :-1] @ controller.internal.centre).all()
        and (controller.template.internal.regions >= walls).all()
    )


def check(controller: Controller, index: bool) -> Report:
    if not _is_well_formed(controller):
        return Report({"well formed": np.inf})
    certificate = Certificate(controller)
    tiling = check_tiling(controller)
    residuals = {
        "configuration": certificate.configuration(),
        **certificate.limits(),
        "contraction": certificate.contraction(),
        "clearance": missing_clearance(certificate, tiling.gap, np.float64),
        "descent": certificate.descent(),
        "zero minimum": certificate.zero_minimum(),
        "tiling": tiling.error,
        "tables": table_error(controller, index),
    }
    caveats = []
    if controller.internal.first_rule:
        caveats += [
            text for name, text in _WEAKER.items() if residuals[name] > tolerances.VERIFICATION
        ]
        residuals["descent"] = certificate.descent_beside_top()
        del residuals["clearance"]
    if missing_clearance(certificate, tiling.gap, np.float32) > 0:
        caveats.append(NOT_IN_FLOAT32)
    residuals = {name: float(np.maximum(value, 0.0)) for name, value in residuals.items()}
    return Report(residuals, caveats=tuple(caveats))


def verify(controller: Controller) -> Report:
    """Recheck every condition at every vertex and extreme uncertainty, and the regions' tiling.

    It trusts no solver, and works in float64 whatever JAX's precision is.
    """
    return check(host_controller(controller), index=True)
