"""The inputs that keep a controller's guarantees at a state, and the nearest to a proposal."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import tolerances
from .._base.arguments import as_call_vector, as_number, as_vector, require_type
from .._base.arrays import constant, full_precision, with_slopes_of
from .._base.record import Record, cast, is_traced
from .._base.tracing import on_any_mesh, unfolded, varying_like
from .._geometry.polytope import Polytope
from .._geometry.projection import Cut, Projection, uncut, with_cut
from .._problem.system import limit_selectors, limited
from .controller import Controller, as_state, require_single
from .form import law_of, usable_controller, without_overflow, worst_planes
from .outside import input_bounds
from .points.controller import has_quadratic

# A cut is met to within so many roundings. One that may be curved is aimed at from this power of
# the rounding inside, so that the search ends.
_ROUNDINGS = 4
_AIM_POWER = 2 / 3
# Cuts for each input. Each one on a curved side halves the error in one of them.
_CUTS = 24

# A proposal is drawn in until it is this power of 1 / rounding times the inputs' range away:
# 2e5 in float64. From farther out, the projection would lose its digits.
_FARTHEST_POWER = 1 / 3
# Active constraints whose normals agree to this power of the rounding are one.
_SAME_POWER = 2 / 3


class Bend(NamedTuple):
    """What a piece of M has above its tangent at one (x, u): a quadratic in the change."""

    matrix: Float[Array, "nx+nu nx+nu"]
    about: Float[Array, " nx+nu"]


class Constraint(NamedTuple):
    """linear (x, u) + offset + shares (γ L - M, the excess over two curved sets) + bend <= 0."""

    linear: Float[Array, " nx+nu"]
    offset: Float[Array, ""]
    shares: Float[Array, " 3"]
    bend: Bend | None = None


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

    def __init__(self, controller: Controller, descent: Array | None, x: Array) -> None:
        system = controller.system
        self.controller = controller
        self.descent = descent
        self.x = x
        self.eps = float(jnp.finfo(x.dtype).eps)
        self.worst = worst_planes(controller, x.dtype)
        # M's tangent stands in for M, so that the state is located once.
        self.level = jnp.zeros((), x.dtype)
        self.slope = jnp.zeros_like(x)
        # Outside the domain M is infinite, and no descent is asked for.
        self.inside = jnp.asarray(True)
        if descent is not None:
            level, slope = jax.value_and_grad(controller.value)(x)
            self.inside = jnp.isfinite(level)
            self.level = jnp.where(self.inside, level, 0)
            self.slope = jnp.where(self.inside, slope, 0)
        top = controller.vertices[:, -1].max()
        self.size = self.level + self.eps * top + jnp.finfo(x.dtype).tiny ** 0.5

        # Each limit on the input goes by its place among the curved terms.
        limits = dict(enumerate(limit_selectors(system)[1:], 1))
        self.curved = [k for k, limit in limits.items() if not isinstance(limit.region, Polytope)]
        self.flat = [
            (region.H @ selector.T.astype(x.dtype), region)
            for _, region, selector in limits.values()
            if isinstance(region, Polytope) and len(region.h)
        ]
        self.is_bent = descent is not None and has_quadratic(controller)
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
        linear, offset, shares, bend = constraint
        both = jnp.concatenate([x, u])
        curved = jnp.sum(shares * self._curved_terms(x, u), -1)
        if bend is not None:
            change = both - bend.about
            curved += jnp.einsum("...i,...ij,...j", change, bend.matrix, change)
        return jnp.sum(linear * both, -1) + offset + curved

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
        picks = jnp.eye(3, dtype=x.dtype)
        wall = self.worst.wall(x, u)
        bound = 1 - tolerances.CLEARANCE / 2
        found = [Constraint(wall.slope, wall.offset - bound, 0 * picks[0])]
        if self.descent is not None:
            both = self.worst.piece(x, u), picks[0]
            piece, shares = jax.tree.map(lambda p: jnp.where(self.inside, p / self.size, 0), both)
            bend = None if piece.bend is None else Bend(piece.bend, jnp.concatenate([x, u]))
            found.append(Constraint(piece.slope, piece.offset, shares, bend))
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
        *others, last = self._of_successors(x, jnp.where(is_idle, system.setpoint_input, u))
        straight = jax.tree.map(jnp.zeros_like, last.bend)
        others = [each._replace(bend=straight) for each in limits + others]
        return jax.tree.map(lambda *parts: jnp.stack(parts), *others, last)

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

        both = jnp.concatenate([self.x, own])
        bend = Bend(jnp.outer(both, both), both) if self.is_bent else None
        blank = Constraint(both, own[0], jnp.zeros(3, own.dtype), bend)
        unknown = jnp.full(len(self.aimed_inside), jnp.inf, own.dtype)
        no = jnp.asarray(False)
        first = Search(uncut(proposed, blank), unknown, no, no, jnp.asarray(0))
        return jax.lax.while_loop(
            lambda search: ~search.over, turn, varying_like(first, self.x, proposed)
        )


class _Held:
    """A controller that is no part of a pytree, so no optimiser sees its numbers."""

    def __init__(self, controller: Controller) -> None:
        self.controller = controller

    def __hash__(self) -> int:
        return hash(self.controller)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and self.controller == other.controller


class _Source(Record):
    """The controller and γ are leaves only if they are traced, so that no optimiser moves them."""

    traced_controller: Controller | None
    traced_descent: Float[Array, ""] | None
    held: _Held | None = eqx.field(static=True)
    descent: float | None = eqx.field(static=True)


def _checked_descent(descent: Any) -> Any:
    if is_traced(descent):
        given = jnp.asarray(as_vector(descent, "descent", 1, traceable=True))[0]
        return jnp.where(given > 1, 1, jnp.where(given < 0, 0, given))
    fixed = None if descent is None else as_number(descent, "descent")
    if not 0 <= (fixed or 0) <= 1:
        raise ValueError(f"descent (γ) must lie in [0, 1], or be None; got {descent}.")
    return fixed


class SafetyFilter(Record):
    """`filter(x, proposed)` is the admissible input nearest to the proposed one.

    An input is admissible if it keeps the limits, and every successor stays in the domain by 6e-5
    of its size. Such a proposal comes back unchanged. Near means Euclidean distance, in your
    units of the inputs. Outside the domain, a proposal is kept if it passes no input limit, and
    leaves no successor outside the domain, by more than the controller's own input does. Otherwise,
    and for a proposal that is NaN, the input is the controller's own.

    It runs under `jit`, `vmap` and `grad`, in float32 if the state is. It has no parameters: in a
    model, no optimiser sees or moves the controller's numbers.

    Args:
        controller: the controller whose domain and M are kept.
        descent: γ in [0, 1]. If given, M must also fall by γ times the stage cost. It may be
            traced, and is then clipped to that range and has a derivative.
    """

    internal: _Source

    def __init__(self, controller: Controller, descent: Float[Any, ""] | None = None) -> None:
        require_type(controller, "controller", Controller, "design or load returns one")
        require_single(controller)
        traced, fixed = eqx.partition(_checked_descent(descent), is_traced)
        if is_traced(controller):
            self.internal = _Source(controller, traced, None, fixed)
        elif controller.ok:
            self.internal = _Source(None, traced, _Held(usable_controller(controller)), fixed)
        else:
            raise ValueError("controller.ok is False, so it proves nothing; check the solve.")

    @property
    def controller(self) -> Controller:
        """The controller, without a derivative in its own numbers."""
        held = self.internal.held
        return constant(self.internal.traced_controller) if held is None else held.controller

    @property
    def descent(self) -> Float[Any, ""] | None:
        """γ."""
        traced = self.internal.traced_descent
        return self.internal.descent if traced is None else traced

    def __call__(self, x: Float[Any, " nx"], proposed: Float[Any, " nu"]) -> Float[Array, " nu"]:
        """The input to apply at one state."""
        controller = self.controller
        x = as_state(x, controller.system.nx)
        proposed = as_call_vector(proposed, "proposed", controller.system.nu).astype(x.dtype)
        return on_any_mesh(_filtered, controller, x, proposed, self.descent)

    def __repr__(self) -> str:
        return f"SafetyFilter({self.controller!r}, descent={self.descent})"


def _newton_step(region: Admissible, found: Projection, x: Array, proposed: Array) -> Array:
    """On the optimality conditions. It polishes a curved constraint, and gives the derivative."""

    def values(u: Array, x: Array) -> Array:
        return region.value(found.labels, x, u)

    def lagrangian(u: Array, x: Array) -> Array:
        return found.multipliers @ values(u, x)

    u = found.point
    curvature = jax.jacfwd(jax.jacfwd(lagrangian))(u, region.x)
    inverse = jnp.linalg.inv(jnp.eye(len(u), dtype=u.dtype) + curvature)
    normals = jax.jacfwd(values)(u, region.x)
    lengths = jnp.sqrt(jnp.sum(normals @ inverse * normals, axis=1))
    lengths = jnp.where(lengths > 0, lengths, 1)
    normals /= lengths[:, None]
    free = inverse @ (proposed - u - jax.jacfwd(lagrangian)(u, x))
    coupling = jnp.linalg.pinv(normals @ inverse @ normals.T, region.eps**_SAME_POWER, True)
    return free - inverse @ normals.T @ coupling @ (normals @ free + values(u, x) / lengths)


def _projected(region: Admissible, search: Search, x: Array, proposed: Array) -> Array:
    step = _newton_step(region, search.projection, x, proposed)
    step = jnp.where(jnp.isfinite(step), step, 0)
    u = search.projection.point
    if region.is_curved:
        polished = u + constant(step)
        u = jnp.where(region.admits(polished, search.of_own), polished, u)
    return with_slopes_of(u, step)


@jax.jit
@full_precision
def _filtered(controller: Controller, x: Array, proposed: Array, descent: Any) -> Array:
    """The admissible input nearest to the proposal, or the law's own if none is confirmed."""
    controller = unfolded(controller)
    own, gauge, _ = law_of(controller, x.dtype).act(x, None, None)
    inside = gauge <= 1 + tolerances.boundary(x.dtype)
    known = jnp.isfinite(x).all() & jnp.isfinite(own).all() & ~jnp.isnan(proposed).any()
    bounds = cast(input_bounds(controller.system, x.dtype), x.dtype)
    controller = cast(controller, x.dtype)
    # Where the answer is known, the search gets a problem that is solved already.
    x = jnp.where(known, without_overflow(x), controller.system.setpoint)
    anchor = jnp.where(known, own, controller.system.setpoint_input)
    proposed = jnp.where(known, proposed, anchor)
    descent = None if descent is None else jnp.asarray(descent, x.dtype)
    region = Admissible(controller, *constant((descent, x)))

    span = jnp.ptp(controller.vertex_inputs, axis=0).max()
    farthest = jnp.where(span > 0, span, 1) * region.eps**-_FARTHEST_POWER
    offset = jnp.nan_to_num(proposed - anchor).clip(-(region.eps**-2), region.eps**-2)
    share = farthest / jnp.maximum(jnp.abs(offset).max(), farthest)
    near = jnp.where(jnp.abs(offset).max() <= farthest, proposed, anchor + share * offset)
    search = region.nearest(*constant((anchor, near, inside)))
    # The search is over, so γ may have its derivative again.
    region.descent = descent
    u = jnp.where(search.unchanged, near, _projected(region, search, x, near))
    # This removes rounding only, so the derivative passes through.
    u -= constant(u - u.clip(*bounds))
    return jnp.where(known & search.met, u, own)
