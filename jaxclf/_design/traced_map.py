"""The map of `valid_points.py` in JAX alone: its searches and sweeps in turn, until both rest."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base import tolerances
from .._base.arrays import constant
from .._control.points.controller import axis_slopes
from .._control.points.law import program_of
from .._control.points.verification import successor_errors
from .._geometry.combinations import Combinations
from .._geometry.pivoting import weights_of
from .._geometry.simplex import Query, fixed_count, optimal_basis
from .._problem.uncertainty import Tube
from .growth.locator import UNKNOWN
from .growth.movable_points import DEEP_INSIDE
from .valid_points import (
    EXACT,
    PointPlant,
    Shrinking,
    Simplices,
    pricing_of,
    shrinking_of,
    with_derivative,
)

# The simplices are found anew at most so often. Two to five rounds are usual.
_MOST_ROUNDS = 30
# Verification charges an error a little more than its slopes along the axes.
_ERROR_PRICE = 2.0


class Hull(NamedTuple):
    """Some points' states, and the matrix that makes their hull round."""

    states: Float[Array, "p nx"]
    frame: Float[Array, "nx nx"]

    def search(
        self, values: Float[Array, " p"], x: Float[Array, "... nx"], bases: Int[Array, "... n"]
    ) -> Simplices:
        """For states inside, from the corners of simplices near theirs, or from negative ones."""
        nx = len(self.frame)
        none = jnp.zeros((0, nx))
        program = program_of(self.states, values, Tube(none, none, none, none), self.frame)
        first = fixed_count(nx, 0)

        def located(state: Array, basis: Array) -> Simplices:
            target = jnp.append(state @ self.frame, 1.0)
            members = jnp.where((basis >= 0).all(), first + basis, program.level)
            found = optimal_basis(program, nx, Query(target, members.astype(jnp.int32))).basis
            corners = (found.members - first).clip(0)
            # What the weights lack of 1 is on the set-point, whose own successor must be exact.
            weights = weights_of(found, target).clip(0) * (corners > 0) * state.any()
            return Simplices(corners, weights, values.max() * self.frame @ found.plane[:nx])

        found = jax.vmap(located)(x.reshape(-1, nx), bases.reshape(-1, nx + 1))
        return Simplices(*(part.reshape(*x.shape[:-1], -1) for part in found))

    def gauges(self, x: Float[Array, "... nx"], bases: Int[Array, "... n"]) -> Simplices:
        """Their weights sum to each state's gauge, which is the least value if all values are 1."""
        sizes = jnp.abs(x @ self.frame).max(-1, keepdims=True) / DEEP_INSIDE
        ones = jnp.ones(len(self.states)).at[0].set(0.0)
        found = self.search(ones, x / sizes.clip(tolerances.TINY), bases)
        return found._replace(weights=found.weights * sizes)


class _Round(NamedTuple):
    numbers: Float[Array, " p"]
    simplices: Simplices
    # The largest share by which the numbers changed; NaN if they are not finite.
    change: Float[Array, ""]
    number: Int[Array, ""]


def _settled(
    turn: Callable[[Array, Array], tuple[Array, Simplices]], first: Array, bases: Array
) -> _Round:
    """`turn` takes the numbers and the last simplices' corners, and gives both anew."""

    def next_round(last: _Round) -> _Round:
        numbers, simplices = turn(last.numbers, last.simplices.corners)
        change = jnp.abs(numbers - last.numbers) / numbers.clip(tolerances.TINY)
        change = jnp.where(jnp.isfinite(change).all(), change.max(), jnp.nan)
        return _Round(numbers, simplices, change, last.number + 1)

    def goes_on(last: _Round) -> Array:
        return (last.change > tolerances.INCIDENCE) & (last.number < _MOST_ROUNDS)

    blank = Simplices(bases, jnp.zeros(bases.shape), jnp.zeros(bases[..., 1:].shape))
    opening = _Round(first, blank, jnp.asarray(jnp.inf), jnp.int32(0))
    return jax.lax.while_loop(goes_on, next_round, opening)


def _round_frame(x: Float[Array, "p nx"], near: Float[Array, "nx nx"]) -> Float[Array, "nx nx"]:
    """One in which the states have orthogonal coordinates of size 1, given one that is near."""
    framed = x @ near
    root = jnp.linalg.cholesky(framed.T @ framed)
    frame = jax.scipy.linalg.solve_triangular(root, near.T, lower=True).T
    return frame / jnp.abs(x @ frame).max(0)


class Valid(NamedTuple):
    pairs: Float[Array, "p nx+nu"]
    frame: Float[Array, "nx nx"]
    # A state on the boundary along each axis, and then against each.
    axes: Combinations
    start_gauges: Float[Array, " k"]
    # The simplices of the successors' gauges.
    bases: Int[Array, "cases p n"]


def shrunk(
    plant: PointPlant,
    pairs: Float[Array, "p nx+nu"],
    is_free: Bool[Array, " p"],
    frame: Float[Array, "nx nx"],
    bases: Int[Array, "cases p n"],
    starts: Float[Array, "k nx"],
) -> Valid:
    """Each point divided by its least factor. The frame makes their hull about round."""
    nx = len(frame)
    fixed_plant, fixed_pairs, starts = constant((plant, pairs, starts))
    ones = jnp.ones(len(pairs))
    # These are searched along with the successors, so that one search is compiled for all.
    others = jnp.concatenate([jnp.eye(nx), -jnp.eye(nx), starts])

    def conditions(plant: PointPlant, pairs: Array, factors: Array, found: Simplices) -> Shrinking:
        later = Simplices(*(part[len(others) :].reshape(*bases.shape[:2], -1) for part in found))
        return shrinking_of(plant, pairs / factors[:, None], 1 / factors, is_free, later, 1)

    def turn(factors: Array, corners: Array) -> tuple[Array, Simplices]:
        x, u = jnp.split(fixed_pairs / factors[:, None], [nx], axis=1)
        later = fixed_plant.cases.successors(x, u).reshape(-1, nx)
        found = Hull(x, frame).gauges(jnp.concatenate([others, later]), corners)
        shrinking = conditions(fixed_plant, fixed_pairs, factors, found)
        return factors * shrinking.least(tolerances.NEGLIGIBLE, ones).values, found

    unknown = jnp.full((len(others), nx + 1), UNKNOWN, jnp.int32)
    uses = jnp.where(is_free, (fixed_pairs @ fixed_plant.limits.T).max(1), 1.0)
    first = jnp.concatenate([unknown, bases.reshape(-1, nx + 1)])
    factors, found, _, _ = _settled(turn, uses.clip(1), first)
    sweep = conditions(plant, pairs, factors, found).binding(ones, tolerances.INCIDENCE)
    pairs /= (factors * with_derivative(ones, sweep, accuracy=EXACT))[:, None]

    x = constant(pairs[:, :nx])
    corners, weights, _ = (part[: len(others)] for part in found)
    gauges = weights.sum(1)
    axes = Combinations(corners[: 2 * nx], (weights / gauges[:, None])[: 2 * nx])
    # A search that failed has not found a start, whatever its weights add up to.
    misses = jnp.abs((others - Combinations(corners, weights).of(x)) @ frame).max(1)
    later_corners = found.corners[len(others) :].reshape(bases.shape)
    return Valid(pairs, _round_frame(x, frame), axes, (gauges + misses)[2 * nx :], later_corners)


class Valued(NamedTuple):
    values: Float[Array, " p"]
    # Those of each case's successors.
    simplices: Simplices


def valued(
    plant: PointPlant,
    valid: Valid,
    stages: Float[Array, " p"],
    is_free: Bool[Array, " p"],
    guess: Float[Array, " p"],
    bases: Int[Array, "cases p n"],
) -> Valued:
    """By policy iteration. The successors lie in the share `plant.rate` of the hull."""
    fixed_plant, (pairs, frame, axes, _, _), fixed_stages = constant((plant, valid, stages))
    x, u = jnp.split(pairs, [len(frame)], axis=1)
    later = fixed_plant.cases.successors(x, u)
    rate = fixed_plant.rate

    def charges(values: Array, found: Simplices) -> Array:
        """For what the search has left of each successor."""
        errors = successor_errors(fixed_plant.cases, x, u, Combinations(*found[:2]))
        return _ERROR_PRICE * errors @ axis_slopes(axes, x, values)

    def turn(values: Array, corners: Array) -> tuple[Array, Simplices]:
        found = Hull(x, frame).search(values, later / rate, corners)
        found = found._replace(weights=rate * found.weights)
        paid = fixed_stages + charges(values, found)
        pricing = pricing_of(fixed_plant, pairs, paid, is_free, found, 1)
        return pricing.least(values, tolerances.NEGLIGIBLE).values, found

    values, found, *_ = _settled(turn, guess, bases)
    sweep = pricing_of(plant, valid.pairs, stages, is_free, found, 1).binding(values)
    return Valued(with_derivative(values, sweep, accuracy=EXACT), found)
