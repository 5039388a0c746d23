"""The door: a system and a cost are checked, centred, scaled and made polytopic here, once."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._geometry.approximation import box_around
from .cost_operations import cost_values, scaled_cost
from .costs import Cost
from .limits import natural_sizes, with_tight_limits
from .polytopic import PolytopicSystem, polytopic
from .scaling import input_sizes, own_units, scaled_system, snapped
from .statement import Statement, checked_statement, lacks_facets
from .system import System
from .terminal import TerminalSet, terminal_set
from .units import Units


class Problem(NamedTuple):
    """A plant and a cost measured from the set-point, in units in which things have size about 1.

    Attributes:
        stated: both as the user gave them, for the controller that is returned.
        units: the problem's units in the user's.
        polytopic: `system` with polytopes inside its limits and around its disturbance.
    """

    stated: Statement
    units: Units
    system: System
    polytopic: PolytopicSystem
    cost: Cost

    @property
    def terminal(self) -> TerminalSet:
        return terminal_set(self.system, self.cost)

    def zoomed(self, size: Float[np.ndarray, " nx"], value: float | None = None) -> "Problem":
        """The problem in which states of this size, and an M of this value, have size 1."""
        finer = _units_for(self.system, self.cost, size, value)
        system = scaled_system(self.system, finer)
        plain: Any = system
        if self.polytopic is not self.system:
            plain = scaled_system(self.polytopic, finer)
        cost = scaled_cost(self.cost, finer)
        return Problem(self.stated, self.units.times(finer), system, plain, cost)

    def zoomed_to(self, vertices: Float[np.ndarray, "v n"]) -> "Problem":
        """The problem in which these points (x, M), in the user's units, have size 1."""
        size = np.abs(self.units.inner_states(vertices[:, :-1])).max(0)
        return self.zoomed(size, np.ptp(vertices[:, -1]) / self.units.cost)

    def bounded(self, window: Float[np.ndarray, "2 nx"] | None = None) -> "Problem":
        """The problem with bounded limits, cut to a box of states if given, in their units."""
        system = with_tight_limits(self.system, window)
        plain: Any = system
        if self.polytopic is not self.system:
            plain = with_tight_limits(self.polytopic, window)
        size = np.abs(box_around(system.state_set)).max(0)
        if not size.all():
            raise ValueError(f"state_set has no width in x[{size.argmin()}]; drop that state.")
        return self._replace(system=system, polytopic=plain).zoomed(size)


def _units_for(
    system: System, cost: Cost, size: Float[np.ndarray, " nx"], value: float | None
) -> Units:
    inputs = input_sizes(system, size)
    if not value:
        axes = np.diag(np.r_[size, inputs])
        x, u = np.split(np.r_[axes, -axes], [system.nx], axis=1)
        value = cost_values(cost, x, u).max()
    return Units(size, inputs, np.float64(value or 1.0), system.setpoint, system.setpoint_input)


def posed(stated: Statement) -> Problem:
    """The problem of a checked statement, in the units that its limits and dynamics suggest."""
    sizes = natural_sizes(scaled_system(stated.system, own_units(stated.system)))
    units = _units_for(stated.system, stated.cost, sizes[: stated.system.nx], None)
    system = snapped(scaled_system(stated.system, units))
    cost = snapped(scaled_cost(stated.cost, units))
    return Problem(stated, units, system, polytopic(system), cost)


def with_facets(stated: Statement) -> Problem:
    if (reason := lacks_facets(stated)) is not None:
        raise ValueError(f"{reason}. Use the vertex form, design(system, cost, points=N).")
    return posed(stated)


def admit(system: System, cost: Cost) -> Problem:
    """For work with facets."""
    return with_facets(checked_statement(system, cost))
