"""Linear feedback gains: LQR's, and the one of least guaranteed cost under several models.

That program is from Kothare, Balakrishnan and Morari, "Robust constrained model predictive
control using linear matrix inequalities" (1996), with no limits and for the mean over all starts.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag, null_space, solve_discrete_are
from scipy.optimize import nnls

from .._base import tolerances
from .._base.messages import SynthesisError
from .._geometry.nearest import square_root
from .._geometry.solvers import Outcome, cp, solve_conic
from .._problem.limits import PolytopicSystem
from .._problem.successors import Model, has_several_models, mean_model
from .._problem.system import System, models_of

# A loop with a mode of this modulus or more gets more weight.
_UNDAMPED = 1 - tolerances.COINCIDENT
# Beyond this condition number, the input's Hessian does not determine the input.
_UNDETERMINED = 1e9
# Where the cost misses a mode that needs damping, this share of its weight goes on every state.
_PADDING = 1e-2
# The horizon's cost is followed until it has settled or run away, for at most so many steps.
_LONG_HORIZON = 5000
_RUN_AWAY = 1e100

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


class Regulator(NamedTuple):
    """LQR. With u = gain x + v, the cost from x is xᵀ riccati x plus each step's vᵀ curvature v."""

    gain: Float[np.ndarray, "nu nx"]
    loop: Float[np.ndarray, "nx nx"]
    riccati: Float[np.ndarray, "nx nx"]
    curvature: Float[np.ndarray, "nu nu"]


def spectral_radius(matrices: Float[np.ndarray, "... n n"]) -> float:
    """The largest modulus of an eigenvalue of any of them."""
    return float(np.abs(np.linalg.eigvals(matrices)).max())


def optimal_regulator(
    A: np.ndarray, B: np.ndarray, weight: Float[np.ndarray, "nx+nu nx+nu"]
) -> Regulator | None:
    """None if the Riccati equation has no stabilising solution that determines the input."""
    nx = len(A)
    size = np.diag(weight).max() or 1.0
    Q, R, N = (part / size for part in (weight[:nx, :nx], weight[nx:, nx:], weight[:nx, nx:]))
    try:
        riccati = solve_discrete_are(A, B, Q, R, s=N)
    except (np.linalg.LinAlgError, ValueError):
        return None
    curvature = R + B.T @ riccati @ B
    spectrum = np.linalg.eigvalsh(curvature)
    if not spectrum[0] * _UNDETERMINED > max(spectrum[-1], tolerances.REGULARISATION):
        return None
    gain = -np.linalg.solve(curvature, B.T @ riccati @ A + N.T)
    return Regulator(gain, A + B @ gain, size * riccati, size * curvature)


def lqr_gain(
    A: np.ndarray, B: np.ndarray, weight: Float[np.ndarray, "nx+nu nx+nu"]
) -> Float[np.ndarray, "nu nx"]:
    """K for u = K x, with a little weight added where that damps it; 0 if no gain stabilises."""
    found = optimal_regulator(A, B, weight)
    if found is None or spectral_radius(found.loop) >= _UNDAMPED:
        diagonal = np.diag(weight)
        size = max(diagonal[: len(A)].sum(), diagonal[len(A) :].sum()) or 1.0
        padding = np.repeat([_PADDING, tolerances.REGULARISATION], B.shape)
        found = optimal_regulator(A, B, weight + size * np.diag(padding))
    return np.zeros(B.T.shape) if found is None else found.gain


def long_horizon_cost(
    A: np.ndarray, B: np.ndarray, weight: Float[np.ndarray, "nx+nu nx+nu"]
) -> Float[np.ndarray, "nx nx"]:
    """The unconstrained cost of a long horizon, which never exceeds the infinite one.

    The stabilising solution of the Riccati equation would, when the cost misses an unstable mode.
    """
    crossed, R = np.split(weight[len(A) :], [len(A)], axis=1)
    P = np.zeros(A.shape)
    for _ in range(_LONG_HORIZON):
        gain = -np.linalg.pinv(R + B.T @ P @ B, tolerances.ROUNDING) @ (B.T @ P @ A + crossed)
        loop = A + B @ gain
        feedback = np.r_[np.eye(len(A)), gain]
        previous = P
        P = feedback.T @ weight @ feedback + loop.T @ P @ loop
        size = np.abs(P).max()
        if np.abs(P - previous).max() <= tolerances.SINGULAR * size or size > _RUN_AWAY:
            break
    return (P + P.T) / 2


def summed_cost(
    loop: Float[np.ndarray, "nx nx"], weight: Float[np.ndarray, "nx nx"]
) -> Float[np.ndarray, "nx nx"]:
    """The matrix of the sum of xᵀ weight x along a stable loop, by doubling the steps.

    SciPy's Lyapunov solvers lose their digits, and warn, when the states' scales differ widely.
    """
    while np.abs(loop).max() > np.finfo(float).eps:
        weight = weight + loop.T @ weight @ loop
        loop = loop @ loop
    return weight


def stuck_radius(A: np.ndarray, B: np.ndarray) -> float:
    """The largest modulus of a mode that no input reaches."""
    reached = np.zeros((len(A), 0))
    fresh = B / (np.abs(B).max() or 1.0)
    while reached.shape[1] < len(A):
        # Projecting twice removes what rounding leaves the first time.
        for _ in range(2):
            fresh = fresh - reached @ (reached.T @ fresh)
        basis, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        new = basis[:, sizes > tolerances.MERGE * max(1.0, np.abs(A).max())]
        if not new.size:
            rest = np.linalg.svd(np.c_[reached, np.zeros(len(A))]).U[:, reached.shape[1] :]
            return spectral_radius(rest.T @ A @ rest)
        reached = np.c_[reached, new]
        fresh = A @ new
    return 0.0


def require_stabilisable(system: System) -> None:
    models = models_of(system)
    named = {f"models[{k}]": Model(models.A[k], models.B[k]) for k in range(models.size)}
    named["The mean of models"] = mean_model(system)
    if models.size == 1:
        named = {"(A, B)": mean_model(system)}
    for name, model in named.items():
        if (radius := stuck_radius(*model)) >= tolerances.MARGINAL:
            raise SynthesisError(
                f"{name} cannot be stabilised: no input reaches a mode of modulus {radius:.4g}. "
                "Add an input that acts on it, or remove it from the model."
            )


def _has_one_way_mode(A: np.ndarray, B: np.ndarray, cone: Float[np.ndarray, "m nu"]) -> bool:
    """Whether inputs with cone u <= 0 lose some states, however near to rest those are.

    It seeks w and v = (A - I)ᵀ w, such that v is a left eigenvector with a real mode of 1 or more,
    and no input lowers w x or v x. Then v x never falls, and w x rises by v x at every step.
    """
    change = A - np.eye(len(A))
    modes = np.linalg.eigvals(A).real
    for mode in [1.0, *modes[modes > 1]]:
        basis = null_space((A.T - mode * np.eye(len(A))) @ change.T, tolerances.INCIDENCE)
        basis = np.c_[basis, -basis]
        # The unknowns are w's coordinates, and multipliers of the cone for w and for v.
        effects = np.c_[np.r_[B.T, B.T @ change.T] @ basis, block_diag(cone.T, cone.T)]
        sum_for_v = np.arange(effects.shape[1]) >= effects.shape[1] - len(cone)
        found, error = nnls(np.r_[effects, [sum_for_v]], np.eye(len(effects) + 1)[-1])
        v = change.T @ basis @ found[: basis.shape[1]]
        if error < tolerances.INCIDENCE and np.abs(v).max() > tolerances.COINCIDENT:
            return True
    return False


def require_recoverable(system: PolytopicSystem) -> None:
    """For a centred system, whose input may rest on a limit."""
    limits = system.input_set
    cone = limits.H[limits.h <= tolerances.ROUNDING]
    if len(cone) and _has_one_way_mode(*mean_model(system), cone):
        raise SynthesisError(
            "The set-point is on a limit of input_set, so the inputs push one way only on a mode "
            "that does not decay. A state that rounding has put on the other side runs away, and "
            "no controller exists. Widen input_set so that setpoint_input is inside it."
        )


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


def cross_of(cost_to_go: Float[np.ndarray, "nx nx"]) -> Float[np.ndarray, "nx nx"]:
    """The half axes of the ellipsoid xᵀ cost_to_go x <= 1. Every seed grows from these tips."""
    spectrum, basis = np.linalg.eigh(cost_to_go)
    return (basis / np.sqrt(spectrum)).T
