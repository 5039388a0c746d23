"""A target as a tube: the state is a point of the undisturbed plant plus one of the target.

The gain keeps the second in the target, so the first must keep the limits that this leaves.
That is the rigid tube of Mayne, Seron and Raković (2005).
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.arrays import Numeric, repeating
from .._base.record import assemble
from .._geometry.hull import support
from .._geometry.polytope import Polytope, provisional
from .._geometry.zonotope import Zonotope
from .costs import Cost, QuadraticCost, SingleEntries, gain_of, target_of
from .successors import distinct_cases, margins, worst_rows
from .system import System, limited, models_of


class Tube(NamedTuple):
    """centre + a zonotope of the generators + the hull of any corners, and u = gain x on it."""

    centre: Float[Numeric, " nx"]
    generators: Float[Numeric, "g nx"]
    corners: Float[Numeric, "t nx"]
    gain: Float[Numeric, "nu nx"]

    def support(self, rows: Float[np.ndarray, "m nx"]) -> Float[np.ndarray, " m"]:
        on_corners = support(self.corners, rows) if len(self.corners) else 0.0
        return rows @ self.centre + np.abs(rows @ self.generators.T).sum(1) + on_corners

    @property
    def extent(self) -> Float[np.ndarray, " nx"]:
        axes = np.eye(len(self.centre))
        return np.maximum(self.support(axes), self.support(-axes))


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


def tightened_limits(system: System, tube: Tube) -> dict[str, Polytope]:
    """Each polytope of limits, less what the tube uses up. It has no vertices yet."""
    found = {}
    for name, region, used in limited(system, np.eye(system.nx), tube.gain.T):
        if isinstance(region, Polytope):
            found[name] = provisional(region.H, region.h - tube.support(region.H @ used.T))
    return found


def tube_cost(cost: Any) -> QuadraticCost:
    """A bound on a `TargetCost` at any point of the tube around (x, u)."""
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
    transition, spread = zonotope.internal
    generators = tube.generators.T
    drifts = (models_of(centred).loops(tube.gain) - axes) @ tube.centre
    loops = distinct_cases(centred, disturbed=False).loops(tube.gain)
    transition = transition[repeating(len(transition), len(loops))]

    def disturbed(rows: np.ndarray) -> np.ndarray:
        return np.maximum(*(margins(centred, r) + drifts @ r.T for r in (rows, -rows))).max(0)

    overflow = (np.abs(transition).sum(2).max(0) + disturbed(spread) - 1).clip(0)
    unexplained = np.abs(loops @ generators - generators @ transition).sum(2).max(0)
    return np.abs(generators) @ overflow + unexplained + disturbed(axes - generators @ spread)
