"""The gain with the least cost that one quadratic form guarantees under every model.

The program is that of Kothare, Balakrishnan and Morari, "Robust constrained model predictive
control using linear matrix inequalities" (1996), with no limits and for the mean over all starts.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._geometry.conic import solve_conic
from .._geometry.nearest import square_root
from .._geometry.outcome import Outcome
from .._problem.system import System, models_of
from .._problem.uncertainty import Model, has_several_models, mean_model
from .gains import lqr_gain, spectral_radius, summed_cost

# The slowest switching is sought among products of this length, of which so many are followed.
_PRODUCT_LENGTH = 64
_PRODUCTS = 100
# A finely sampled plant takes steps that move the state by this share, if at least the second
# share of its decay is left.
_COARSE_STEP = 0.1
_DECAY_LEFT = 0.8
# Weights of the inputs, beside the states', under which other gains are sought in turn.
_EFFORTS = (1.0, 10.0, 0.1, 100.0, 1e-3, 1e4)
# Clarabel often stalls just short of its accuracy here, most of all if Q is semidefinite. The gain
# is checked afterwards, so a solution is taken that has come this near.
_NEAR_ENOUGH = 1e-2


class RobustGain(NamedTuple):
    gain: Float[np.ndarray, "nu nx"]
    # The combination of the models that limits the gain most.
    hardest: Model


def _padded(weight: np.ndarray) -> np.ndarray:
    """Each entry goes by its own weight, since units can set them many decades apart."""
    own = np.diag(weight)
    return weight + tolerances.REGULARISATION * np.diag(np.where(own > 0, own, own.max() or 1.0))


def cost_of_gain(model: Model, weight: np.ndarray, gain: np.ndarray) -> Float[np.ndarray, "nx nx"]:
    """The definite matrix of the cost to go, for a gain that stabilises the model."""
    feedback = np.r_[np.eye(len(model.A)), gain]
    stage = feedback.T @ weight @ feedback
    return summed_cost(model.A + model.B @ gain, _padded(stage))


def guaranteed_cost_gain(system: System, weight: np.ndarray) -> RobustGain | None:
    """For one model it is LQR's. None if none is found, and `why_no_gain` then tells the cause."""
    mean = mean_model(system)
    lqr = lqr_gain(*mean, weight)
    if spectral_radius(mean.A + mean.B @ lqr) >= tolerances.MARGINAL:
        return None
    if not has_several_models(system):
        return RobustGain(lqr, mean)
    import cvxpy as cp

    nx = system.nx
    models = models_of(system)
    # The program is well scaled in coordinates in which LQR's cost to go is the identity.
    inward = np.linalg.cholesky(cost_of_gain(mean, weight, lqr)).T
    outward = np.linalg.inv(inward)
    inverse = cp.Variable((nx, nx), symmetric=True)
    product = cp.Variable((system.nu, nx))
    charged = square_root(_padded(weight)).T @ cp.vstack([outward @ inverse, product])
    count = charged.shape[0]
    gap = np.zeros((nx, count))
    descents = []
    for A, B in zip(inward @ models.A @ outward, inward @ models.B, strict=True):
        image = A @ inverse + B @ product
        rows = [
            [inverse, image.T, charged.T],
            [image, inverse, gap],
            [charged, gap.T, np.eye(count)],
        ]
        descents.append(cp.bmat(rows) >> 0)
    bound = cp.Variable((nx, nx), symmetric=True)
    above = cp.bmat([[bound, np.eye(nx)], [np.eye(nx), inverse]]) >> 0
    program = cp.Problem(cp.Minimize(cp.trace(bound)), [above, *descents])
    if solve_conic(program, tolerances.HARD_CONIC, _NEAR_ENOUGH).outcome is not Outcome.SOLVED:
        return None
    shape = np.asarray(inverse.value)
    gain = np.linalg.solve(shape, np.asarray(product.value).T).T @ inward
    if spectral_radius(models.loops(gain)) >= tolerances.MARGINAL:
        return None
    # The last block of a multiplier is the cost that accrues under its model.
    shares = np.array([np.trace(each.dual_value[-count:, -count:]) for each in descents]).clip(0)
    shares /= shares.sum()
    hardest = Model(np.tensordot(shares, models.A, 1), np.tensordot(shares, models.B, 1))
    return RobustGain(gain, hardest)


def why_no_gain(system: System) -> str:
    """The cause and a remedy. The models are blamed only if a program proves them at fault.

    That program asks for X >= (A X + B Y) X⁻¹ (A X + B Y)ᵀ + I under every model, and has no cost.
    """
    import cvxpy as cp

    shape = cp.Variable((system.nx, system.nx), symmetric=True)
    product = cp.Variable((system.nu, system.nx))
    images = [A @ shape + B @ product for A, B, *_ in system.models]
    room = shape - np.eye(system.nx)
    descents: Any = [cp.bmat([[room, image], [image.T, shape]]) >> 0 for image in images]
    if solve_conic(cp.Problem(cp.Minimize(0), descents)).outcome is Outcome.INFEASIBLE:
        return "no quadratic form falls under them all, whatever the gain; narrow models"
    return (
        "the solver stalled, which proves nothing; give every state and input a weight, of at "
        "least 0.001 of the largest when each is measured by its limit"
    )


def switching_rate(loops: Float[np.ndarray, "models nx nx"]) -> float:
    """An estimate from below of the joint spectral radius, for loops in round coordinates."""
    products = loops
    rate = spectral_radius(loops)
    for length in range(2, _PRODUCT_LENGTH if len(loops) > 1 else 0):
        products = (loops[:, None] @ products).reshape(-1, *loops.shape[1:])
        products = products[np.argsort(-np.linalg.norm(products, axis=(1, 2)))[:_PRODUCTS]]
        rate = max(rate, spectral_radius(products) ** (1 / length))
    return rate


def longest_stride(loops: Float[np.ndarray, "models nx nx"]) -> float:
    """How many steps may be taken in one, along the line of the first."""
    rate = switching_rate(loops)
    changes = loops - np.eye(loops.shape[1])
    stride = _COARSE_STEP / np.abs(np.linalg.eigvals(changes)).max()
    while stride >= 2:
        coarse = switching_rate(np.eye(loops.shape[1]) + stride * changes)
        if 1 - coarse >= _DECAY_LEFT * stride * (1 - rate):
            return stride
        stride /= 2
    return 1.0


def other_gains(system: System) -> Iterator[Float[np.ndarray, "nu nx"]]:
    """Those for a scaled system under plain weights, with ever more or less effort."""
    for effort in _EFFORTS:
        weight = np.diag(np.repeat([1.0, effort], [system.nx, system.nu]))
        robust = guaranteed_cost_gain(system, weight)
        # Models may be stable under every switching although no quadratic form shows it.
        yield robust.gain if robust else lqr_gain(*mean_model(system), weight)
