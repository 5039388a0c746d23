"""A primal-dual interior-point method for many small blocks that sparse equations tie together.

Like the native engine it stops on the central path, where the solution is unique and smooth. A
library's solver would go on to the degenerate optimum, and could not start from the last solution.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array

from ..._base import tolerances
from ..interior_point import step_length
from .saddle import Saddle

# Slack × dual at the solution, where each block's objective has size 1.
BARRIER = 2e-5
# A cold start takes about 25 iterations, and an infeasible program all of these.
_MOST_ITERATIONS = 80
# A step goes at most this share of the way to a bound.
_STEP_SHARE = 0.99
# Each step is solved to this share only, since the next one makes up for its error.
_ROUGH = 1e-3


class BlockProgram(NamedTuple):
    """Minimise Σ ½ yᵢ hessianᵢ yᵢ + gradientᵢ yᵢ with equations y = right, rows yᵢ <= boundsᵢ."""

    hessians: Float[np.ndarray, "p m m"]
    gradients: Float[np.ndarray, "p m"]
    equations: csr_array
    right: Float[np.ndarray, " e"]
    rows: Float[np.ndarray, "r m"]
    bounds: Float[np.ndarray, "p r"]
    # The equations that would fill in a sparse factorisation.
    border: Bool[np.ndarray, "k nx"]
    # Each gives way by this times its multiplier.
    gives: Float[np.ndarray, " e"]


class Iterate(NamedTuple):
    unknowns: Float[np.ndarray, "p m"]
    # Of the equations.
    multipliers: Float[np.ndarray, " e"]
    slacks: Float[np.ndarray, "p r"]
    duals: Float[np.ndarray, "p r"]

    def advanced(self, step: "Iterate", length: float) -> "Iterate":
        return Iterate(*(own + length * change for own, change in zip(self, step, strict=True)))


class Newton:
    """The linearised optimality conditions at an iterate. Its ordering is found once."""

    def __init__(self, program: BlockProgram) -> None:
        self.program = program
        width = program.gradients.shape[1]
        self.saddle = Saddle(program.equations, program.gives, program.border, width)

    def factor(self, at: Iterate) -> None:
        rows = self.program.rows
        self.at = at
        self.saddle.factor(
            self.program.hessians + (rows.T * (at.duals / at.slacks)[:, None]) @ rows
        )

    def step(self, residuals: Iterate, accuracy: float) -> Iterate:
        """It cancels these, of stationarity, the equations, the rows and slack × dual."""
        stationarity, equations, breaches, products = residuals
        rows = self.program.rows
        at = self.at
        pushed = (products - at.duals * breaches) / at.slacks
        solved = self.saddle.solve((pushed @ rows - stationarity).ravel(), -equations, accuracy)
        y = solved[: stationarity.size].reshape(stationarity.shape)
        multipliers = solved[stationarity.size :]
        slacks = -breaches - y @ rows.T
        return Iterate(y, multipliers, slacks, -(products + at.duals * slacks) / at.slacks)


def _residuals(program: BlockProgram, at: Iterate) -> Iterate:
    hessians, gradients, equations, right, rows, bounds, *_ = program
    y = at.unknowns
    stationarity = np.einsum("pij,pj->pi", hessians, y) + gradients + at.duals @ rows
    stationarity += (equations.T @ at.multipliers).reshape(y.shape)
    breaches = y @ rows.T + at.slacks - bounds
    products = at.slacks * at.duals - BARRIER
    misses = equations @ y.ravel() - right - program.gives * at.multipliers
    return Iterate(stationarity, misses, breaches, products)


def _first_iterate(program: BlockProgram, unknowns: np.ndarray, multipliers: np.ndarray) -> Iterate:
    """On the central path if these are. The more they miss, the farther inside it begins."""
    slacks = (program.bounds - unknowns @ program.rows.T).clip(tolerances.NEGLIGIBLE)
    guess = Iterate(unknowns, multipliers, slacks, BARRIER / slacks)
    miss = min(max(np.abs(part).max(initial=0.0) for part in _residuals(program, guess)), 1.0)
    if miss < tolerances.CONVERGED:
        return guess
    return guess._replace(slacks=slacks + miss / 2, duals=guess.duals.clip(max=1 / miss) + miss / 2)


def _has_converged(residuals: Iterate, at: Iterate) -> bool:
    sizes = 1 + np.abs(at.multipliers).max()
    errors = (np.abs(part).max(initial=0.0) for part in residuals)
    goals = sizes * tolerances.INCIDENCE, tolerances.MERGE, tolerances.MERGE, tolerances.FLAT
    return all(error <= goal for error, goal in zip(errors, goals, strict=True))


def central_point(
    program: BlockProgram, unknowns: np.ndarray, multipliers: np.ndarray
) -> Iterate | None:
    """By Mehrotra's predictor and corrector, from a guess. None if it is not reached."""
    newton = Newton(program)
    at = _first_iterate(program, unknowns, multipliers)
    for _ in range(_MOST_ITERATIONS):
        residuals = _residuals(program, at)
        if _has_converged(residuals, at):
            given = np.abs(program.gives * at.multipliers).max()
            return at if given <= tolerances.VERIFICATION else None
        if not np.abs(at.multipliers).max() < tolerances.NO_LIMIT:
            break
        newton.factor(at)
        step = newton.step(residuals, _ROUGH)
        gap = np.abs(residuals.duals).sum() / max(at.duals.size, 1)
        # Close to the path plain Newton steps are best.
        if gap > BARRIER:
            reach = step_length(at, step, 1.0)
            aim = gap * (1 - reach) ** 3
            bent = residuals.duals - aim + reach * step.slacks * step.duals
            step = newton.step(residuals._replace(duals=bent), _ROUGH)
        at = at.advanced(step, step_length(at, step, _STEP_SHARE))
    return None


def adjoint(program: BlockProgram, at: Iterate, cotangent: Float[np.ndarray, "p m"]) -> Iterate:
    """The direction along which the Lagrangian's slope gives the gradient in the program's data."""
    newton = Newton(program)
    newton.factor(at)
    return newton.step(
        Iterate(cotangent, *(np.zeros_like(part) for part in at[1:])), tolerances.CONVERGED
    )
