"""The uncertainty as the points of a controller see it: some cases, and a tube.

Either every model is listed with every corner of the disturbance, or the disturbance is left to the
cost's target. The state is then a point of the undisturbed plant plus one of the target. The gain
keeps the second in the target, so the first must keep the limits that this leaves. That is the
rigid tube of Mayne, Seron and Raković (2005).
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.arrays import Numeric, largest, namespace
from .._base.record import assemble, replace
from .._geometry.halfspaces import Halfspaces
from .._geometry.hull import support
from .._geometry.polytope import Polytope, provisional, refreshed
from .._geometry.transforms import inner_polytope
from .._geometry.zonotope import Zonotope, nearest_transitions
from .costs import Cost, QuadraticCost, SingleEntries, gain_of, has_target, target_of
from .limits import polytopic
from .successors import distinct_models, margins, setpoint_drifts, worst_rows
from .system import Models, System, limit_rows, limited, models_of, with_models


class Tube(NamedTuple):
    """centre + a zonotope of the generators + the hull of any corners, and u = gain x on it."""

    centre: Float[Numeric, " nx"]
    generators: Float[Numeric, "g nx"]
    corners: Float[Numeric, "t nx"]
    gain: Float[Numeric, "nu nx"]

    def support(self, rows: Float[Numeric, "m nx"]) -> Float[Numeric, " m"]:
        xp = namespace(self, rows)
        reach = rows @ self.centre + xp.abs(rows @ self.generators.T).sum(1)
        if not len(self.corners):
            return reach
        return reach + (support(self.corners, rows) if xp is np else largest(rows @ self.corners.T))

    @property
    def extent(self) -> Float[np.ndarray, " nx"]:
        axes = np.eye(len(self.centre))
        return np.maximum(self.support(axes), self.support(-axes))


class Uncertainty(NamedTuple):
    """A point has one successor for each case, and the tube lies around each.

    All states and inputs here are measured from the set-point.
    """

    cases: Models
    tube: Tube

    def successors(
        self, x: Float[Numeric, "k nx"], u: Float[Numeric, "k nu"]
    ) -> Float[Numeric, "cases k nx"]:
        return self.cases.successors(x, u)

    def distinct(self) -> "Uncertainty":
        """With each case once. Only the host can tell."""
        return self._replace(cases=self.cases.distinct())


def successors_of(
    system: System, uncertainty: Uncertainty, x: Numeric, u: Numeric
) -> Float[Numeric, "cases nx"]:
    """Those of one state and input, all in the user's coordinates."""
    errors = (x - system.setpoint)[None], (u - system.setpoint_input)[None]
    return system.setpoint + uncertainty.successors(*errors)[:, 0]


def zonotope_of(cost: Cost) -> Zonotope | None:
    target = getattr(cost, "target", None)
    return target if isinstance(target, Zonotope) else None


def no_tube(system: System) -> Tube:
    """Only the set-point."""
    none = np.zeros((0, system.nx))
    return Tube(np.zeros(system.nx), none, none, np.zeros((system.nu, system.nx)))


def tube_of(system: System, cost: Cost) -> Tube:
    none = np.zeros((0, system.nx))
    if (zonotope := zonotope_of(cost)) is not None:
        return Tube(zonotope.center, zonotope.generators, none, gain_of(cost))
    if (target := target_of(cost)) is not None:
        return Tube(np.zeros(system.nx), none, target.vertices, gain_of(cost))
    return no_tube(system)


def has_few_corners(system: System) -> bool:
    """Whether the disturbance's corners are known, and few enough to list."""
    noise = system.disturbance
    corners = noise.internal.vertices if isinstance(noise, Polytope) else None
    return noise is None or (corners is not None and len(corners) <= tolerances.MAX_CORNERS)


def corners_of(system: System) -> Float[Numeric, "corners nx"]:
    """Those of the disturbance, or of a polytope inside a curved one."""
    noise = system.disturbance
    return np.zeros((1, system.nx)) if noise is None else inner_polytope(noise).vertices


def listed_uncertainty(system: System, corners: Numeric = None) -> Uncertainty:
    """Every model with every corner of the disturbance."""
    corners = corners_of(system) if corners is None else corners
    A, B, _ = (part.repeat(len(corners), axis=0) for part in models_of(system))
    w = (setpoint_drifts(system)[:, None] + corners).reshape(-1, system.nx)
    return Uncertainty(Models(A, B, w), no_tube(system))


def tube_uncertainty(system: System, cost: Cost) -> Uncertainty:
    """The models alone. The target takes up the disturbance, and each one's drift from rest."""
    models = models_of(system)
    no_drift = namespace(models).zeros_like(models.w)
    return Uncertainty(models._replace(w=no_drift), tube_of(system, cost))


def within_tube(system: System, uncertainty: Uncertainty) -> System:
    """The plant of the points: these cases, no disturbance, and the limits that the tube leaves."""
    cases, tube = uncertainty
    plain = replace(system, disturbance=None)
    if tube.extent.any():
        plain = polytopic(plain)
        limits = tightened_limits(plain, tube)
        plain = replace(plain, **{name: refreshed(region) for name, region in limits.items()})
    if cases.size == 1:
        return replace(plain, A=cases.A[0], B=cases.B[0], internal=None)
    # A system's w comes on top of each model's drift from the set-point, so it cancels that.
    drifts = setpoint_drifts(with_models(plain, cases))
    return with_models(plain, cases._replace(w=-drifts))


def tightened_limits(system: System, tube: Tube) -> dict[str, Polytope]:
    """Each polytope of limits, less what the tube uses up. It has no vertices yet."""
    found = {}
    for name, region, used in limited(system, np.eye(system.nx), tube.gain.T):
        if isinstance(region, Polytope):
            found[name] = provisional(region.H, region.h - tube.support(region.H @ used.T))
    return found


def room_at(system: System, tube: Tube, rest: Float[Numeric, " nx+nu"]) -> Halfspaces:
    """The limits on (x, u) less `rest`, and less what the tube uses up."""
    rows, bounds = limit_rows(system)
    used = tube.support(rows[:, : system.nx] + rows[:, system.nx :] @ tube.gain)
    return Halfspaces(rows, bounds - rows @ rest - used)


def tube_cost(cost: Any) -> Cost:
    """A bound on the cost at any point of the tube around (x, u). With no tube, the cost itself."""
    if not has_target(cost):
        return cost
    gain = gain_of(cost)
    crossed = -gain.T @ cost.R
    return assemble(
        QuadraticCost, Q=cost.Q - crossed @ gain, R=cost.R, N=crossed, internal=SingleEntries()
    )


def escape_from_tube(centred: System, cost: Cost) -> Float[np.ndarray, " nx"]:
    """A box such that the target's successors lie in the target plus that box."""
    tube = tube_of(centred, cost)
    zonotope = zonotope_of(cost)
    target = target_of(cost)
    axes = np.eye(centred.nx)
    if zonotope is None and target is None:
        return np.maximum(margins(centred, axes), margins(centred, -axes)).max(0)
    if zonotope is None and target is not None:
        beyond = worst_rows(centred, target.H, tube.corners, tube.corners @ tube.gain.T) - target.h
        beyond = beyond.max(0).clip(0)
        depths = target.h - target.H @ tube.corners.mean(0)
        flat = depths <= tolerances.FLAT * np.abs(tube.corners).max()
        growth = (beyond[~flat] / depths[~flat]).max(initial=0.0)
        return growth * np.ptp(tube.corners, axis=0) + beyond[flat] @ np.abs(target.H[flat])
    assert zonotope is not None
    spread = zonotope.internal.spread
    generators = tube.generators.T
    drifts = (models_of(centred).loops(tube.gain) - axes) @ tube.centre
    loops = distinct_models(centred).loops(tube.gain)
    transition = nearest_transitions(zonotope, loops)

    def disturbed(rows: np.ndarray) -> np.ndarray:
        return np.maximum(*(margins(centred, r) + drifts @ r.T for r in (rows, -rows))).max(0)

    overflow = (np.abs(transition).sum(2).max(0) + disturbed(spread) - 1).clip(0)
    unexplained = np.abs(loops @ generators - generators @ transition).sum(2).max(0)
    return np.abs(generators) @ overflow + unexplained + disturbed(axes - generators @ spread)
