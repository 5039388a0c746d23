"""The quadratic part of M, for a `QuadraticCost` and the gain that a design's points follow."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh

from .._base import tolerances
from .._base.arrays import Numeric
from .._base.messages import log
from .._control.certificate import Quadratic
from .._geometry.solvers import Outcome, cp, solve_conic
from .._invariance.gains import Regulator, spectral_radius, summed_cost
from .._problem.system import Models
from .._problem.units import Units

# Under several models, a larger quadratic allows a cheaper departure from the gain. This is about
# the share of M that departures make up.
_DEPARTURES = 0.2
# The solver's quadratic is to fall by this share of itself more than it must, for its own errors.
_SOLVER_ROOM = 1e-4
# A solve that stalls still counts from this accuracy on, since the result is checked.
_NEAR_ENOUGH = 1e-2


def _with_least_curvature(
    matrix: np.ndarray, gain: np.ndarray, models: Models, weight: np.ndarray
) -> Quadratic | None:
    """By Schur's complement. None unless the quadratic falls by more than the gain's stage cost."""
    nu, nx = gain.shape
    quadratic = Quadratic((matrix + matrix.T) / 2, gain, np.zeros((nu, nu)))
    spare = quadratic.spare_falls(models.steps, weight)
    on_gain = spare[:, :nx, :nx]
    crossed = spare[:, :nx, nx:]
    if not (np.linalg.eigvalsh(on_gain) > 0).all():
        return None
    needed = crossed.mT @ np.linalg.solve(on_gain, crossed) - spare[:, nx:, nx:]
    shape = needed.mean(0)
    shape += np.diag(tolerances.REGULARISATION * np.diag(shape) + tolerances.FLAT * shape.max())
    # The least multiple of that shape which is above what each model needs.
    size = max(eigh(each, shape, eigvals_only=True)[-1] for each in needed)
    size *= 1 + tolerances.REGULARISATION
    return quadratic._replace(curvature=size * (shape + shape.T) / 2)


def _of_one_model(regulator: Regulator, models: Models) -> Float[np.ndarray, "nx nx"]:
    """LQR's. Every state is charged a little more, so that M is definite and falls strictly."""
    lingering = summed_cost(models.loops(regulator.gain)[0], np.eye(len(regulator.loop)))
    size = max(np.linalg.norm(regulator.riccati, 2), tolerances.REGULARISATION)
    extra = tolerances.JOGGLED * size / np.linalg.norm(lingering, 2)
    return (1 + tolerances.REGULARISATION) * regulator.riccati + extra * lingering


def _of_several_models(
    regulator: Regulator, models: Models, weight: np.ndarray
) -> np.ndarray | None:
    """The least for the gain, by a program in coordinates where the regulator's are identities."""
    nu, nx = regulator.gain.shape
    inward = np.linalg.cholesky(regulator.riccati).T
    lift = np.zeros((nx + nu, nx + nu))
    lift[:, :nx] = np.r_[np.eye(nx), regulator.gain] @ np.linalg.inv(inward)
    lift[nx:, nx:] = np.linalg.inv(np.linalg.cholesky(regulator.curvature).T)
    matrix = cp.Variable((nx, nx), PSD=True)
    curvature = cp.Variable((nu, nu), symmetric=True)
    gap = np.zeros((nx, nu))
    both = cp.bmat([[(1 - _SOLVER_ROOM) * matrix, gap], [gap.T, curvature]])
    stage = lift.T @ weight @ lift + tolerances.CONVERGED * np.eye(nx + nu)
    falls = [both - stage - move.T @ matrix @ move >> 0 for move in inward @ models.steps @ lift]
    size = cp.trace(matrix) / nx + _DEPARTURES * cp.trace(curvature) / nu
    ending = solve_conic(cp.Problem(cp.Minimize(size), falls), tolerances.HARD_CONIC, _NEAR_ENOUGH)
    if ending.outcome is not Outcome.SOLVED:
        return None
    return inward.T @ np.asarray(matrix.value) @ inward


def quadratic_for(regulator: Regulator, models: Models, weight: np.ndarray) -> Quadratic | None:
    """None if no quadratic was found that falls under all the models."""
    if models.size == 1:
        matrix = _of_one_model(regulator, models)
    else:
        matrix = _of_several_models(regulator, models, weight)
    gain = regulator.gain
    found = None if matrix is None else _with_least_curvature(matrix, gain, models, weight)
    if found is None:
        log.info("M gets no quadratic: none was found that falls under the gain in every model.")
    return found


def in_sizes(
    models: Models, weight: Numeric, sizes: Float[Numeric, " nx+nu"]
) -> tuple[Models, Numeric]:
    """Both for (x, u) over these sizes."""
    nx = models.w.shape[1]
    steps = models.steps * sizes / sizes[:nx, None]
    return Models(steps[..., :nx], steps[..., nx:], models.w), weight * sizes * sizes[:, None]


def quadratic_for_gain(
    guide: Quadratic, models: Models, weight: np.ndarray, sizes: Float[np.ndarray, " nx+nu"]
) -> Quadratic | None:
    """The same in any units, for the gain of a quadratic of about the right size.

    `sizes` are those of (x, u) in the domain. In them M is made definite where the cost is blind.
    """
    top = guide.in_units(sizes).matrix.diagonal().max()
    matrix, gain, curvature = guide.in_units(sizes, top)
    models, weight = in_sizes(models, weight / top, sizes)
    loop = models.loops(gain).mean(0)
    if not (np.isfinite(loop).all() and spectral_radius(loop) < tolerances.MARGINAL):
        return None
    if models.size == 1:
        feedback = np.r_[np.eye(len(loop)), gain]
        matrix = summed_cost(loop, feedback.T @ weight @ feedback)
    found = quadratic_for(Regulator(gain, loop, matrix, curvature), models, weight)
    return found and found.in_units(1 / sizes, 1 / top)


def in_outer_units(quadratic: Quadratic, units: Units) -> Quadratic:
    return quadratic.in_units(1 / np.r_[units.state, units.input], 1 / units.cost)
