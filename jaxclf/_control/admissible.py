"""The inputs that keep a controller's guarantees at one state, and the nearest of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import tolerances
from .._base.meshes import varying_like
from .._geometry.polytope import Polytope
from .._geometry.projection import Cut, Projection, uncut, with_cut
from .._problem.system import limited, models_of
from .controller import Controller
from .form import worst_piece, worst_wall

# A cut is met to within so many roundings. One that may be curved is aimed at from this power of
# the rounding inside, so that the search ends.
_ROUNDINGS = 4
_AIM_POWER = 2 / 3
# Cuts for each input. Each one on a curved side halves the error in one of them.
_CUTS = 24


class Constraint(NamedTuple):
    """linear (x, u) + offset + shares (γ L - M, the excess over two curved sets) <= 0."""

    linear: Float[Array, " nx+nu"]
    offset: Float[Array, ""]
    shares: Float[Array, " 3"]


class Search(NamedTuple):
    projection: Projection
    # Each constraint's value at the explicit law's input. No other input need do better.
    of_own: Float[Array, " kinds"]
    # Whether the projection's point is admissible.
    met: Bool[Array, ""]
    over: Bool[Array, ""]
    # So many inputs have been looked at: the law's own, the proposal, and one for each cut.
    turns: Int[Array, ""]

    @property
    def unchanged(self) -> Bool[Array, ""]:
        return self.met & (self.turns == 2)


class Admissible:
    """The set is widened to hold the explicit law's input, so it is never empty."""

    def __init__(self, controller: Controller, descent: float | None, x: Array) -> None:
        system = controller.system
        self.controller = controller
        self.descent = descent
        self.x = x
        self.eps = float(jnp.finfo(x.dtype).eps)
        self.worst_wall = worst_wall(controller, x.dtype)
        # M's tangent stands in for M, so that the state is located once.
        self.level = jnp.zeros((), x.dtype)
        self.slope = jnp.zeros_like(x)
        # Outside the domain M is infinite, and no descent is asked for.
        self.inside = jnp.asarray(True)
        if descent is not None:
            self.worst_piece = worst_piece(controller, x.dtype)
            level, slope = jax.value_and_grad(controller.value)(x)
            self.inside = jnp.isfinite(level)
            self.level = jnp.where(self.inside, level, 0)
            self.slope = jnp.where(self.inside, slope, 0)
        top = controller.vertices[:, -1].max()
        self.size = self.level + self.eps * top + jnp.finfo(x.dtype).tiny ** 0.5

        selectors = jnp.split(jnp.eye(system.nx + system.nu, dtype=x.dtype), [system.nx], axis=1)
        # Each limit on the input goes by its place among the curved terms.
        limits = dict(enumerate(limited(system, *selectors)[1:], 1))
        self.curved = [k for k, limit in limits.items() if not isinstance(limit.region, Polytope)]
        self.flat = [
            (region.H @ selector.T, region)
            for _, region, selector in limits.values()
            if isinstance(region, Polytope) and len(region.h)
        ]
        self.is_curved = descent is not None or bool(self.curved)
        # Flat limits are met exactly. They come first.
        others = len(self.curved) + 1 + (descent is not None)
        self.aimed_inside = np.repeat([False, True], [len(self.flat), others])

    def _curved_terms(self, x: Array, u: Array) -> Float[Array, " 3"]:
        controller = self.controller
        system = controller.system
        terms = [jnp.zeros((), x.dtype)] * 3
        if self.descent is not None:
            stage = controller.cost(x - system.setpoint, u - system.setpoint_input)
            fall = self.descent * stage - self.level - self.slope @ (x - self.x)
            terms[0] = jnp.where(self.inside, fall, 0)
        for k in self.curved:
            _, region, points = limited(system, x, u)[k]
            terms[k] = region.excess(points)
        return jnp.stack(terms).astype(x.dtype)

    def value(self, constraint: Constraint, x: Array, u: Array) -> Float[Array, "..."]:
        linear, offset, shares = constraint
        curved = jnp.sum(shares * self._curved_terms(x, u), -1)
        return jnp.sum(linear * jnp.concatenate([x, u]), -1) + offset + curved

    def _of_limits(self, u: Array) -> list[Constraint]:
        """The worst row of each flat limit, and then each curved one."""
        both = jnp.concatenate([self.x, u])
        picks = jnp.eye(3, dtype=u.dtype)
        found = []
        for rows, region in self.flat:
            rows = rows / region.internal.sizes[:, None]
            offsets = -region.h / region.internal.sizes
            worst = (rows @ both + offsets).argmax()
            found.append(Constraint(rows[worst], offsets[worst], 0 * picks[0]))
        return found + [Constraint(0 * both, 0 * both[0], picks[k]) for k in self.curved]

    def _of_successors(self, x: Array, u: Array) -> list[Constraint]:
        """The worst wall, and with a descent the worst piece of M."""
        steps = models_of(self.controller.system).steps
        picks = jnp.eye(3, dtype=x.dtype)
        wall = self.worst_wall(x, u)
        bound = 1 - tolerances.CLEARANCE / 2
        found = [Constraint(wall.slope @ steps[wall.model], wall.offset - bound, 0 * picks[0])]
        if self.descent is not None:
            piece = self.worst_piece(x, u)
            parts = piece.slope @ steps[piece.model], piece.offset, picks[0]
            found.append(Constraint(*(jnp.where(self.inside, p / self.size, 0) for p in parts)))
        return found

    def _breaks(self, values: Array, of_own: Array) -> Bool[Array, "..."]:
        return ~(values <= of_own.clip(0) + _ROUNDINGS * self.eps)

    def _candidates(self, u: Array, of_own: Array, is_idle: Array) -> Constraint:
        """One of each kind, stacked. If u breaks any constraint, it breaks one of these."""
        system = self.controller.system
        limits = self._of_limits(u)
        for limit, own in zip(limits, of_own, strict=False):
            is_idle |= self._breaks(self.value(limit, self.x, u), own)
        # Under vmap every row searches in every turn, so an idle one gets the quickest search.
        x = jnp.where(is_idle, system.setpoint, self.x)
        successors = self._of_successors(x, jnp.where(is_idle, system.setpoint_input, u))
        return jax.tree.map(lambda *parts: jnp.stack(parts), *limits, *successors)

    def admits(self, u: Array, of_own: Array) -> Bool[Array, ""]:
        candidates = self._candidates(u, of_own, jnp.asarray(False))
        return ~self._breaks(self.value(candidates, self.x, u), of_own).any()

    def _cut(self, candidates: Constraint, values: Array, of_own: Array, u: Array) -> Cut:
        """The constraint that u breaks the most, with the constraint itself as its label."""
        aims = jnp.maximum(of_own, -(self.eps**_AIM_POWER) * self.aimed_inside).astype(u.dtype)
        worst = (values - of_own.clip(0)).argmax()
        constraint = jax.tree.map(lambda part: part[worst], candidates)
        constraint = constraint._replace(offset=constraint.offset - aims[worst])
        excess, normal = jax.value_and_grad(self.value, 2)(constraint, self.x, u)
        return Cut(normal, excess, ~self._breaks(values, of_own).any(), constraint)

    def nearest(self, own: Array, proposed: Array, may_move: Array) -> Search:
        """It has no derivative. One loop asks about every input, so one search is compiled."""
        most = jnp.where(may_move, 2 + _CUTS * len(own), 2)

        def turn(search: Search) -> Search:
            is_own = search.turns == 0
            u = jnp.where(is_own, own, search.projection.point)
            candidates = self._candidates(u, search.of_own, search.over)
            values = self.value(candidates, self.x, u)
            of_own = jnp.where(is_own, values, search.of_own)
            cut = self._cut(candidates, values, of_own, u)
            added = with_cut(search.projection, cut._replace(met=cut.met | search.over))
            met = cut.met & ~is_own
            turns = search.turns + 1
            return Search(added.projection, of_own, met, met | added.stuck | (turns >= most), turns)

        blank = Constraint(jnp.concatenate([self.x, own]), own[0], jnp.zeros(3, own.dtype))
        unknown = jnp.full(len(self.aimed_inside), jnp.inf, own.dtype)
        no = jnp.asarray(False)
        first = Search(uncut(proposed, blank), unknown, no, no, jnp.asarray(0))
        return jax.lax.while_loop(
            lambda search: ~search.over, turn, varying_like(first, self.x, proposed)
        )
