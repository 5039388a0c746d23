"""What verification found."""

import equinox as eqx

from .._base import tolerances
from .._base.record import Record

NOT_IN_FLOAT32 = (
    "In float32, rounding may take a state at the domain's edge out of it; use float64 there."
)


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


def is_safe(report: Report) -> bool:
    """Whether the guarantees hold on the domain, which may still lack some promised states."""
    return set(report.failures) <= {"starts", "steps"}
