"""Point location among the points of a design, by M's linear program."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._base.record import Tree
from ..._control.points.assembly import round_axes
from ..._control.points.certificate import Mixes
from ..._control.points.pivoting import Columns, weights_of
from ..._control.points.search import (
    Program,
    Search,
    basis_of,
    begun,
    fixed_count,
    level_members,
    next_round,
    overdraft_cost,
    piled_columns,
)

# States are located in batches of this size, so that little is compiled.
_BATCH = 32
# The columns are filled up to the first number times a power of the second, for the same reason.
_LEAST_ROOM = 1024
_ROOM_STEP = 3.5
# A state is inside if its weights sum to no more than this beyond 1.
_ON_SIDE = 1e-11
# So many planes are kept as starts, and so many states compared with them at once.
_REMEMBERED = 1500
_AT_ONCE = 1024
# What a round costs for each entry of the columns, and for each of the basis.
_PRICING_WORK = 0.25
_PIVOTING_WORK = 1200


class Located(NamedTuple):
    """Each state's simplex and convex weights. Outside, those of its ray's boundary point."""

    corners: Int[np.ndarray, "k n"]
    weights: Float[np.ndarray, "k n"]
    inside: Bool[np.ndarray, " k"]
    # At least 1: the multiple of the domain that holds the state. NaN if the search failed.
    gauges: Float[np.ndarray, " k"]
    # For a state outside, the wall normal x <= 1 that its ray meets.
    normals: Float[np.ndarray, "k nx"]


class _Outcome(NamedTuple):
    search: Search
    weights: Float[np.ndarray, "k m"]
    plane: Float[np.ndarray, "k m"]


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _begun(program: Program, members: jax.Array) -> Search:
    return begun(program, basis_of(program, len(members) - 1, members))


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _round(program: Program, target: jax.Array, search: Search) -> _Outcome:
    search = next_round(program, len(target) - 1, target, search)
    return _Outcome(search, weights_of(search.basis, target), search.basis.plane)


def _in_batches(function: Callable, rows: Tree) -> Tree:
    count = len(jax.tree.leaves(rows)[0])
    results = []
    for first in range(0, count, _BATCH):
        chosen = np.arange(first, first + _BATCH).clip(max=count - 1)
        results.append(function(jax.tree.map(lambda part, at=chosen: part[at], rows)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


class Locator:
    """The first point is the set-point, at height 0, and all the others are higher.

    Heights should have no ties.
    """

    def __init__(self, states: Float[np.ndarray, "p nx"], heights: Float[np.ndarray, " p"]) -> None:
        count, nx = states.shape
        axes = round_axes(states)
        self.frame = np.linalg.inv(axes)
        framed = states @ self.frame
        power = np.ceil(np.log(max(count / _LEAST_ROOM, 1)) / np.log(_ROOM_STEP))
        room = int(_LEAST_ROOM * _ROOM_STEP**power)
        piled = piled_columns(np.c_[framed, np.ones(count)], heights / heights.max(), nx, room)
        none = Columns(np.zeros((nx + 1, 0)), np.zeros(0), np.zeros(0))
        members = level_members(nx, [fixed_count(nx, 0)])
        with jax.enable_x64(True):
            self.program = jax.device_put(Program(none, piled, members))
        # Bases that were met before, and their planes. A search starts from the highest.
        self.bases = members[None].astype(np.int32)
        self.planes = np.zeros((1, nx + 1))
        # In units of about one multiplication in a plan: one round of a search, and all so far.
        self.round_work = _PRICING_WORK * room * (nx + 1) + _PIVOTING_WORK * (nx + 1) ** 2
        self.work = 0

    def locate(self, x: Float[np.ndarray, "k nx"]) -> Located:
        # The first few leave good starts for the others.
        parts = np.split(x, np.arange(_AT_ONCE // 8, len(x), _AT_ONCE))
        with jax.enable_x64(True):
            found = [self._located(part) for part in parts]
        return Located(*(np.concatenate(column) for column in zip(*found, strict=True)))

    def corners(self, at: Located) -> Int[np.ndarray, "k n"]:
        return at.corners

    def interpolate(self, values: Float[np.ndarray, "p ..."], at: Located) -> np.ndarray:
        return Mixes(at.corners, at.weights).of(values)

    def _outcomes(self, x: Float[np.ndarray, "k nx"]) -> _Outcome:
        """Only the searches that are not finished go into another round."""
        ones = np.ones((len(x), 1))
        targets = np.c_[x @ self.frame, ones]
        highest = (targets @ self.planes.T).argmax(1)
        searches = _in_batches(functools.partial(_begun, self.program), self.bases[highest])
        outcomes = _Outcome(searches, np.zeros(targets.shape), np.zeros(targets.shape))
        while len(going := np.flatnonzero(~outcomes.search.finished)):
            rows = jax.tree.map(lambda part, at=going: part[at], (targets, outcomes.search))
            self.work += max(len(going), _BATCH) * self.round_work
            later = _in_batches(lambda some: _round(self.program, *some), rows)
            for whole, part in zip(*map(jax.tree.leaves, (outcomes, later)), strict=True):
                whole[going] = part
        return outcomes

    def _located(self, x: Float[np.ndarray, "k nx"]) -> Located:
        nx = x.shape[1]
        search, weights, planes = self._outcomes(x)
        members = search.basis.members
        first = fixed_count(nx, 0)
        weights = np.where(members >= first, weights.clip(0), 0.0)
        overdrawn = (members == 0).any(1)
        sound = search.confirmed & ((members <= 0) | (members >= first)).all(1)
        totals = np.where(sound, weights.sum(1), np.nan)
        met = sound & (members >= first).all(1)
        self.bases = np.r_[members[met], self.bases][:_REMEMBERED]
        self.planes = np.r_[planes[met], self.planes][:_REMEMBERED]
        corners = np.where(members >= first, members, members.max(1, keepdims=True)) - first
        return Located(
            corners=corners.clip(0),
            weights=np.where(sound[:, None], weights / totals[:, None], 0.0),
            inside=sound & (~overdrawn | (totals <= 1 + _ON_SIDE)),
            gauges=totals,
            normals=planes[:, :nx] @ self.frame.T / overdraft_cost(np.dtype(float)),
        )
