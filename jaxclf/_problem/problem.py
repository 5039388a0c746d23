"""A system and a cost are checked, centred, scaled and made polytopic here, once."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.arguments import require_type
from .._base.messages import SynthesisError
from .._base.record import require_concrete, to_host
from .._geometry.transforms import box_around, with_fresh_polytopes
from .costs import Cost, ZeroCost, cost_values, fitted_cost, scaled_cost, target_of, terminal_set
from .equilibrium import listed
from .limits import PolytopicSystem, natural_sizes, polytopic, with_tight_limits
from .successors import is_additive, worst_rows
from .system import Steered, System, inconsistency, limit_excesses, limited, models_of
from .uncertainty import escape_from_tube, tightened_limits, tube_of, zonotope_of
from .units import Units, centred_system, input_sizes, scaled_system, snapped

_REMEDY = "TargetCost.for_system(system, Q, R) finds a gain and a target that fit."


class Statement(NamedTuple):
    system: System
    cost: Cost


def checked_system(system: System) -> System:
    require_type(system, "system", System, "build one with jaxclf.System(A, B, ...)")
    require_concrete(system, "system")
    system = with_fresh_polytopes(to_host(system))
    if (fault := inconsistency(system)) is not None:
        raise ValueError(f"{fault}; build a new System.")
    return system


def checked_cost(cost: Cost, system: System) -> Cost:
    require_type(cost, "cost", Cost, "use jaxclf.QuadraticCost(Q, R), for example")
    return fitted_cost(with_fresh_polytopes(to_host(cost)), system.nx, system.nu)


def checked_statement(system: System, cost: Cost) -> Statement:
    """The system and the cost on the host, once they are known to belong together."""
    system = checked_system(system)
    cost = checked_cost(cost, system)
    if zonotope_of(cost) is not None:
        _check_zonotope(centred_system(system), cost)
    elif target_of(cost) is not None:
        _check_target(centred_system(system), cost)
    elif is_additive(system) and not isinstance(cost, ZeroCost):
        raise _never_rests(system, cost)
    return Statement(system, cost)


def _never_rests(system: System, cost: Cost) -> ValueError:
    w = models_of(system).w
    cause = "an additive disturbance"
    remedy = "Use TargetCost.for_system(system, Q, R)"
    if system.disturbance is None and not w.any():
        cause = "models that do not all have setpoint as an equilibrium"
    elif system.disturbance is None and (w == w[0]).all():
        cause = "the constant w of models"
        remedy = f"Pass it as System(..., offset={listed(w[0])}), and leave it out of models"
    return ValueError(
        f"cost is a {type(cost).__name__}, which sums to infinity under {cause}, as the state "
        f"never rests at the set-point. {remedy}."
    )


def _check_target(centred: System, cost: Cost) -> None:
    target = target_of(cost)
    assert target is not None
    x, u = terminal_set(centred, cost)
    if target.excess(np.zeros(centred.nx)) > tolerances.VERIFICATION:
        raise ValueError(
            f"The cost's target does not contain the origin; it is measured from the set-point. "
            f"{_REMEDY}"
        )
    faults = {
        "state_set": "is not inside state_set",
        "input_set": "needs inputs outside input_set under its gain",
        "joint_set": "leaves joint_set under its gain",
    }
    breaches = {faults[name]: excess for name, excess in limit_excesses(centred, x, u).items()}
    escape = worst_rows(centred, target.H, x, u) - target.h
    breaches["is not robustly invariant under u = gain x"] = escape / target.internal.sizes
    for fault, excess in breaches.items():
        if excess.max() > tolerances.VERIFICATION:
            raise SynthesisError(f"The cost's target {fault} (by {excess.max():.2g}). {_REMEDY}")


def _check_zonotope(centred: System, cost: Cost) -> None:
    tube = tube_of(centred, cost)
    tightened = tightened_limits(centred, tube)
    for name, region, _ in limited(centred, tube.centre, tube.gain @ tube.centre):
        if name not in tightened:
            raise ValueError(
                f"{name} is a {type(region).__name__}, but with a zonotope as the cost's target "
                "the limits must be polytopes; give a Polytope inside it."
            )
        if (tightened[name].h < 0).any():
            raise SynthesisError(f"The cost's target leaves {name} under its gain. {_REMEDY}")
    escape = escape_from_tube(centred, cost)
    sizes = tube.extent + tolerances.INCIDENCE * tube.extent.max()
    if not (escape <= tolerances.VERIFICATION * sizes).all():
        raise SynthesisError(
            f"The cost's target is not robustly invariant under u = gain x. {_REMEDY}"
        )


def lacks_facets(stated: Statement) -> str | None:
    """Why M's facets cannot be listed for this problem, if so."""
    if stated.system.nx > tolerances.MAX_FACET_STATES:
        return (
            f"system has {stated.system.nx} states, and facets can be listed for up to "
            f"{tolerances.MAX_FACET_STATES}"
        )
    if zonotope_of(stated.cost) is not None:
        return "The cost's target is a zonotope, whose facets are too many to list"
    return None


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
    def terminal(self) -> Steered:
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
    sizes = natural_sizes(centred_system(stated.system))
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
