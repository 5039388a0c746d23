"""Tight robust invariant sets of a linear feedback, with a bounded number of vertices."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arguments import as_matrix
from .._base.errors import SynthesisError
from .._geometry import tolerances
from .._geometry.approximation import extent, spread_directions
from .._geometry.convex_set import on_host
from .._geometry.hull import GeometryError, round_frame, support
from .._geometry.polytope import Polytope, from_bounded
from .._geometry.transforms import polytope_in_units
from .._problem.costs import Cost, QuadraticCost, ZeroCost
from .._problem.limits import natural_sizes
from .._problem.polytopic import feedback_limits, polytopic, rests_inside_limits
from .._problem.scaling import Scaled, centred, checked_system, snapped, tight_problem
from .._problem.system import System, limited
from .._problem.uncertainty import is_additive, margins
from .._problem.weights import joint_weight
from .gains import lqr_gain, require_stabilisable, robust_gain, spectral_radius

# A target's vertices all become vertices of M, so their number counts against the facet budget.
_WANTED_VERTICES = {1: 2, 2: 16, 3: 110}
# A target is sought within this many times what the disturbance adds in a step.
_WINDOW = 1e5
_INFLATIONS = (1.005, 1.02, 1.05, 1.1, 1.2, 1.35, 1.6, 2.0, 3.0, 5.0)


def _reachable_points(system: System, loops: np.ndarray) -> Float[np.ndarray, "p nx"] | None:
    """Extreme points that the disturbance can reach from the origin; None if they run away."""
    nx = system.nx
    noise = np.zeros((1, nx)) if system.disturbance is None else system.disturbance.vertices  # pyright: ignore[reportAttributeAccessIssue]
    even = spread_directions(nx, 64 if nx == 2 else 300)
    points = np.zeros((1, nx))
    size = 0.0
    for _ in range(3000):
        moved = (points @ loops.mT + system._ws[:, None]).reshape(-1, nx)
        frame = round_frame(np.r_[moved, noise, points[:1] * 0])
        directions = even @ np.r_[frame.inverse, frame.flat]
        points = moved[(directions @ moved.T).argmax(1)] + noise[(directions @ noise.T).argmax(1)]
        previous = size
        size = np.linalg.norm(points, axis=1).mean()
        if size > 1e3:
            return None
        if abs(size - previous) <= 1e-6 * size:
            break
    return np.r_[points, np.zeros((1, nx))]


def _largest_invariant(
    system: System, loops: np.ndarray, H: np.ndarray, h: np.ndarray, padding: float, cap: int
) -> Polytope | None:
    """The largest invariant set in {H x <= h}, for a disturbance widened by `padding`."""
    for _ in range(500):
        if h.min() <= 0:
            return None
        region = from_bounded(H, h)
        if len(region.vertices) > cap:
            return None
        rows = (region.H @ loops).reshape(-1, system.nx)
        bounds = (region.h - margins(system, region.H) - padding).ravel()
        excess = support(region.vertices, rows) - bounds
        if excess.max() <= padding / 2:
            return region
        # The deepest cuts first: they make many of the others redundant.
        cuts = excess > max(padding / 2, excess.max() / 2)
        H = np.r_[region.H, rows[cuts]]
        h = np.r_[region.h, bounds[cuts]]
    return None


def _tightened(system: System, loops: np.ndarray, region: Polytope, padding: float) -> Polytope:
    """Pull each facet in to the set's image. Every step keeps the set invariant."""
    H = region.H
    h = region.h
    limit = max(len(region.vertices), _WANTED_VERTICES.get(system.nx, 0))
    for _ in range(100):
        images = np.array([support(region.vertices, H @ loop) for loop in loops])
        previous = h
        h = np.minimum(h, (images + margins(system, H)).max(0).clip(0) + padding)
        tighter = from_bounded(H, h)
        if len(tighter.vertices) > limit:
            break
        region = tighter
        if (1 - h / previous).max() < 1e-4:
            break
    return region


def _invariant_target(system: System, gain: np.ndarray) -> Polytope | None:
    """An invariant set for a scaled system, or None if the gain does not stabilise every model."""
    nx = system.nx
    plain = polytopic(system)
    loops = system._As + system._Bs @ gain
    if max(map(spectral_radius, [*loops, *(loops[:, None] @ loops).reshape(-1, nx, nx)])) >= 1:
        return None
    if not is_additive(system):
        return Polytope.from_vertices(np.zeros((1, nx)))
    points = _reachable_points(plain, loops)
    if points is None:
        return None
    # A little thickness keeps the set solid where the disturbance does not reach.
    thickness = 2e-3 * np.abs(points).max(0).clip(1e-2 * np.abs(points).max())
    points = (points[:, None] + np.r_[np.diag(thickness), -np.diag(thickness)]).reshape(-1, nx)
    padding = 0.1 * thickness.min() * (1 - max(map(spectral_radius, loops)))
    axes = np.r_[np.eye(nx), -np.eye(nx)]
    limits, room = feedback_limits(plain, gain)
    fits = (support(points, limits) < room).all()
    outlines = [axes]
    if nx == 2:
        outlines.insert(0, np.r_[axes, spread_directions(2, 8) @ round_frame(points).inverse])
    wanted = _WANTED_VERTICES.get(nx, 200)
    fewest = None
    for inflation in _INFLATIONS:
        for H in outlines:
            h = inflation * support(points, H)
            if fits:
                # Stay within the limits, and leave the controller some room there.
                H = np.r_[H, limits]
                h = np.r_[h, 0.9 * room + 0.1 * support(points, limits)]
            try:
                region = _largest_invariant(plain, loops, H, h, padding, 20 * wanted)
                region = region and _tightened(plain, loops, region, padding)
            except GeometryError:
                continue
            if region is not None and len(region.vertices) <= wanted:
                return region
            if region is not None and (not fewest or len(region.vertices) < len(fewest.vertices)):
                fewest = region
        if nx == 2 and fewest is not None and inflation >= 1.2:
            break
    return fewest


def _fits(system: System, gain: np.ndarray, target: Polytope) -> bool:
    return _keeps_limits(system, gain, target.vertices, tolerances.INCIDENCE)


def _keeps_limits(system: System, gain: np.ndarray, x: np.ndarray, tolerance: float) -> bool:
    pairs = limited(system, x, x @ gain.T).values()
    return all(on_host(region.excess, points).max() <= tolerance for region, points in pairs)


def target_problem(system: System, cost: Cost) -> Scaled:
    """The problem in a window that is wide beside any target, whatever the limits are."""
    plain = centred(checked_system(system))
    pushes = np.abs(plain._ws).max(0)
    if plain.disturbance is not None:
        pushes = pushes + extent(plain.disturbance)
    sizes = natural_sizes(plain, pushes)[: plain.nx]
    return tight_problem(system, cost, _WINDOW * np.array([-sizes, sizes]))


def robust_invariant_target(system: System, gain: Any) -> Polytope:
    """A small polytope that u = gain x keeps invariant, whatever the uncertainty.

    It is close to the minimal such set, but has a bounded number of vertices. Like x here, it
    is measured from the set-point. Without an additive disturbance it is that point.
    Raises `SynthesisError` if none fits the constraints.
    """
    scaled, _, units = target_problem(system, ZeroCost())
    gain = as_matrix(gain, "gain", (system.nu, system.nx)) * units.state / units.input[:, None]
    target = _invariant_target(scaled, gain)
    if target is None:
        raise SynthesisError(
            "gain does not stabilise every model with u = gain x (mind the sign), or too weakly. "
            "TargetCost.for_system finds one that does."
        )
    if not _fits(scaled, gain, target):
        raise SynthesisError(
            "Under gain, the disturbance drives the state or the input beyond its limits. Reduce "
            "the disturbance, widen the limits, or let TargetCost.for_system choose the gain."
        )
    return polytope_in_units(target, 1 / units.state)


def candidate_gains(system: System, weight: np.ndarray) -> Iterator[np.ndarray]:
    """Gains for a scaled system: LQR's, then robust ones, then LQR's with other weights."""
    yield lqr_gain(system.A, system.B, weight)
    for rate in (0.8, 0.9, 0.95, 0.99, 0.999) if len(system._As) > 1 else ():
        if (gain := robust_gain(system, rate)) is not None:
            yield gain
    for effort in (1.0, 10.0, 0.1, 100.0, 1e-3, 1e4):
        diagonal = np.repeat([1.0, effort], [system.nx, system.nu])
        yield lqr_gain(system.A, system.B, np.diag(diagonal))


def gain_and_target(system: System, weights: QuadraticCost) -> tuple[np.ndarray, Polytope]:
    system = checked_system(system)
    scaled, cost, units = target_problem(system, weights._fitted(system.nx, system.nu))
    scaled, cost = snapped((scaled, cost))
    assert isinstance(cost, QuadraticCost)
    require_stabilisable(scaled)
    plain = polytopic(scaled)
    stabilised = False
    for gain in candidate_gains(scaled, joint_weight(cost)):
        loops = scaled._As + scaled._Bs @ gain
        if max(map(spectral_radius, loops)) >= 1:
            continue
        stabilised = True
        # Most gains that do not fit show it before any set is built.
        points = _reachable_points(plain, loops)
        if points is None or not _keeps_limits(plain, gain, points, 0.0):
            continue
        target = _invariant_target(scaled, gain)
        if target is not None and _fits(scaled, gain, target):
            return gain * units.input[:, None] / units.state, polytope_in_units(
                target, 1 / units.state
            )
    if not stabilised:
        raise SynthesisError("No linear gain was found that stabilises all models; narrow models.")
    if not rests_inside_limits(system):
        raise SynthesisError(
            "The set-point is on a limit, so a linear gain breaks that limit under the "
            "disturbance, and a target needs one. Move setpoint or setpoint_input inside the "
            "limits, or use ZeroCost()."
        )
    raise SynthesisError(
        "The disturbance is too large for the input: no gain was found that holds the state in "
        "state_set with inputs in input_set. Reduce the disturbance or the spread of models, or "
        "widen the limits."
    )
