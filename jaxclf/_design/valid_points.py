"""The map from any points to those of a valid certificate, and its derivative.

Each point z = (x, u) is divided by the least factor g for which

    g >= z's use of each limit,    g >= gauge(A x + B u + g w) / rate in each case,

where the gauge is that of the hull of the divided points. They then keep the limits and hold their
successors, and policy evaluation gives their values. Once each successor's simplex is known, both
steps are fixed points of maxima of linear functions. So the map needs no solver, and its derivative
is one adjoint fixed point for each step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base import tolerances
from .._base.arrays import Numeric, constant, namespace
from .._control.certificate import Quadratic
from .._problem.costs import Cost
from .._problem.system import Models

# A fixed point gets at most so many sweeps. Each passes a change on by one step of the plant.
_MOST_SWEEPS = 2000
# Beyond this factor the simplices are no longer those of the divided points, so none goes farther.
_LARGEST_FACTOR = 1.1
# A finely sampled plant leaves a successor mostly on its own point. A sweep solves for that
# weight, up to this short of the whole, and so goes many steps at once.
_LEAST_MOVE = 1e-3
# The sweeps of a derivative stop at this share of its size: for a descent, and for a user.
_ROUGH = 1e-4
EXACT = tolerances.JOGGLED


class PointPlant(NamedTuple):
    """What the points must obey. All states and inputs are measured from the set-point."""

    cases: Models
    # The limits are rows (x, u) <= 1.
    limits: Float[Numeric, "m nx+nu"]
    # The share of the hull that must hold each successor.
    rate: Float[Numeric, ""]


class Simplices(NamedTuple):
    """Where some states lie among the points, for a convex function that interpolates those.

    If the points are mirrored, corner 2k is point k, and corner 2k + 1 its mirror image.
    """

    corners: Int[Numeric, "... n"]
    weights: Float[Numeric, "... n"]
    # The function's gradient on each simplex.
    slopes: Float[Numeric, "... nx"]


def with_images(states: Float[Numeric, "p n"], copies: int) -> Float[Numeric, "copies*p n"]:
    """With two copies, each is followed by its mirror image."""
    xp = namespace(states)
    return xp.stack([states, -states][:copies], axis=1).reshape(-1, states.shape[1])


class Affine(NamedTuple):
    """Functions of the points' values: for each, offset + the weighted sum over some points."""

    points: Int[Array, "... n"]
    weights: Float[Array, "... n"]
    offsets: Float[Array, "..."]

    def of(self, values: Float[Array, " p"]) -> Float[Array, "..."]:
        return self.offsets + jnp.sum(self.weights * values[self.points], axis=-1)


def interpolation(
    simplices: Simplices, x: Float[Array, "... nx"], states: Float[Array, "p nx"], copies: int
) -> Affine:
    """The function at x. It is exact to first order in x and in the points' states.

    The weights solve a linear program, whose multipliers are the slopes. So by the envelope
    theorem, both count as constants.
    """
    corners, weights, slopes = simplices
    combined = jnp.sum(weights[..., None] * with_images(states, copies)[corners], axis=-2)
    return Affine(corners // copies, weights, jnp.sum(slopes * (x - combined), axis=-1))


def _solved_for_own(needs: Affine, more: Float[Array, "cases p"] | float) -> Affine:
    """v >= needs.of(v) + more v at each point, with that point's own terms moved to the left."""
    is_own = needs.points == jnp.arange(needs.points.shape[-2])[:, None]
    own = jnp.sum(needs.weights * is_own, axis=-1) + more
    moved = jnp.minimum(own, 1 - _LEAST_MOVE)
    # What is not moved stays on the right, as one more corner.
    places = jnp.broadcast_to(jnp.arange(own.shape[-1], dtype=needs.points.dtype), own.shape)
    points = jnp.concatenate([needs.points, places[..., None]], axis=-1)
    weights = jnp.concatenate([needs.weights * ~is_own, (own - moved)[..., None]], axis=-1)
    return Affine(points, weights / (1 - moved[..., None]), needs.offsets / (1 - moved))


class FixedPoint(NamedTuple):
    values: Float[Array, " p"]
    is_reached: Bool[Array, ""]


def _iterated(
    sweep: Callable[[Array], Array], first: Array, is_near: Callable[[Array, Array], Array]
) -> FixedPoint:
    """Sweep until two results are near each other."""

    def turn(state: tuple[FixedPoint, Array]) -> tuple[FixedPoint, Array]:
        (values, _), count = state
        later = sweep(values)
        return FixedPoint(later, is_near(later, values)), count + 1

    def goes_on(state: tuple[FixedPoint, Array]) -> Array:
        (values, is_reached), count = state
        return ~is_reached & (count < _MOST_SWEEPS) & jnp.isfinite(values.sum())

    start = FixedPoint(first, jnp.asarray(False))
    return jax.lax.while_loop(goes_on, turn, (start, jnp.int32(0)))[0]


def with_derivative(
    solution: Array, sweep: Affine, push: Numeric = 0.0, accuracy: float = _ROUGH
) -> Float[Array, " p"]:
    """The solution of v = sweep.of(v) + push, with the derivative that this equation gives it."""
    solution = constant(solution)
    linear = constant(sweep._replace(offsets=jnp.zeros_like(solution)))

    def is_near(new: Array, old: Array) -> Array:
        return jnp.abs(new - old).sum() <= accuracy * jnp.abs(new).sum()

    def solve(product: Callable[[Array], Array], right: Array) -> Array:
        return _iterated(lambda v: v + right - product(v), right, is_near).values

    moved = sweep.of(solution) + push
    change = moved - constant(moved)
    return solution + jax.lax.custom_linear_solve(lambda v: v - linear.of(v), change, solve, solve)


def _blended(needs: Affine, shares: Float[Array, "cases p"]) -> Affine:
    """For each point, the sum of its cases in these shares."""
    count = shares.shape[1]
    points = needs.points.swapaxes(0, 1).reshape(count, -1)
    weights = (shares[..., None] * needs.weights).swapaxes(0, 1).reshape(count, -1)
    return Affine(points, weights, jnp.sum(shares * needs.offsets, axis=0))


class Shrinking(NamedTuple):
    """The conditions on the factors g."""

    # The least that each may be, and then its point's use of each limit.
    floors: Float[Array, "m+1 p"]
    # What each case's successor asks for.
    needs: Affine

    def least(self, accuracy: Numeric, guess: Array | None = None) -> FixedPoint:
        """Without a guess, the sweeps rise to the least factors from below."""
        floors = self.floors.max(0)
        most = _LARGEST_FACTOR * jnp.maximum(floors, 1)

        def sweep(factors: Array) -> Array:
            return self.needs.of(factors).max(0).clip(floors, most)

        first = floors if guess is None else guess
        found = _iterated(sweep, first, lambda new, old: jnp.abs(new - old).max() <= accuracy)
        return found._replace(is_reached=found.is_reached & (found.values < most).all())

    def binding(self, factors: Array, softness: Numeric, reach: Numeric = 0.0) -> Affine:
        """The sweep of the conditions that bind. Those within about `softness` of that share it.

        A successor counts as binding if it is within `reach`, as it would after such a change.
        """
        terms = constant(jnp.concatenate([self.floors, self.needs.of(factors) + reach]))
        of_floors, of_cases = jnp.split(jax.nn.softmax(terms / softness, 0), [len(self.floors)])
        sweep = _blended(self.needs, of_cases)
        return sweep._replace(offsets=sweep.offsets + jnp.sum(of_floors * self.floors, axis=0))


def shrinking_of(
    plant: PointPlant,
    pairs: Float[Array, "p nx+nu"],
    floors: Float[Array, " p"],
    is_free: Bool[Array, " p"],
    simplices: Simplices,
    copies: int,
) -> Shrinking:
    """The simplices are the gauge's, at each case's successors. Only free points shrink."""
    x, u = jnp.split(pairs, [plant.cases.w.shape[1]], axis=1)
    gauges = interpolation(simplices, plant.cases.drifts(x, u), x, copies)
    # The disturbance does not shrink with its point.
    pushes = jnp.sum(simplices.slopes * plant.cases.w[:, None], axis=-1)
    share = is_free / plant.rate
    needs = Affine(gauges.points, gauges.weights * share[:, None], gauges.offsets * share)
    uses = plant.limits @ pairs.T * is_free
    floors = jnp.where(is_free, floors, 1.0)
    return Shrinking(jnp.concatenate([floors[None], uses]), _solved_for_own(needs, pushes * share))


class Charges(NamedTuple):
    """What the points' values pay for."""

    cost: Cost
    # With one, they pay only for departing from its gain.
    quadratic: Quadratic | None
    # That of a definite quadratic, of about the optimal cost's size.
    matrix: Float[Numeric, "nx nx"]
    # 1 if M is 0 on a target, and otherwise 0.
    on_target: Float[Numeric, ""]

    def base(self, x: Float[Numeric, "k nx"]) -> Float[Numeric, " k"]:
        """M's quadratic. On a target the definite one stands in, so that the sum is above 0."""
        if self.quadratic is not None:
            return self.quadratic.at(x)
        return self.on_target * (x @ self.matrix * x).sum(1)

    def stage(self, pair: Float[Array, " nx+nu"]) -> Float[Array, ""]:
        x, u = jnp.split(pair, [len(self.matrix)])
        least = tolerances.CORE_COST * x @ self.matrix @ x
        if self.quadratic is not None:
            return least + self.quadratic.departure_costs(x, u)
        return least + self.cost(x, u)


class Pricing(NamedTuple):
    """The conditions on the values: each is at least what every case asks for."""

    needs: Affine

    def least(self, guess: Float[Array, " p"], accuracy: float) -> FixedPoint:
        """Until a sweep changes no value by more than this share."""
        return _iterated(
            lambda values: self.needs.of(values).max(0),
            guess,
            lambda new, old: (jnp.abs(new - old) <= accuracy * jnp.abs(new)).all(),
        )

    def binding(self, values: Array) -> Affine:
        """The sweep of each point's worst case."""
        worst = constant(self.needs.of(values)).argmax(0)
        return jax.tree.map(lambda part: part[worst, jnp.arange(len(values))], self.needs)


def pricing_of(
    plant: PointPlant,
    pairs: Float[Array, "p nx+nu"],
    stages: Float[Array, " p"],
    is_free: Bool[Array, " p"],
    simplices: Simplices,
    copies: int,
) -> Pricing:
    """The simplices are the values', at each case's successors. Only free points have a value."""
    x, u = jnp.split(pairs, [plant.cases.w.shape[1]], axis=1)
    # The weights sum to the rate, and so have a derivative in it.
    simplices = simplices._replace(weights=simplices.weights * (plant.rate / constant(plant.rate)))
    later = interpolation(simplices, plant.cases.successors(x, u), x, copies)
    offsets = (stages + later.offsets) * is_free
    needs = Affine(later.points, later.weights * is_free[:, None], offsets)
    return Pricing(_solved_for_own(needs, 0.0))
