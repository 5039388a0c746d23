"""A primal-dual interior-point method that stops on the central path, with an implicit derivative.

The optimum is degenerate, and not differentiable. The point at a fixed barrier parameter μ is
strictly feasible, unique and smooth in the data.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

_MAX_ITERATIONS = 300
_FIRST_SLACK = 0.05

Rows = Float[Array, " rows"]


class Program(Protocol):
    """Minimise a convex objective subject to convex constraints <= 0; itself a pytree."""

    def objective(self, point: Any) -> Array: ...
    def constraints(self, point: Any) -> Rows: ...
    def factor(self, point: Any, duals: Rows, weights: Rows) -> PyTree: ...
    def solve(self, factors: Any, right: Any) -> PyTree: ...


class Iterate(NamedTuple):
    point: PyTree
    slacks: Rows
    duals: Rows


def _newton(program: Program, factors: PyTree, at: Iterate, aims: Rows) -> Iterate:
    """The step towards stationarity, feasibility, and slack × dual = aim."""
    values, forward = jax.linearize(program.constraints, at.point)
    pushes = at.duals + (at.duals * values + aims) / at.slacks
    (pulled,) = jax.linear_transpose(forward, at.point)(pushes)
    right = jax.tree.map(lambda a, b: -a - b, jax.grad(program.objective)(at.point), pulled)
    point = program.solve(factors, right)
    slacks = -values - at.slacks - forward(point)
    return Iterate(point, slacks, (aims - at.duals * slacks) / at.slacks - at.duals)


def _length(at: Iterate, step: Iterate, share: float) -> Float[Array, ""]:
    """The longest part of the step that leaves `1 - share` of every slack and dual."""
    steepest = jnp.max(jnp.maximum(-step.slacks / at.slacks, -step.duals / at.duals))
    return share / jnp.maximum(steepest, share)


def _advance(at: Iterate, step: Iterate, length: Float[Array, ""]) -> Iterate:
    return jax.tree.map(lambda value, change: value + length * change, at, step)


def central_point(
    program: Program, start: PyTree, barriers: Rows, level: float
) -> tuple[PyTree, Bool[Array, ""]]:
    """The point where slack × dual equals the barrier in every row, and whether it was reached.

    The search starts where slack × dual is `level`.
    """
    fixed, start, goals = jax.lax.stop_gradient((program, start, barriers))

    def factor(at: Iterate) -> PyTree:
        return fixed.factor(at.point, at.duals, at.duals / at.slacks)

    def distance(at: Iterate) -> Array:
        return jnp.mean(jnp.abs(at.slacks * at.duals - goals))

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, at, _, _, count = state
        # Mehrotra's predictor and corrector, aimed at the goals in place of zero.
        factors = factor(at)
        now = distance(at)
        trial = _newton(fixed, factors, at, goals)
        reach = _length(at, trial, 1.0)
        progress = jnp.nan_to_num(distance(_advance(at, trial, reach)) / now)
        aims = goals + now * progress.clip(0, 1) ** 3
        # Close to the goal the corrector can cycle, and plain Newton steps do not need it.
        bend = (now > 1e-2 * goals.max()) * reach * trial.slacks * trial.duals
        step = _newton(fixed, factors, at, jnp.maximum(aims - bend, 0.1 * aims))
        error = jnp.max(jnp.abs(trial.slacks / at.slacks) + jnp.abs(trial.duals / at.duals))
        return at, _advance(at, step, _length(at, step, 0.85)), factors, error, count + 1

    def unfinished(state: tuple[Any, ...]) -> Array:
        at, _, _, error, count = state
        # Duals that run away show an infeasible program. NaN stops the loop too.
        return (error > 1e-5) & (count < _MAX_ITERATIONS) & (at.duals.max() < 1e9)

    slacks = jnp.maximum(-fixed.constraints(start), 0) + _FIRST_SLACK
    first = Iterate(start, slacks, level / slacks)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(factor, first))
    state = first, first, blank, jnp.asarray(jnp.inf), 0
    at, _, factors, error, _ = jax.lax.while_loop(unfinished, iterate, state)
    # One more Newton step, on the live data with the factors held fixed. It changes next to
    # nothing, and its derivative is the one that the implicit function theorem gives.
    last = _newton(program, factors, at, barriers)
    return jax.tree.map(jnp.add, at.point, last.point), error <= 1e-3
