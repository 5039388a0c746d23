"""A cross-polytope inside the core, where the input is the gain's and no search is needed.

The core is the hull of the points that follow the gain for good, or a listed target. M's
interpolated part is flat there, to rounding, so any combination of those points is as good as the
least. The cross-polytope has two corners on each of its axes, one either side of the set-point.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg import qr

from ..._base import tolerances
from ..._base.arrays import Numeric, namespace
from ..._geometry.combinations import Combinations
from ..._geometry.halfspaces import minimize_linear
from ..._geometry.hull import GeometryError, whitening
from ..._geometry.pivoting import times
from ..certificate import Points, Quadratic

# The corners lie this share of the way to the core's boundary. At that distance M's slope is as
# tiny as its values, so what the least combination would save is of the second order in them.
_DEPTH = 0.9
# The axes are fitted to the core's points after so many steps, and to at most so many of those.
_STEPS = (4, 8, 16)
_SAMPLES = 256
# Each is chosen anew so often.
_PASSES = 3
# A new axis keeps this share of the cross-polytope's volume, so that it never falls flat.
_LEAST_PIVOT = 0.3


class Core(NamedTuple):
    """As a controller keeps it. States are measured from the set-point."""

    # A state times this gives its coordinates along the axes.
    frame: Float[Numeric, "nx nx"]
    # The corner along each axis, and then the one against each.
    corners: Combinations


def empty_core(nx: int) -> Core:
    """It holds no state."""
    return Core(np.eye(nx), Combinations(np.zeros((2 * nx, nx), np.int32), np.zeros((2 * nx, nx))))


def _is_in_core(points: Points, quadratic: Quadratic | None) -> Bool[np.ndarray, " p"]:
    """For points that are measured from the set-point."""
    x, u, values = points
    if quadratic is None:
        return values == 0
    size = quadratic.at(x)
    on_gain = quadratic.departure_costs(x, u) <= tolerances.NEGLIGIBLE**2 * size
    return on_gain & (values <= tolerances.COINCIDENT * size)


def _fitted_frame(states: np.ndarray, later: np.ndarray) -> Float[np.ndarray, "nx nx"]:
    """Its axes pass through some of the states, so that loops enter the cross-polytope early.

    Each axis in turn goes to the state under which the loop's images have the least mean log gauge.
    """
    to_round = whitening(states).T
    states = states @ to_round
    loop = np.linalg.lstsq(states, later @ to_round)[0]
    images = np.concatenate([states @ np.linalg.matrix_power(loop, k) for k in _STEPS])
    images, candidates = (rows[:: 1 + len(rows) // _SAMPLES] for rows in (images, states))
    order: Any = qr(states.T, mode="r", pivoting=True)[-1]
    axes = states[order[: len(loop)]]
    for k in _PASSES * list(range(len(axes))):
        frame = np.linalg.inv(axes)
        options = np.r_[axes[k, None], candidates] @ frame
        options = options[np.abs(options[:, k]) > _LEAST_PIVOT]
        coordinates = (images @ frame)[:, None]
        on_option = coordinates[..., k] / options[:, k]
        gauges = np.abs(coordinates - on_option[..., None] * options).sum(2) + np.abs(on_option)
        axes[k] = options[np.log(gauges + tolerances.TINY).sum(0).argmin()] @ axes
    return to_round @ np.linalg.inv(axes)


def core_of(points: Points, quadratic: Quadratic | None, step: np.ndarray) -> Core | None:
    """None unless the core surrounds the set-point. `step` is [A B]."""
    members = np.flatnonzero(_is_in_core(points, quadratic))
    states = points.states[members]
    nx = states.shape[1]
    if len(members) <= nx:
        return None
    try:
        frame = _fitted_frame(states, np.c_[states, points.inputs[members]] @ step.T)
        # The duals of the farthest wall along a direction are the least weights that give it.
        walls = [
            minimize_linear(-direction, states @ frame, np.ones(len(states)))
            for direction in np.r_[np.eye(nx), -np.eye(nx)]
        ]
    except GeometryError:
        return None
    if not all(wall.solved for wall in walls):
        return None
    duals = np.array([wall.duals for wall in walls]).clip(0)
    used = np.argsort(-duals, axis=1, kind="stable")[:, :nx]
    weights = np.take_along_axis(duals, used, 1)
    weights *= _DEPTH / weights.sum(1, keepdims=True)
    return Core(frame, Combinations(members[used].astype(np.int32), weights))


def is_sound_core(core: Core, points: Points, quadratic: Quadratic | None) -> bool:
    """Whether its corners are combinations of the core's points. The law checks where they lie."""
    corners, weights = core.corners
    members = np.flatnonzero(_is_in_core(points, quadratic))
    is_deep = weights.sum(1) <= _DEPTH + tolerances.ROUNDING
    return bool(np.isin(corners, members).all() and (weights >= 0).all() and is_deep.all())


class CoreLaw(NamedTuple):
    """The law in the cross-polytope, for states and inputs from the set-point."""

    frame: Float[Numeric, "nx nx"]
    # How far it reaches along each axis, and against each. Both are 0 if it holds no state.
    reaches: Float[Numeric, "2 nx"]
    # The corners' inputs, for each unit of the coordinate.
    slopes: Float[Numeric, "2 nx nu"]

    def holds(self, x: Float[Array, " nx"]) -> Bool[Array, ""]:
        """False for NaN."""
        along = times(self.frame.T, x)
        return jnp.sum(jnp.abs(along) / jnp.where(along > 0, *self.reaches)) <= 1

    def input(self, x: Float[Array, " nx"]) -> Float[Array, " nu"]:
        along = times(self.frame.T, x)
        return times(jnp.where(along[:, None] > 0, *self.slopes).T, along)


def core_law(core: Core, x: Numeric, u: Numeric, dtype: np.dtype) -> CoreLaw:
    """From the points as they now are, so that an edit of them takes effect."""
    xp = namespace(core, x, u)
    nx = len(core.frame)
    members, weights = core.corners
    pairs = xp.concatenate([x[members], u[members]], axis=2)
    pairs = xp.sum(weights[..., None] * pairs, axis=1).reshape(2, nx, -1)
    corners = xp.sum(pairs[..., :nx, None] * core.frame, axis=2)
    places = (corners * np.eye(nx)).sum(2)
    reaches = places * np.array([[1], [-1]])
    off_axes = xp.abs(corners * (1 - np.eye(nx))).max(2)
    is_sound = (off_axes < tolerances.good_enough(dtype) * reaches).all()
    slopes = pairs[..., nx:] / xp.where(is_sound, places, 1.0)[..., None]
    return CoreLaw(core.frame, xp.where(is_sound, reaches, 0.0), slopes)
