"""Finite limits for states and inputs whose own bounds are infinite, or as good as that."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag, schur

from .._base.record import replace
from .._geometry.approximation import extent, outer_polytope
from .._geometry.convex_set import ConvexSet
from .._geometry.enumeration import axis_scales, minimize_linear, unit_rows
from .._geometry.polytope import Polytope
from .system import System
from .uncertainty import mean_model


def _is_bounded(region: ConvexSet) -> bool:
    return not isinstance(region, Polytope) or region.is_bounded


def _guess_units(step: np.ndarray, states: Polytope, inputs: Polytope) -> np.ndarray:
    """Sizes of (x, u): the bounds where there are some, passed on through the dynamics."""
    sizes = np.r_[axis_scales(states.H, states.h), axis_scales(inputs.H, inputs.h)]
    nx = len(step)
    for _ in range(len(sizes)):
        for k in np.flatnonzero(np.isnan(sizes)):
            known = ~np.isnan(sizes)
            driven = known[:nx] & (step[:, k] != 0)
            if driven.any():
                sizes[k] = (sizes[:nx][driven] / np.abs(step[driven, k])).min()
            elif k < nx and step[k, known].any():
                sizes[k] = np.abs(step[k, known]) @ sizes[known]
    return np.nan_to_num(sizes, nan=1.0)


def _unstable_rows(
    A: np.ndarray, B: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on the growing modes, beyond which inputs up to `reach` cannot hold them."""
    form, basis, count = schur(A.T, sort=lambda re, im: np.hypot(re, im) > 1 + 1e-4)  # pyright: ignore[reportAssignmentType, reportArgumentType]
    modes, back = basis[:, :count].T, np.linalg.inv(form[:count, :count].T)
    effect, bound = back @ modes @ B, np.zeros(count)
    while count and np.abs(effect).max() > 1e-12 * bound.max():
        bound, effect = bound + np.abs(effect) @ reach, back @ effect
    return np.r_[modes, -modes], np.r_[bound, bound]


def _implied_box(system: System, needed: np.ndarray) -> Float[np.ndarray, "2 nx+nu"]:
    """Bounds on the needed entries of (x, u) over all trajectories that keep the limits."""
    nx, nu = system.nx, system.nu
    states, inputs = outer_polytope(system.state_set), outer_polytope(system.input_set)
    step = np.hstack(mean_model(system))
    sizes = _guess_units(step, states, inputs)
    A, B = np.split(step * sizes / sizes[:nx, None], [nx], axis=1)
    H, h = states.H * sizes[:nx], states.h
    if inputs.is_bounded:
        modes, bounds = _unstable_rows(A, B, extent(inputs) / sizes[nx:])
        H, h = np.r_[H, modes], np.r_[h, bounds]
    stage, limits = unit_rows(np.asarray(block_diag(H, inputs.H * sizes[nx:])), np.r_[h, inputs.h])
    # A state that shows in the limits at all shows within nx steps; more steps tighten the box.
    steps = 4 * nx + 1
    dynamics = np.kron(np.eye(steps - 1, steps), np.c_[A, B])
    dynamics -= np.kron(np.eye(steps - 1, steps, 1), np.eye(nx, nx + nu))
    rows = np.r_[np.kron(np.eye(steps), stage), dynamics, -dynamics]
    bounds = np.r_[np.tile(limits, steps), np.zeros(2 * len(dynamics))]
    box = np.array([[-np.inf], [np.inf]]).repeat(nx + nu, axis=1)
    for k in np.flatnonzero(needed).tolist():
        for side, sign in enumerate((1, -1)):
            result = minimize_linear(sign * np.eye(1, rows.shape[1], k)[0], rows, bounds)
            if result.status != 0:
                where, name = ("state_set", f"x[{k}]") if k < nx else ("input_set", f"u[{k - nx}]")
                raise ValueError(
                    f"{where} leaves {name} unbounded, and the other limits do not bound it; give "
                    f"{name} a finite {('lower', 'upper')[side]} bound."
                )
            box[side, k] = result.x[k] * sizes[k]
    return box


def _within(region: Polytope, box: Float[np.ndarray, "2 n"]) -> Polytope:
    cover = Polytope.box(*box)
    return Polytope(np.r_[region.H, cover.H], np.r_[region.h, cover.h])


def with_finite_limits(system: System, states: bool = True) -> System:
    """The system with a box around each unbounded set that cuts off no admissible trajectory."""
    loose = {"state_set": states and not _is_bounded(system.state_set)}
    loose["input_set"] = not _is_bounded(system.input_set)
    if not any(loose.values()):
        return system
    box = _implied_box(system, np.repeat(list(loose.values()), [system.nx, system.nu]))
    changes = {}
    for name, part in zip(loose, np.split(box, [system.nx], axis=1), strict=True):
        if loose[name]:
            changes[name] = _within(getattr(system, name), 1.01 * part)
    return replace(system, **changes)


def with_tight_limits(system: System) -> System:
    """The bounded system, with state bounds that no trajectory comes near brought in.

    People write 1e6 for "no bound", and that must not set the units.
    """
    system = with_finite_limits(system)
    if not isinstance(system.state_set, Polytope):
        return system
    box = _implied_box(system, np.arange(system.nx + system.nu) < system.nx)[:, : system.nx]
    if (extent(system.state_set) < 30 * np.abs(box).max(0)).all() or not np.ptp(box, axis=0).all():
        return system
    return replace(system, state_set=_within(system.state_set, 1.01 * box))
