"""An invariant zonotope of a linear feedback, with its proof.

The reachable set is the sum of the disturbance's images under the loop. Some of those images become
generators. The loop takes each generator to a combination of them, which sets their lengths.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import qr

from .._base import tolerances
from .._geometry.halfspaces import minimize_linear
from .._geometry.hull import GeometryError, round_frame
from .._geometry.polytope import Polytope, is_unlisted
from .._geometry.zonotope import Invariance, Zonotope
from .._problem.successors import distinct_models, has_several_models, margins
from .._problem.system import System
from .gains import spectral_radius

# An image is followed until it has shrunk to this share, for at most so many steps.
_DECAY = 0.01
_MOST_STEPS = 5000
# An image becomes a generator if it turns away from all others by one of these angles: the least
# that gives no more than so many generators for each state. A step's work grows with their square.
_ANGLES = (0.01, 0.03, 0.06, 0.12, 0.2, 0.3, 0.45, 0.7)
_GENERATORS_A_STATE = 24
# The lengths get this share of room, which covers rounding.
_ROOM = 1e-4
# The worst model for each generator is known after a few revisions.
_POLICIES = 30


class _Noise(NamedTuple):
    """Each w lies in centre + ξ generators, with ξ = coordinates (w - centre) up to 1."""

    centre: Float[np.ndarray, " nx"]
    generators: Float[np.ndarray, "k nx"]
    coordinates: Float[np.ndarray, "k nx"]


def _noise_along(system: System, rows: Float[np.ndarray, "nx nx"]) -> _Noise:
    """The least parallelotope with these rows as its sides that holds the disturbance."""
    low = -margins(system, -rows).max(0)
    high = margins(system, rows).max(0)
    if has_several_models(system):
        # No state but the origin is at rest under every model.
        high = np.maximum(high, -low)
        low = -high
    halves = (high - low) / 2
    # A disturbance that never varies gets a width, so that it lies in the generators' span.
    halves = np.where(halves > tolerances.MERGE * halves.max(), halves, np.abs(high))
    wide = halves > tolerances.MERGE * halves.max()
    back = np.linalg.inv(rows).T
    centre = (low + high) / 2 * wide @ back
    return _Noise(centre, halves[wide, None] * back[wide], rows[wide] / halves[wide, None])


def _noise(system: System) -> _Noise:
    """The smallest box around every w: along the axes, the set's own axes, or its sides."""
    nx = system.nx
    frames = [np.eye(nx)]
    region = system.disturbance
    if isinstance(region, Polytope) and not is_unlisted(region):
        frame = round_frame(region.vertices)
        frames.append(np.r_[frame.inverse, frame.flat])
        _, _, order = qr(region.H.T, pivoting=True)  # pyright: ignore[reportAssignmentType]
        frames.append(region.H[order[:nx]])

    def size(noise: _Noise) -> tuple[int, float]:
        return len(noise.generators), np.linalg.slogdet(noise.generators @ noise.generators.T)[1]

    return min((_noise_along(system, rows) for rows in frames), key=size)


def _images(loop: np.ndarray, first: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, "steps k nx"]:
    images = [first]
    reach = np.abs(first).sum(0)
    for step in range(_MOST_STEPS):
        images.append(images[-1] @ loop.T)
        reach = np.maximum(reach, np.abs(images[-1]).sum(0))
        if step > len(loop) and (np.abs(images[-1]).sum(0) <= _DECAY * reach).all():
            break
    return np.array(images)


def _distinct(directions: Float[np.ndarray, "m n"], kept: list[int], most: int) -> list[int]:
    """The given rows, and then each that turns far enough from those before it."""
    chosen = kept
    for angle in _ANGLES:
        chosen = list(kept)
        nearest = np.abs(directions @ directions[kept].T).max(1)
        while len(fresh := np.flatnonzero(nearest < np.cos(angle))) and len(chosen) <= most:
            chosen.append(int(fresh[0]))
            nearest = np.maximum(nearest, np.abs(directions @ directions[fresh[0]]))
        if len(chosen) <= most:
            break
    return chosen


def _cheapest_combination(
    basis: Float[np.ndarray, "g n"], prices: np.ndarray, goal: np.ndarray
) -> np.ndarray:
    """The shares with shares @ basis = goal at the least price, read off the dual program."""
    found = minimize_linear(-goal, np.r_[basis, -basis], np.tile(prices, 2))
    if not found.solved:
        raise GeometryError("The loop leaves the span of the zonotope's generators.")
    shares = np.subtract(*np.split(found.duals, 2))
    return shares + np.linalg.lstsq(basis.T, goal - shares @ basis)[0]


def _prices(loop: np.ndarray, vectors: Float[np.ndarray, "g n"], steps: int) -> np.ndarray:
    """The length that each adds to the set, with all its images. The loop always lowers it."""
    total = np.zeros(len(vectors))
    for _ in range(2 * steps):
        total += np.linalg.norm(vectors, axis=1)
        vectors = vectors @ loop.T
    return total


def _sizes(combinations: Float[np.ndarray, "models g g"], added: np.ndarray) -> np.ndarray | None:
    """The least lengths that each hold what the worst model brings, by policy iteration.

    Half of the least that is added may go to rounding.
    """
    rows = np.arange(len(added))
    sizes = added
    for _ in range(_POLICIES):
        worst = np.abs(combinations[(np.abs(combinations) @ sizes).argmax(0), rows])
        if spectral_radius(worst) >= tolerances.MARGINAL:
            return None
        sizes = np.linalg.solve(np.eye(len(added)) - worst, added)
        if (np.abs(combinations) @ sizes + added <= sizes + added.min() / 2).all():
            return sizes
    return None


def invariant_zonotope(system: System, gain: Float[np.ndarray, "nu nx"]) -> Zonotope | None:
    """For a scaled system whose models the gain stabilises; None if none is found."""
    loops = distinct_models(system).loops(gain)
    loop = loops.mean(0)
    noise = _noise(system)
    images = _images(loop, noise.generators)
    steps = len(images)
    if len(loops) > 1:
        # The other models may leave the span of the mean one's images.
        images = np.concatenate([images, *(images @ each.T for each in loops)])
    vectors = images.reshape(-1, system.nx)
    frame = round_frame(np.r_[vectors, -vectors])
    local = vectors @ frame.inverse.T
    lengths = np.linalg.norm(local, axis=1)
    alive = lengths > tolerances.MERGE * lengths.max()
    alive[: len(noise.generators)] = True
    directions = local[alive] / lengths[alive, None]
    _, _, spanning = qr(local[alive].T, pivoting=True)  # pyright: ignore[reportAssignmentType]
    own = range(len(noise.generators))
    kept = sorted({*own, *spanning[: local.shape[1]].tolist()})
    basis = directions[_distinct(directions, kept, _GENERATORS_A_STATE * system.nx)]

    local_loop = frame.inverse @ loop @ frame.axes
    prices = _prices(local_loop, basis, steps)
    cheapest = [_cheapest_combination(basis, prices, goal) for goal in basis @ local_loop.T]
    combinations = np.array(cheapest).T[None]
    added = np.pad(lengths[own], (0, len(basis) - len(own)))
    added += _ROOM * added.sum() / len(basis)
    sizes = _sizes(combinations, added)
    if sizes is not None and len(loops) > 1:
        # Each model's own combinations would need other generators. So they share the mean's, and
        # what they add to it is spread over all the generators, by their lengths.
        spreading = sizes[:, None] * basis @ np.linalg.inv(basis.T * sizes @ basis)
        departures = spreading @ frame.inverse @ (loops - loop) @ frame.axes @ basis.T
        combinations = combinations + departures
        sizes = _sizes(combinations, added)
    if sizes is None:
        return None
    spread = np.zeros((len(basis), system.nx))
    spread[own] = noise.coordinates * (lengths[own] / sizes[own])[:, None]
    centre = np.linalg.solve(np.eye(system.nx) - loop, noise.centre)
    proof = Invariance(combinations * sizes / sizes[:, None], spread)
    return Zonotope(centre, sizes[:, None] * basis @ frame.axes.T, proof)
