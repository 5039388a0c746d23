"""Point location among the points of a design, by M's linear program."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._base import tolerances
from ..._base.arrays import Numeric, joined
from ..._base.kernels import in_turn
from ..._geometry.combinations import Combinations, Location
from ..._geometry.hull import whitening
from ..._geometry.pivoting import Columns, weights_of
from ..._geometry.simplex import (
    LinearProgram,
    Query,
    big_m,
    fixed_count,
    level_members,
    list_length,
    priced_columns,
    search_for,
)

# States are located in batches of this size, so that little is compiled.
_BATCH = 64
# For the same reason the columns are filled up to this many,
_LEAST_ROOM = 16_384
# times a power of this.
_ROOM_STEP = 4
# So many planes are kept as starts, and so many states compared with them at once.
_REMEMBERED = 1500
_AT_ONCE = 1024
# What a round costs for each entry of the columns, and for each of the basis.
_PRICING_WORK = 0.1
_PIVOTING_WORK = 300

# Members of a basis that are no points.
SLACK = -1
UNKNOWN = -2


class RayLocation(NamedTuple):
    """Each state's simplex and convex weights. Outside, those of its ray's boundary point."""

    corners: Int[np.ndarray, "k n"]
    weights: Float[np.ndarray, "k n"]
    inside: Bool[np.ndarray, " k"]
    # At least 1: the multiple of the domain that holds the state. NaN if the search failed.
    gauges: Float[np.ndarray, " k"]
    # For a state outside, the wall normal x <= 1 that its ray meets.
    normals: Float[np.ndarray, "k nx"]
    # For a state inside, the gradient of the interpolated values.
    slopes: Float[np.ndarray, "k nx"]
    # The search's last basis, to begin a later one from: points, `SLACK` or `UNKNOWN`.
    bases: Int[np.ndarray, "k n"]

    @property
    def combinations(self) -> Combinations:
        return Combinations(self.corners, self.weights)


def jittered(values: Float[np.ndarray, " p"], share: float) -> Float[np.ndarray, " p"]:
    return values * (1 + share * np.random.default_rng(0).random(len(values)))


class _Searches(NamedTuple):
    members: Int[Numeric, "k m"]
    weights: Float[Numeric, "k m"]
    plane: Float[Numeric, "k m"]
    confirmed: Bool[Numeric, " k"]
    rounds: Int[Numeric, " k"]


@jax.jit
def _batch(program: LinearProgram, queries: Query) -> _Searches:
    nx = len(program.level) - 1
    found = in_turn(functools.partial(search_for, nx), program, queries, as_one=True)
    weights = jax.vmap(weights_of)(found.basis, queries.target)
    planes = jax.vmap(lambda basis: basis.plane)(found.basis)
    return _Searches(found.basis.members, weights, planes, found.confirmed, found.rounds)


def _samples_first(places: Int[np.ndarray, " k"]) -> list[Int[np.ndarray, " turn"]]:
    if len(places) <= _BATCH:
        return [places]
    samples = np.linspace(0, len(places) - 1, _BATCH).astype(int)
    return [places[samples], np.delete(places, samples)]


def _in_order(found: list[RayLocation], turns: list[Int[np.ndarray, " turn"]]) -> RayLocation:
    back = np.argsort(np.concatenate(turns))
    return RayLocation(*(part[back] for part in joined(found)))


class Locator:
    """The first point is the set-point, at value 0. So are the vertices of any listed target.

    The values are jittered a little, which parts the ties between mirrored points.
    """

    def __init__(
        self,
        states: Float[np.ndarray, "p nx"],
        values: Float[np.ndarray, " p"],
        jitter: float = tolerances.JITTER,
    ) -> None:
        count, nx = states.shape
        values = jittered(values, jitter)
        self.frame = whitening(states).T
        # The search is quickest with the points in the order of their values.
        self.order = np.argsort(values, kind="stable")
        self.framed = states[self.order] @ self.frame
        self.ranks = np.argsort(self.order)
        self.top = values.max()
        self.costs = values[self.order] / self.top
        power = np.ceil(np.log(max(count / _LEAST_ROOM, 1)) / np.log(_ROOM_STEP))
        room = int(_LEAST_ROOM * _ROOM_STEP**power)
        priced = priced_columns(np.c_[self.framed, np.ones(count)], self.costs, nx, room)
        none = Columns(np.zeros((nx + 1, 0)), np.zeros(0), np.zeros(0))
        members = level_members(nx, [fixed_count(nx, 0)])
        with jax.enable_x64(True):
            cpu = jax.local_devices(backend="cpu")[0]
            self.program = jax.device_put(LinearProgram(none, priced, members, np.zeros(())), cpu)
        # Bases that were met before, and their planes. A search starts from the highest.
        self.bases = members[None].astype(np.int32)
        self.planes = np.zeros((1, nx + 1))
        # In units of about one multiplication in a plan: one round of a search, and all so far.
        self.round_work = _PRICING_WORK * count * (nx + 1) + _PIVOTING_WORK * (nx + 1) ** 2
        self.work = 0

    def locate(self, x: Float[np.ndarray, "... nx"]) -> Location:
        """With a leading axis for the cases, those of one point are taken to be near each other."""
        if x.ndim == 2:
            found = self.search(x)
            return Location(found.combinations, found.inside)
        cases, count, nx = x.shape
        found = self.search(x.swapaxes(0, 1).reshape(-1, nx), grouped=True)
        parts = (part.reshape(count, cases, *part.shape[1:]).swapaxes(0, 1) for part in found)
        found = RayLocation(*parts)
        return Location(found.combinations, found.inside)

    def walls_beyond(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, "k nx"]:
        found = self.search(x)
        return np.where((~found.inside & np.isfinite(found.gauges))[:, None], found.normals, 0.0)

    def search(self, x: Float[np.ndarray, "k nx"], grouped: bool = False) -> RayLocation:
        """`grouped` says that near states follow one another."""
        places = np.arange(len(x))
        # Some of each group leave good starts for the others, or else the first few do.
        if grouped:
            parts = np.split(places, np.arange(_AT_ONCE, len(x), _AT_ONCE))
            turns = [turn for part in parts for turn in _samples_first(part)]
        else:
            turns = np.split(places, np.arange(_AT_ONCE // 8, len(x), _AT_ONCE))
        found = [self._located(x[turn], None, np.full(len(turn), -1)) for turn in turns]
        return _in_order(found, turns)

    def search_from(
        self,
        x: Float[np.ndarray, "k nx"],
        bases: Int[np.ndarray, "k n"],
        barred: Int[np.ndarray, " k"] | None = None,
    ) -> RayLocation:
        """From the bases of searches among points that were nearly these.

        `barred` names a point for each state, which is then located among the others.
        """
        if not len(x):
            return RayLocation(bases, 1.0 * bases, np.ones(0, bool), np.ones(0), x, x, bases)
        is_known = (bases != UNKNOWN).all(1)
        # Those with a basis leave good starts for the others.
        unknown = np.flatnonzero(~is_known)
        firsts = np.arange(_BATCH if not is_known.any() else _AT_ONCE, len(unknown), _AT_ONCE)
        turns = list(filter(len, [np.flatnonzero(is_known), *np.split(unknown, firsts)]))
        first = fixed_count(x.shape[1], 0)
        members = np.where(bases == SLACK, 0, first + self.ranks[bases]).astype(np.int32)
        columns = np.full(len(x), -1) if barred is None else self.ranks[barred]
        found = [
            self._located(x[turn], members[turn] if is_known[turn[0]] else None, columns[turn])
            for turn in turns
        ]
        return _in_order(found, turns)

    def spent_work(self) -> float:
        """The work of the searches since the last call, in multiplications."""
        work, self.work = self.work, 0
        return work

    @functools.cached_property
    def _bearings(self) -> Float[np.ndarray, "nx p"]:
        """Their products with a framed state rank the points by angle, where M is about round."""
        moving = self.costs > 0
        shape = (self.framed[moving].T / self.costs[moving]) @ self.framed[moving]
        turned = self.framed @ np.linalg.pinv(shape)
        lengths = np.sqrt(np.abs(np.sum(turned * self.framed, axis=1))).clip(tolerances.TINY)
        return np.ascontiguousarray(turned.T / lengths, np.float32)

    def _likely(self, framed: np.ndarray, is_warm: bool) -> Int[np.ndarray, "k listed"] | None:
        """Points in about each state's direction. With many states they halve the pivots."""
        count, nx = self.framed.shape
        width = list_length(nx)
        if nx <= tolerances.MAX_FACET_STATES:
            return None
        if is_warm:
            # A basis that was optimal just before mostly needs no pivot.
            return np.zeros((len(framed), width), np.int32)
        cosines = framed.astype(np.float32) @ self._bearings
        cosines = np.pad(cosines, ((0, 0), (0, -count % width)), constant_values=-np.inf)
        cosines = cosines.reshape(len(framed), -1, width)
        places = (cosines.argmax(1) * width + np.arange(width)).clip(max=count - 1)
        return np.take_along_axis(places, np.argsort(-cosines.max(1)), 1).astype(np.int32)

    def _highest_bases(self, targets: np.ndarray, barred: np.ndarray) -> Int[np.ndarray, "k n"]:
        heights = targets @ self.planes.T
        if (barred >= 0).any():
            first = fixed_count(targets.shape[1] - 1, 0)
            uses = np.zeros((len(self.costs), len(self.bases)), bool)
            uses[(self.bases - first).clip(0).T, np.arange(len(self.bases))] = True
            heights[uses[barred]] = -np.inf
        return self.bases[heights.argmax(1)]

    def _searches(self, x: np.ndarray, starts: np.ndarray | None, barred: np.ndarray) -> _Searches:
        targets = np.c_[x @ self.frame, np.ones(len(x))]
        is_warm = starts is not None
        members = self._highest_bases(targets, barred) if starts is None else starts
        # The set-point fills up the last batch, since it is found at once.
        spare = -len(x) % _BATCH
        targets = np.r_[targets, np.tile(np.eye(targets.shape[1])[-1], (spare, 1))]
        members = np.r_[members, np.tile(np.asarray(self.program.level), (spare, 1))]
        barred = np.pad(barred, (0, spare), constant_values=-1).astype(np.int32)
        batches = []
        for part in np.arange(len(targets)).reshape(-1, _BATCH):
            likely = self._likely(targets[part, :-1], is_warm)
            query = Query(targets[part], members[part], likely, barred[part])
            with jax.enable_x64(True):
                batches.append(_batch(self.program, query))
        return _Searches(*(part[: len(x)] for part in joined(batches)))

    def _located(self, x: np.ndarray, starts: np.ndarray | None, barred: np.ndarray) -> RayLocation:
        nx = x.shape[1]
        members, weights, planes, confirmed, rounds = self._searches(x, starts, barred)
        self.work += rounds.sum() * self.round_work
        first = fixed_count(nx, 0)
        weights = np.where(members >= first, weights.clip(0), 0.0)
        uses_slack = (members == 0).any(1)
        sound = confirmed & ((members <= 0) | (members >= first)).all(1)
        # Slivers on the way can spoil the weights without the search's noticing.
        combined = np.einsum("kc,kcn->kn", weights, self.framed[(members - first).clip(0)])
        framed = x @ self.frame
        # A state outside needs only its wall, and may be far away.
        outside = tolerances.COINCIDENT * np.abs(framed).max(1).clip(1.0)
        allowed = np.where(uses_slack, outside, tolerances.INCIDENCE)
        sound &= np.abs(combined - framed).max(1) <= allowed
        totals = np.where(sound, weights.sum(1), np.nan)
        met = sound & (members >= first).all(1) & (barred < 0)
        self.bases = np.r_[members[met], self.bases][:_REMEMBERED]
        self.planes = np.r_[planes[met], self.planes][:_REMEMBERED]
        corners = np.where(members >= first, members, members.max(1, keepdims=True)) - first
        corners = self.order[corners.clip(0)]
        slopes = planes[:, :nx] @ self.frame.T
        bases = np.where(members >= first, corners, SLACK)
        return RayLocation(
            corners=corners,
            weights=np.where(sound[:, None], weights / totals[:, None], 0.0),
            inside=sound & (~uses_slack | (totals <= 1 + tolerances.MERGE)),
            gauges=totals,
            normals=slopes / big_m(np.dtype(float)),
            slopes=np.where((sound & ~uses_slack)[:, None], self.top * slopes, 0.0),
            bases=np.where(sound[:, None] & (members >= 0), bases, UNKNOWN),
        )
