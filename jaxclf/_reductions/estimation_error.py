"""How far an observer's error reaches, as a sum along its impulse response. No set is built.

The error e = x - estimate obeys e⁺ = F e + (I - L C) w - L v with F = (I - L C) A, whatever the
input is. After k steps it is F^k e₀ plus the first k images of the noise, and each term has its own
worst case. The terms beyond a horizon N are F^N times an earlier error, which a box bounds.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.arrays import Numeric
from .._base.record import replace
from .._geometry.convex_set import ConvexSet
from .._geometry.transforms import support_values
from .._invariance.gains import spectral_radius
from .._problem.successors import margins
from .._problem.system import System

# The terms are summed in blocks of so many steps, and the horizon doubles at most so often.
_BLOCK = 32
_DOUBLINGS = 10
# At the longest horizon, F^N may still keep this share of a box.
_LARGEST_TAIL = 0.5


class Sensing(NamedTuple):
    """A plant with one model, its measurement y = sensor x + v, and the gain L on that."""

    plant: System
    sensor: Float[Numeric, "ny nx"]
    noise: ConvexSet | None
    gain: Float[Numeric, "nx ny"]
    initial_error: ConvexSet | None

    @property
    def kept(self) -> Float[np.ndarray, "nx nx"]:
        """I - L C, the part of a prediction's error that the correction leaves."""
        return np.eye(self.plant.nx) - self.gain @ self.sensor

    @property
    def loop(self) -> Float[np.ndarray, "nx nx"]:
        """F."""
        return self.kept @ self.plant.A

    def pushes(self, of_w: np.ndarray, of_v: np.ndarray) -> Float[np.ndarray, " m"]:
        """The largest of_w w + of_v v, row by row."""
        unmoved = replace(self.plant, offset=np.zeros(self.plant.nx))
        return margins(unmoved, of_w).max(0) + support_values(self.noise, of_v)


def horizon_of(loop: Float[np.ndarray, "nx nx"]) -> int | None:
    """An N at which F^N leaves next to nothing of a box; None if it decays too slowly or not."""
    if not (np.isfinite(loop).all() and spectral_radius(loop) < tolerances.MARGINAL):
        return None
    power = np.linalg.matrix_power(loop, _BLOCK)
    for doublings in range(_DOUBLINGS):
        if spectral_radius(np.abs(power)) <= tolerances.JOGGLED:
            return _BLOCK * 2**doublings
        power = power @ power
    return _BLOCK * 2**_DOUBLINGS if spectral_radius(np.abs(power)) <= _LARGEST_TAIL else None


class _Sums(NamedTuple):
    # The largest reach in the steps before the horizon, and that of the noise alone at it.
    before: Float[np.ndarray, " m"]
    of_noise: Float[np.ndarray, " m"]


def _sums(sensing: Sensing, rows: Float[np.ndarray, "m nx"], horizon: int) -> _Sums:
    loop = sensing.loop
    powers = np.array([np.linalg.matrix_power(loop, k) for k in range(_BLOCK)])
    before = np.zeros(len(rows))
    of_noise = np.zeros(len(rows))
    for _ in range(horizon // _BLOCK):
        later = (rows @ powers).reshape(-1, len(loop))
        terms = sensing.pushes(later @ sensing.kept, -later @ sensing.gain).reshape(_BLOCK, -1)
        of_start = support_values(sensing.initial_error, later).reshape(_BLOCK, -1)
        before = np.maximum(before, (of_start + of_noise + terms.cumsum(0) - terms).max(0))
        of_noise = of_noise + terms.sum(0)
        rows = rows @ powers[-1] @ loop
    return _Sums(before, of_noise)


def error_reach(sensing: Sensing, rows: Float[np.ndarray, "m nx"]) -> Float[np.ndarray, " m"]:
    """A bound on each row times the error, at every step. It is `inf` if none is found."""
    nx = sensing.plant.nx
    if (horizon := horizon_of(sensing.loop)) is None:
        return np.full(len(rows), np.inf)
    power = np.linalg.matrix_power(sensing.loop, horizon)
    before, of_noise = _sums(sensing, np.r_[np.eye(nx), -np.eye(nx), rows], horizon)
    # Every error lies in this box, by induction over whole horizons.
    first_box = np.maximum(before, of_noise)[: 2 * nx].reshape(2, nx).max(0)
    box = np.linalg.solve(np.eye(nx) - np.abs(power), first_box)
    return np.maximum(before[2 * nx :], of_noise[2 * nx :] + np.abs(rows @ power) @ box)


def innovation_reach(sensing: Sensing, rows: Float[np.ndarray, "m ny"]) -> Float[np.ndarray, " m"]:
    """The same for the measurement less its prediction, which is C (A e + w) + v."""
    on_state = rows @ sensing.sensor
    return error_reach(sensing, on_state @ sensing.plant.A) + sensing.pushes(on_state, rows)
