"""Check a set-point, and complete it to an exact equilibrium x = A x + B u + c."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.linalg import null_space

from .._base import tolerances
from .._base.arrays import Numeric, constant, full_precision
from .._base.record import is_traced
from .._geometry.halfspaces import Halfspaces, minimize_linear

# Three digits are off by up to half a per cent, and one entry may have to make up for two.
_ROUNDING = 0.01
# An entry that was rounded to 0 may have been this share of the largest.
_ROUNDED_AWAY = 5e-4


class Equilibrium(NamedTuple):
    state: Float[Numeric, " nx"]
    input: Float[Numeric, " nu"]


def _nearest(
    rows: np.ndarray, bounds: np.ndarray, point: np.ndarray, freedom: np.ndarray
) -> np.ndarray | None:
    """The least change, in units of `freedom`, that gives rows y = bounds; None if none does.

    Entries whose freedom is infinite are unknowns, and take the least norm.
    """
    unknown = np.isinf(freedom)
    freedom = np.where(unknown, 0.0, freedom)
    terms = np.abs(rows) @ (np.abs(point) + freedom) + np.abs(bounds)
    stand_ins = np.abs(rows).max(1).clip(tolerances.TINY) * (terms.max() or 1.0)
    sizes = np.where(terms > 0, terms, stand_ins)
    rows = rows / sizes[:, None]
    bounds = bounds / sizes
    residual = bounds - rows @ point
    movable = rows * freedom
    if unknown.any():
        lengths = np.linalg.norm(rows[:, unknown], axis=0).clip(tolerances.TINY)
        binding = null_space((rows[:, unknown] / lengths).T, tolerances.NEGLIGIBLE).T
        movable = binding @ movable
        residual = binding @ residual
    found = point.copy()
    if np.abs(residual).max(initial=0.0) > tolerances.NEGLIGIBLE:
        found += freedom * np.linalg.lstsq(movable, residual, rcond=tolerances.NEGLIGIBLE)[0]
    if unknown.any():
        found[unknown] = np.linalg.lstsq(rows[:, unknown], bounds - rows @ found)[0]
    return found if np.abs(bounds - rows @ found).max() <= tolerances.SOLVER else None


def _unrounded(
    balance: np.ndarray,
    offset: np.ndarray,
    point: np.ndarray,
    given: np.ndarray,
    limits: Halfspaces,
) -> np.ndarray | None:
    """The equilibrium that rounds to the given entries of `point`, if there is one."""
    largest = np.abs(point).max()
    allowed = np.maximum(_ROUNDING * np.abs(point), tolerances.NEGLIGIBLE * largest)
    short = np.array([float(f"{entry:.2g}") == entry for entry in point])
    # Entries such as 8 or 0.25 are likely meant as they stand, so they move only if they must.
    freedoms = (
        np.where(short, 0.0, allowed),
        allowed,
        np.where(point == 0, _ROUNDED_AWAY * largest, allowed),
    )
    # A set-point on a limit stays on it.
    is_on = np.isclose(limits.H @ point, limits.h, tolerances.NEGLIGIBLE, 0.0)
    touched = is_on & ~limits.H[:, ~given].any(1)
    rows = np.r_[balance, limits.H[touched]]
    goals = np.r_[-offset, limits.h[touched]]
    for freedom in freedoms:
        found = _nearest(rows, goals, point, np.where(given, freedom, np.inf))
        if found is not None and (np.abs(found - point) <= freedom)[given].all():
            return found
    return None


def _within_limits(
    balance: np.ndarray, point: np.ndarray, given: np.ndarray, limits: Halfspaces
) -> np.ndarray:
    """Where the unknown entries are not unique and break a limit, those deepest in the limits."""
    room = limits.h - limits.H @ point
    free = null_space(balance[:, ~given]) if not given.all() else np.zeros((0, 0))
    rows = limits.H[:, ~given] @ free
    movable = np.abs(rows).max(1, initial=0.0) > tolerances.INCIDENCE
    if (room[movable] >= 0).all():
        return point
    depth = np.eye(free.shape[1] + 1)[-1]
    rows = np.r_[np.c_[rows[movable], np.ones(movable.sum())], [depth]]
    deepest = minimize_linear(-depth, rows, np.r_[room[movable], np.abs(room[movable]).max()])
    moved = point.copy()
    moved[~given] += free @ deepest.point[:-1]
    return moved


def listed(vector: Float[np.ndarray, " n"]) -> str:
    """A vector as one would type it, with enough digits to be accepted."""
    noise = tolerances.NEGLIGIBLE * np.abs(vector).max()
    return "[" + ", ".join(f"{entry if abs(entry) > noise else 0:.6g}" for entry in vector) + "]"


def _nearest_equilibrium(
    balance: np.ndarray, offset: np.ndarray, point: np.ndarray, given: np.ndarray
) -> np.ndarray:
    """For an error message. Raises `ValueError` if the plant rests nowhere."""
    some = _nearest(balance, -offset, 0 * point, np.full(len(point), np.inf))
    if some is None:
        raise ValueError(
            f"With offset = {listed(offset)} the plant has no equilibrium, since no input makes up "
            "for it. Correct offset, or add an input that acts against it."
        )
    others = null_space(balance)
    shares = np.linalg.lstsq(others[given], (point - some)[given], rcond=tolerances.FLAT)[0]
    return some + others @ shares


def find_equilibrium(
    A: Float[np.ndarray, "nx nx"],
    B: Float[np.ndarray, "nx nu"],
    offset: Float[np.ndarray, " nx"],
    state: Float[np.ndarray, " nx"] | None,
    input: Float[np.ndarray, " nu"] | None,
    limits: Halfspaces,
) -> Equilibrium:
    """The equilibrium that the user means. The `limits` on (x, u) settle any choice."""
    nx, nu = B.shape
    if state is None and input is None and offset.any():
        state = np.zeros(nx)
    given = np.repeat([state is not None, input is not None], [nx, nu])
    x = np.zeros(nx) if state is None else state
    u = np.zeros(nu) if input is None else input
    point = np.r_[x, u]
    if not given.any():
        return Equilibrium(point[:nx], point[nx:])
    balance = np.c_[A - np.eye(nx), B]
    at_origin = not (point.any() or offset.any())
    found = point if at_origin else _unrounded(balance, offset, point, given, limits)
    if found is None:
        nearest = _nearest_equilibrium(balance, offset, point, given)
        named = " with ".join(
            f"{name} = {listed(value)}"
            for name, value in {"setpoint": state, "setpoint_input": input}.items()
            if value is not None
        )
        raise ValueError(
            f"{named} is no equilibrium: x = A x + B u + offset cannot hold there. The nearest "
            f"one is setpoint={listed(nearest[:nx])}, setpoint_input={listed(nearest[nx:])}."
        )
    found = _within_limits(balance, found, given, limits) + 0.0
    return Equilibrium(found[:nx], found[nx:])


@full_precision
def traced_equilibrium(
    A: Numeric, B: Numeric, offset: Numeric, state: Numeric, input: Numeric
) -> Equilibrium:
    """The same under a JAX transformation: the least-norm choice, with nothing refused."""
    nx, nu = B.shape
    if state is None and input is None:
        state = np.zeros(nx)
        if not (is_traced(offset) or offset.any()):
            return Equilibrium(state, np.zeros(nu))
    if state is None:
        state = jnp.linalg.pinv(np.eye(nx) - A) @ (B @ input + offset)
    if input is None:
        input = jnp.linalg.pinv(B) @ (state - A @ state - offset)
    point = jnp.concatenate([state, input])
    balance = jnp.concatenate([A - np.eye(nx), B], axis=1)
    # Rounded digits are made exact by the least relative change.
    freedom = constant(jnp.abs(point))
    change = freedom * (jnp.linalg.pinv(constant(balance) * freedom) @ (balance @ point + offset))
    point -= jnp.where((jnp.abs(change) <= _ROUNDING * freedom).all(), change, 0.0)
    return Equilibrium(point[:nx], point[nx:])
