"""Recheck a controller from its own numbers, in float64 on the host."""

import equinox as eqx
import numpy as np

from .._base.record import Record
from .._geometry import tolerances
from .conditions import vertex_conditions
from .controller import Controller, host_controller
from .tiling import table_error, tiling_error


class Report(Record):
    """The result of `verify`.

    Attributes:
        residuals: each condition's worst breach, relative to the size of its set or of M.
        tolerance: the largest that passes.
    """

    residuals: dict[str, float]
    tolerance: float = eqx.field(static=True, default=tolerances.VERIFICATION)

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
        return f"Report(ok={self.ok}, worst: {worst})"


def _is_well_formed(controller: Controller) -> bool:
    F = controller.template.F
    z = controller.z
    walls = controller.template.walls
    numbers = F, z, controller.vertices, controller.vertex_inputs
    return bool(
        controller.ok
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
    residuals = vertex_conditions(controller)
    residuals |= {"tiling": tiling_error(controller), "tables": table_error(controller, index)}
    return Report({name: float(np.maximum(value, 0.0)) for name, value in residuals.items()})


def verify(controller: Controller) -> Report:
    """Recheck every condition at every vertex and extreme uncertainty, and the regions' tiling.

    It trusts no solver, and works in float64 whatever JAX's precision is.
    """
    return check(host_controller(controller), index=True)
