"""A primal-dual interior-point method that stops on the central path, with an implicit derivative.

The optimum is degenerate, and not differentiable. The point at a fixed barrier parameter μ is
strictly feasible, unique and smooth in the data.
"""

import functools
import operator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.tree import map as each
from jaxtyping import Array, Bool, PyTree

_MAX_ITERATIONS = 300
_FIRST_SLACK = 0.05


class Program(Protocol):
    """Minimise a convex objective subject to convex constraints <= 0; itself a pytree."""

    def objective(self, point: Any) -> Array: ...
    def constraints(self, point: Any) -> PyTree: ...
    def factor(self, point: Any, duals: Any, weights: Any) -> PyTree: ...
    def solve(self, factors: Any, right: Any) -> PyTree: ...


class Iterate(NamedTuple):
    point: PyTree
    slacks: PyTree
    duals: PyTree


def _largest(tree: PyTree) -> Array:
    return functools.reduce(jnp.maximum, (leaf.max() for leaf in jax.tree.leaves(tree)))


def _mean_excess(iterate: Iterate, barriers: PyTree) -> Array:
    """The mean distance of slack × dual from its goal."""
    gaps = jax.tree.leaves(each(lambda s, nu, mu: jnp.abs(s * nu - mu), *iterate[1:], barriers))
    return jnp.array([leaf.sum() for leaf in gaps]).sum() / sum(leaf.size for leaf in gaps)


def _newton(program: Program, factors: PyTree, at: Iterate, aims: PyTree) -> Iterate:
    """The step towards stationarity, feasibility, and slack × dual = aim."""
    values, forward = jax.linearize(program.constraints, at.point)
    pushes = each(lambda g, s, nu, aim: nu + (nu * g + aim) / s, values, at.slacks, at.duals, aims)
    (pulled,) = jax.linear_transpose(forward, at.point)(pushes)
    right = each(lambda a, b: -a - b, jax.grad(program.objective)(at.point), pulled)
    point = program.solve(factors, right)
    slacks = each(lambda g, s, change: -g - s - change, values, at.slacks, forward(point))
    duals = each(lambda s, nu, ds, aim: (aim - nu * ds) / s - nu, at.slacks, at.duals, slacks, aims)
    return Iterate(point, slacks, duals)


def _steepest(at: Iterate, step: Iterate) -> Array:
    """One over the longest step that keeps slacks and duals positive."""
    return _largest(each(lambda value, change: -change / value, at[1:], step[1:]))


def _advance(at: Iterate, step: Iterate, share: float) -> Iterate:
    """As much of the step as leaves `1 - share` of every slack and dual."""
    length = share / jnp.maximum(_steepest(at, step), share)
    return each(lambda value, change: value + length * change, at, step)


def central_point(
    program: Program, start: PyTree, barriers: PyTree, level: float
) -> tuple[PyTree, Bool[Array, ""]]:
    """The point where slack × dual equals the barrier in every row, and whether it was reached.

    The search starts where slack × dual is `level`.
    """
    fixed, start, goals = jax.lax.stop_gradient((program, start, barriers))

    def factor(at: Iterate) -> PyTree:
        return fixed.factor(at.point, at.duals, each(operator.truediv, at.duals, at.slacks))

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, at, _, _, count = state
        # Mehrotra's predictor and corrector, aimed at the goals in place of zero.
        factors, now = factor(at), _mean_excess(at, goals)
        trial = _newton(fixed, factors, at, goals)
        progress = _mean_excess(_advance(at, trial, 1.0), goals) / now
        excess = now * jnp.nan_to_num(progress).clip(0, 1) ** 3
        # Close to the goal the corrector can cycle, and plain Newton steps do not need it.
        trust = (now > 1e-2 * _largest(goals)) / jnp.maximum(_steepest(at, trial), 1)

        def aim(mu: Array, ds: Array, dnu: Array) -> Array:
            return jnp.maximum(mu + excess - trust * ds * dnu, 0.1 * (mu + excess))

        step = _newton(fixed, factors, at, each(aim, goals, *trial[1:]))
        error = _largest(each(lambda value, change: jnp.abs(change / value), at[1:], trial[1:]))
        return at, _advance(at, step, 0.85), factors, error, count + 1

    def unfinished(state: tuple[Any, ...]) -> Array:
        at, _, _, error, count = state
        # Duals that run away show an infeasible program. NaN stops the loop too.
        return (error > 1e-5) & (count < _MAX_ITERATIONS) & (_largest(at.duals) < 1e9)

    slacks = each(lambda g: jnp.maximum(-g, 0) + _FIRST_SLACK, fixed.constraints(start))
    first = Iterate(start, slacks, each(lambda s: level / s, slacks))
    blank = each(lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(factor, first))
    state = first, first, blank, jnp.asarray(jnp.inf), 0
    at, _, factors, error, count = jax.lax.while_loop(unfinished, iterate, state)
    # One more Newton step, on the live data with the factors held fixed. It changes next to
    # nothing, and its derivative is the one that the implicit function theorem gives.
    return each(
        operator.add, at.point, _newton(program, factors, at, barriers).point
    ), error <= 1e-3
