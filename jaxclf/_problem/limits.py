"""The limits as rows, and the bounds that they imply where a variable has none of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float
from scipy.linalg import schur

from .._base import tolerances
from .._base.record import replace
from .._geometry.convex_set import ConvexSet
from .._geometry.halfspaces import Halfspaces, axis_scales, minimize_linear, unit_rows
from .._geometry.hull import GeometryError
from .._geometry.polytope import Polytope
from .._geometry.transforms import box_around, inner_polytope, outer_polytope, polytope_in_units
from .successors import mean_model
from .system import LIMIT_NAMES, SET_NAMES, Models, System, limit_rows, models_of, with_models

# A bound this many times beyond what the dynamics suggest says nothing of a variable's size.
_GENEROUS = 1e3
# In a linear program, a bound this far out would only spoil the conditioning.
_IGNORED = 1e5
# Bounds are brought in when no trajectory comes within this factor of them.
_UNAPPROACHED = 30
# Implied bounds are widened by this factor, so that they never bind.
_CLEARANCE = 1.01
# A mode grows if its modulus is above this. Nearer to 1, its bound is too far out to tell.
_GROWING = 1 + 1e-4
# A state that shows in the limits at all shows within nx steps; more steps tighten the box.
_STEPS_A_STATE = 4
# Those further steps end at so many unknowns, where each program takes some hundredths of a second.
_MOST_UNKNOWNS = 200
# Inputs count as useful up to this multiple of one that crosses the whole state set.
_USEFUL = 10

Plant = TypeVar("Plant", bound=System)


class PolytopicSystem(System):
    """A centred system whose sets are all polytopes. It exists for the type checker."""

    state_set: Polytope  # pyright: ignore[reportIncompatibleVariableOverride]
    input_set: Polytope  # pyright: ignore[reportIncompatibleVariableOverride]
    joint_set: Polytope | None  # pyright: ignore[reportIncompatibleVariableOverride]
    disturbance: Polytope | None  # pyright: ignore[reportIncompatibleVariableOverride]


class InputLimits(NamedTuple):
    """The limits that involve the input: on_state x + on_input u <= bounds."""

    on_state: Float[np.ndarray, "m nx"]
    on_input: Float[np.ndarray, "m nu"]
    bounds: Float[np.ndarray, " m"]

    def room(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, "k m"]:
        """The bounds on on_input u at each state."""
        return self.bounds - x @ self.on_state.T


def polytopic(system: Any) -> PolytopicSystem:
    """A system whose invariant sets are also invariant for this one; itself, if it is polytopic."""
    if all(isinstance(getattr(system, name), Polytope | None) for name in SET_NAMES):
        return system
    return replace(
        system,
        state_set=inner_polytope(system.state_set),
        input_set=inner_polytope(system.input_set),
        joint_set=system.joint_set and inner_polytope(system.joint_set),
        disturbance=system.disturbance and outer_polytope(system.disturbance),
    )


def input_limits(system: PolytopicSystem) -> InputLimits:
    rows, bounds = limit_rows(system)
    involved = rows[:, system.nx :].any(1)
    on_state, on_input = np.split(rows[involved], [system.nx], axis=1)
    return InputLimits(on_state, on_input, bounds[involved])


def unit_limits(system: PolytopicSystem) -> Float[np.ndarray, "m nx+nu"]:
    """All the limits as rows (x, u) <= 1, for a system that rests inside them."""
    rows, bounds = limit_rows(system)
    return rows / bounds[:, None]


def feedback_limits(system: PolytopicSystem, gain: Float[np.ndarray, "nu nx"]) -> Halfspaces:
    """All the limits on x under u = gain x."""
    rows, bounds = limit_rows(system)
    return Halfspaces(rows[:, : system.nx] + rows[:, system.nx :] @ gain, bounds)


def rests_inside_limits(system: PolytopicSystem) -> bool:
    return bool((limit_rows(system).h > 0).all())


def _with_models_changed(
    system: PolytopicSystem, change: Callable[[Models], Models]
) -> PolytopicSystem:
    """The nominal model changes like the others."""
    nominal = change(Models(system.A, system.B, system.offset))
    changed: Any = with_models(system, change(models_of(system)))
    return replace(changed, A=nominal.A, B=nominal.B)


def divided_by_rate(system: PolytopicSystem, contraction: float) -> PolytopicSystem:
    """With no disturbance, a set contracts at λ exactly if it is invariant for (A, B) / λ."""

    def quicker(models: Models) -> Models:
        return Models(models.A / contraction, models.B / contraction, models.w)

    return _with_models_changed(system, quicker)


def coarsened(system: PolytopicSystem, stride: float) -> PolytopicSystem:
    """The plant that goes `stride` times as far along the same line.

    The true successor lies on the chord, so a set that it keeps invariant is invariant here too.
    """
    identity = np.eye(system.nx)

    def longer(models: Models) -> Models:
        A, B, w = models
        return Models(identity + stride * (A - identity), stride * B, stride * w)

    noise = system.disturbance and polytope_in_units(system.disturbance, 1 / stride)
    return replace(_with_models_changed(system, longer), disturbance=noise)


def natural_sizes(
    system: System, hint: Float[np.ndarray, " nx"] | None = None
) -> Float[np.ndarray, " nx+nu"]:
    """Sizes of (x, u): the bounds where they tell, passed on through the dynamics.

    `hint` gives the states' sizes, where it is positive.
    """
    nx = system.nx
    step = np.abs(np.hstack(mean_model(system)))
    step[np.arange(nx), np.arange(nx)] = 0.0
    rows, bounds = limit_rows(system, outer_polytope)
    sizes = np.nan_to_num(axis_scales(rows, bounds), nan=np.inf)
    hinted = np.zeros(len(sizes), bool)
    if hint is not None:
        hinted[:nx] = hint > 0
        sizes[hinted] = hint[hint > 0]
    for _ in sizes:
        for k in np.flatnonzero(~hinted):
            known = np.isfinite(sizes)
            driven = known[:nx] & (step[:, k] > 0)
            # The size at which it fills a state that it drives, or that its drivers give it.
            filling = (sizes[:nx][driven] / step[driven, k]).min(initial=np.inf)
            given = step[k, known] @ sizes[known] if k < nx else 0.0
            if np.isinf(sizes[k]):
                sizes[k] = filling if driven.any() else given or np.inf
            elif sizes[k] > _GENEROUS * min(filling, _GENEROUS * given or np.inf):
                sizes[k] = min(filling, _GENEROUS * given or np.inf)
    return np.where(np.isfinite(sizes), sizes, 1.0)


def unstable_rows(
    A: Float[np.ndarray, "nx nx"], B: Float[np.ndarray, "nx nu"], reach: Float[np.ndarray, " nu"]
) -> Halfspaces:
    """Rows on (x, u) that bound the growing modes to what inputs up to `reach` can hold."""
    form, basis, count = schur(A.T, sort=lambda re, im: np.hypot(re, im) > _GROWING)  # pyright: ignore[reportAssignmentType, reportArgumentType]
    count *= bool(np.isfinite(reach).all())
    modes = basis[:, :count].T
    back = np.linalg.inv(form[:count, :count].T)
    # An input's effect on the modes, discounted over 1, 2, 4, ... steps.
    effects = (back @ modes @ B)[None]
    while count and np.abs(back).max() > tolerances.NEGLIGIBLE:
        effects = np.r_[effects, back @ effects]
        back = back @ back
    bound = np.abs(effects).sum(0) @ np.where(count, reach, 0.0)
    return Halfspaces(np.pad(np.r_[modes, -modes], ((0, 0), (0, len(reach)))), np.r_[bound, bound])


def implied_box(system: System) -> Float[np.ndarray, "2 nx+nu"]:
    """Bounds on (x, u) over all trajectories that keep the limits; infinite where there is none."""
    nx = system.nx
    nu = system.nu
    sizes = natural_sizes(system)
    own = np.c_[box_around(system.state_set), box_around(system.input_set)] / sizes
    A, B = np.split(np.hstack(mean_model(system)) * sizes / sizes[:nx, None], [nx], axis=1)
    rows, bounds = limit_rows(system, outer_polytope)
    modes, reach = unstable_rows(A, B, np.abs(own[:, nx:]).max(0))
    stage, limits = unit_rows(np.r_[rows * sizes, modes], np.r_[bounds, reach])
    stage = stage[limits < _IGNORED]
    limits = limits[limits < _IGNORED]
    steps = max(nx, min(_STEPS_A_STATE * nx, _MOST_UNKNOWNS // (nx + nu))) + 1
    dynamics = np.kron(np.eye(steps - 1, steps), np.c_[A, B])
    dynamics -= np.kron(np.eye(steps - 1, steps, 1), np.eye(nx, nx + nu))
    rows = np.r_[np.kron(np.eye(steps), stage), dynamics, -dynamics]
    bounds = np.r_[np.tile(limits, steps), np.zeros(2 * len(dynamics))]
    for k, axis in enumerate(np.eye(nx + nu, rows.shape[1])):
        for side, sign in enumerate((1, -1)):
            try:
                result = minimize_linear(sign * axis, rows, bounds)
            except GeometryError:
                continue
            if result.solved:
                own[side, k] = sign * max(sign * own[side, k], sign * result.point[k])
    return own * sizes


def require_bounded(box: Float[np.ndarray, "2 nx"], remedy: str) -> None:
    """Name every state that the box leaves unbounded, in one message."""
    open_sides = {(True, True): "", (True, False): " below", (False, True): " above"}
    are_open = enumerate(map(tuple, np.isinf(box).T.tolist()))
    if names := [f"x[{k}]{open_sides[sides]}" for k, sides in are_open if any(sides)]:
        raise ValueError(f"The limits leave {', '.join(names)} unbounded. {remedy}")


def within(region: ConvexSet, box: Float[np.ndarray, "2 n"]) -> Polytope:
    """The part in a finite box of a polytope inside the region."""
    inner = inner_polytope(region)
    cover = Polytope.box(*box)
    cutting = (inner.H * box[:, None]).max(0).sum(1) > inner.h
    return Polytope(np.r_[inner.H[cutting], cover.H], np.r_[inner.h[cutting], cover.h])


def useful_inputs(system: System, state: Float[np.ndarray, " nx"]) -> Float[np.ndarray, " nu"]:
    """Inputs well beyond any that could cross a state set of this size in a step."""
    models = models_of(system)
    effect = np.abs(models.B / state[:, None]).max((0, 1))
    swing = 1 + np.abs(models.A * state / state[:, None]).sum(2).max()
    return _USEFUL * np.divide(swing, effect, out=np.full(system.nu, np.inf), where=effect > 0)


def _tightened(region: ConvexSet, box: Float[np.ndarray, "2 n"]) -> ConvexSet:
    """The region, cut to the box if it is unbounded or reaches far beyond it."""
    reach = np.abs(box_around(region)).max(0)
    needed = np.abs(box).max(0)
    if np.isinf(reach).any() or (reach >= _UNAPPROACHED * needed)[needed > 0].any():
        return within(region, _CLEARANCE * box)
    return region


def with_tight_limits(system: Plant, window: Float[np.ndarray, "2 nx"] | None = None) -> Plant:
    """The centred system with bounded sets, cut where no trajectory comes near them.

    People write 1e6 for "no bound", and that must not set the units. With a `window`, the states
    are also kept in that box.
    """
    nx = system.nx
    if window is not None and (np.abs(box_around(system.state_set)) > np.abs(window)).any():
        system = replace(system, state_set=within(system.state_set, window))
    box = implied_box(system)
    require_bounded(box[:, :nx], "Give state_set finite bounds there.")
    # Inputs that cancel each other, or do nothing, have no implied bound.
    size = np.abs(box[:, :nx]).max(0).clip(tolerances.TINY)
    useful = np.nan_to_num(useful_inputs(system, size), posinf=1.0)
    inputs = np.where(np.isinf(box[:, nx:]), [-useful, useful], box[:, nx:])
    state_set = _tightened(system.state_set, box[:, :nx])
    return replace(system, state_set=state_set, input_set=_tightened(system.input_set, inputs))


def without_far_limits(system: System) -> System:
    """The scaled system without bounds so far out that they would only upset a solver."""
    changes = {}
    for name in LIMIT_NAMES:
        region = getattr(system, name)
        if isinstance(region, Polytope) and (far := region.h > _GENEROUS).any():
            changes[name] = Polytope(region.H[~far], region.h[~far])
    return replace(system, **changes)
