"""M and the feedback at one state, from the optimal basis of M's linear program.

Combining the points' inputs so is the vertex control of Gutman and Cwikel (1986).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._base import tolerances
from ..._base.arrays import Numeric, constant, dot, either, largest, namespace, with_slopes_of
from ..._base.kernels import searched
from ..._geometry.pivoting import Basis, Columns, leverages, times, weights_of
from ..._geometry.simplex import (
    LinearProgram,
    OptimalBasis,
    Query,
    big_m,
    columns_of,
    fixed_count,
    level_members,
    optimal_basis,
    priced_columns,
)
from ..._problem.uncertainty import Tube
from ..form import Action, Law, drawing_passes, without_overflow
from .core import CoreLaw
from .starts import Hint, Starts, cold_hint, hint_of, search_from

# A state is drawn in along its ray until it is no larger than this, where the domain has size 1.
FARTHEST = 16.0
# So many searches run at once, which bounds their memory.
BATCH = 32


class Combination(NamedTuple):
    """A state as weights on points, plus a state of the tube."""

    points: Int[Array, " m"]
    # They sum to 1 in the domain, and to the gauge outside.
    weights: Float[Array, " m"]
    in_tube: Float[Array, " nx"]
    # At most 1 in the domain; `inf` if the search ran out.
    gauge: Float[Array, ""]
    basis: Basis


class PointLaw(Law):
    """The tables of the vertex form, as JAX arrays of one precision."""

    program: LinearProgram
    # States are measured from the set-point plus the tube's centre, and then multiplied by this.
    origin: Float[Array, " nx"]
    frame: Float[Array, "nx nx"]
    tube: Tube
    # M is their interpolation, plus any quadratic.
    values: Float[Numeric, " p"]
    quadratic: Float[Array, "nx nx"] | None
    # Measured from the set-point's input.
    inputs: Float[Array, "p nu"]
    setpoint_input: Float[Array, " nu"]
    starts: Starts
    core: CoreLaw | None

    def __call__(self, x: Float[Array, " nx"], hint: Hint | None = None) -> Action:
        error = x - self.origin
        in_core: Any = None if self.core is None else self.core.holds(error)
        combination = self.combination(x, hint, in_core)
        u, scaled = self._inputs(x, combination)
        gauge = combination.gauge
        if hint is not None:
            found = hint_of(constant(self.program), len(x), combination.basis)
            # The plane of a search that ran out may be above M, and so is no start.
            hint = either(jnp.isfinite(gauge), found, hint)
        if self.core is not None:
            on_gain = self.setpoint_input + self.core.input(jnp.where(in_core, error, 0))
            u = jnp.where(in_core, on_gain, u)
            gauge = jnp.where(in_core, 1, gauge)
        return Action(self.applied(without_overflow(x), gauge, u, scaled), gauge, hint)

    def first_hint(self, x: Float[Array, " nx"], signal: None = None) -> Hint:
        return cold_hint(*constant((self.program, self.starts, self.target(x))))

    def _inputs(self, x: Float[Array, " nx"], combination: Combination) -> tuple[Array, Array]:
        """The combination's, and its multiple for a state outside."""
        total = jnp.maximum(combination.weights.sum(), 1)
        on_points = times(self.inputs[combination.points].T, combination.weights)
        on_tube = times(self.tube.gain, combination.in_tube)
        u = self.setpoint_input + on_points / total + on_tube
        return u, self.setpoint_input + _remoteness(self._framed(x)) * (on_points + on_tube)

    def value(self, combination: Combination) -> Float[Array, ""]:
        """The interpolated part of M."""
        return times(self.values[combination.points], combination.weights)

    def quadratic_at(self, x: Float[Array, " nx"]) -> Float[Array, ""] | float:
        if self.quadratic is None:
            return 0.0
        error = x - self.origin
        return times(times(self.quadratic, error), error)

    def _framed(self, x: Float[Array, " nx"]) -> Float[Array, " nx"]:
        offset = jnp.where(jnp.isnan(x), 0, without_overflow(x - self.origin))
        return dot(list(offset), list(self.frame))

    def target(self, x: Float[Array, " nx"]) -> Float[Array, " m"]:
        """The right side of the program."""
        framed = self._framed(x)
        framed /= _remoteness(framed)
        return jnp.concatenate([framed, jnp.ones(len(self.program.level) - len(x), x.dtype)])

    def combination(
        self, x: Float[Array, " nx"], hint: Hint | None = None, is_skipped: Any = None
    ) -> Combination:
        """A search that is skipped counts as one that ran out."""
        program = self.program
        target = self.target(x)
        if hint is None:
            query = Query(target, self.first_hint(x).members)
            return self.read(target, optimal_basis(program, len(x), query, is_skipped))
        task = functools.partial(search_from, len(x)), (program, self.starts), (target, hint)
        return self.read(target, searched(*task, program.fits_one_function, is_skipped))

    def read(self, target: Float[Array, " m"], search: OptimalBasis) -> Combination:
        """The weights are within their bounds whatever the search found, and so is the input."""
        basis = search.basis
        program = self.program
        nx = len(self.origin)
        generators = len(basis.signs)
        count = len(self.values)
        places = basis.members - fixed_count(nx, generators)
        is_generator = (basis.members >= 0) & (basis.members < generators)
        is_slack = basis.members == generators
        low = jnp.where(is_generator, -1, 0).astype(target.dtype)
        high = jnp.where(is_generator, 1, jnp.where((places >= 0) | is_slack, FARTHEST**4, 0))

        right = target - times(program.generators.vectors, basis.signs)
        vectors = with_slopes_of(basis.vectors, columns_of(program, nx, basis.members).vectors)
        fixed = _polished_weights(basis, constant(right), nx)
        fixed = _drawn_in(basis, constant(target), fixed, low, high.astype(low.dtype), nx)
        fixed = _whole_if_better(basis, fixed, constant(right), nx)
        error = right - times(vectors, fixed)
        inverse = jnp.where(jnp.isfinite(basis.inverse), basis.inverse, 0)
        change = weights_of(basis._replace(inverse=inverse), error - constant(error))
        shares = with_slopes_of(fixed, change)

        weights = jnp.where((places >= 0) & (places < count), shares, 0)
        in_tube = self.tube.centre
        if generators:
            slots = basis.members == jnp.arange(generators)[:, None]
            in_tube += times(self.tube.generators.T, basis.signs + times(slots, shares))
        if corners := len(self.tube.corners):
            parts = jnp.where(places >= count, shares, 0)
            chosen = self.tube.corners[(places - count).clip(0, corners - 1)]
            in_tube += times(chosen.T, parts) / jnp.maximum(parts.sum(), 1)
        # Clipping raises the sums, and scaling them back moves the state a little.
        on_points = times(vectors[:nx], weights) * (1 - 1 / jnp.maximum(weights.sum(), 1))
        missed = jnp.abs(error[:nx] + on_points).max()
        gauge = jnp.maximum(weights.sum() * is_slack.any(), 1 + missed)
        gauge = jnp.where(search.confirmed, constant(gauge), jnp.inf)
        return Combination(places.clip(0, count - 1), weights, in_tube, gauge, basis)


def _remoteness(framed: Float[Array, " nx"]) -> Float[Array, ""]:
    """The factor by which a far state is drawn in."""
    return jnp.maximum(largest(jnp.abs(framed)) / FARTHEST, 1)


def _polished_weights(basis: Basis, right: Array, nx: int) -> Array:
    """In a sliver, one refinement leaves the weights' combination far from the state in float32."""
    weights = weights_of(basis, right)
    if weights.dtype != jnp.float32:
        return weights
    rest = right - times(basis.vectors, weights)
    polished = weights + weights_of(basis, rest)
    is_far = jnp.abs(rest[:nx]).max() > tolerances.good_enough(weights.dtype)
    is_nearer = jnp.abs(right - times(basis.vectors, polished)).max() < jnp.abs(rest).max()
    return jnp.where(is_far & is_nearer, polished, weights)


def _drawn_in(
    basis: Basis, target: Array, weights: Array, low: Array, high: Array, nx: int
) -> Array:
    """The weights within their bounds, for a state that rounding has put beyond a side.

    It is moved straight onto that side. Clipping alone would move it far along a sliver.
    """
    slopes = basis.inverse[:, :nx]
    sizes = leverages(basis, target, nx)
    for _ in range(drawing_passes(nx, weights.dtype)):
        breaches = weights.clip(low, high) - weights
        moves = jnp.abs(breaches) * sizes
        worst = jnp.arange(len(weights)) == moves.argmax()
        along = times(slopes, times(slopes.T, worst))
        moved = weights + along * times(breaches, worst) / times(along, worst)
        better = (jnp.abs(moved.clip(low, high) - moved) * sizes).max() < moves.max()
        weights = jnp.where(better & jnp.isfinite(moved).all(), moved, weights)
    return jnp.where(jnp.isfinite(weights), weights, 0).clip(low, high)


def _whole_if_better(basis: Basis, weights: Array, right: Array, nx: int) -> Array:
    """At a point itself every weight is on a bound, and clipping their noise would add up."""
    if weights.dtype != jnp.float32:
        return weights
    whole = jnp.round(weights)
    error = jnp.abs(right - times(basis.vectors, weights))[:nx].max()
    return jnp.where(jnp.abs(right - times(basis.vectors, whole)).max() < error, whole, weights)


def program_of(
    states: Float[Numeric, "p nx"], values: Float[Numeric, " p"], tube: Tube, frame: Numeric
) -> LinearProgram:
    """For states that are measured from the set-point, which is the first."""
    xp = namespace(states, values, tube, frame)
    count, nx = states.shape
    corners = len(tube.corners)
    generators = len(tube.generators)
    kinds = np.repeat(np.eye(2), [count, corners], axis=0)[:, : 1 + bool(corners)]
    vectors = xp.concatenate([xp.concatenate([states, tube.corners]) @ frame, kinds], axis=1)
    shares = values / values.max()
    # Tiny costs break the ties on the target, where M is 0. They are small beside its top, and
    # beside its least value, so that one very high point does not make them count.
    least = xp.where(shares > 0, shares, 1).min()
    tie_cost = xp.minimum(tolerances.SINGULAR, tolerances.VERIFICATION * least)
    # These differ in no pattern, and the first is 0.
    ties = tie_cost * np.sin(np.arange(max(corners, generators + 1)) ** 2.0) ** 2
    costs = xp.concatenate([shares, ties[:corners]])
    framed = tube.generators @ frame
    edges = xp.pad(framed, ((0, 0), (0, kinds.shape[1])))
    first = fixed_count(nx, generators)
    return LinearProgram(
        generators=Columns(edges.T, ties[1 : generators + 1], xp.abs(framed).max(1)),
        priced=priced_columns(vectors, costs, nx),
        level=level_members(nx, [first, first + count][: kinds.shape[1]]),
        tie_cost=xp.asarray(tie_cost),
    )


class Tangent(NamedTuple):
    """slope x + offset. It has no derivative in the state at which it was taken."""

    slope: Float[Array, " nx"]
    offset: Float[Array, ""]


def _tangent(law: PointLaw, x: Array, total: float) -> Tangent:
    """To the program's least cost, when the points' weights may sum to `total` for free."""
    law, x = constant((law, x))
    nx = len(x)
    target = law.target(x).at[nx].set(total)
    search = optimal_basis(law.program, nx, Query(target, law.first_hint(x).members))
    combination = law.read(target, search)
    plane = combination.basis.plane
    unit = big_m(x.dtype)
    used = combination.weights.sum()
    level = used * unit
    if total == 1:
        uses_slack = (combination.basis.members == len(combination.basis.signs)).any()
        beyond = unit * uses_slack * jnp.maximum(used - 1, 0)
        level = law.value(combination) / law.values.max() + beyond
    slope = times(law.frame, plane[:nx])
    # The target of a far state is drawn in, so the tangent is taken there.
    offset = level - times(plane[:nx], target[:nx]) - times(slope, law.origin)
    return Tangent(slope, jnp.where(search.confirmed, offset, jnp.inf))


def wall_at(law: PointLaw, x: Float[Array, " nx"], least: float = 0.0) -> Tangent:
    """To the gauge, which is 1 on the boundary and 0 on the target; at least `least`."""
    return Tangent(*(part / big_m(x.dtype) for part in _tangent(law, x, least)))


def piece_at(law: PointLaw, x: Float[Array, " nx"]) -> Tangent:
    """To M, which rises steeply beyond the domain."""
    slope, offset = (part * law.values.max() for part in _tangent(law, x, 1))
    law, x = constant((law, x))
    level, rise = jax.value_and_grad(law.quadratic_at)(x)
    return Tangent(slope + rise, offset + (level - times(rise, x)))
