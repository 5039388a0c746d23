"""Linear feedback gains and the LQR cost."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.errors import SynthesisError
from .._geometry.conic import solve_conic
from .._problem.system import System


def riccati(
    A: np.ndarray, B: np.ndarray, weight: Float[np.ndarray, "nx+nu nx+nu"]
) -> Float[np.ndarray, "nx nx"]:
    """The unconstrained cost of a long horizon, which never exceeds the infinite one.

    The stabilising solution of the Riccati equation would, when the cost misses an unstable mode.
    """
    P = np.zeros(A.shape)
    for _ in range(5000):
        gain = _greedy_gain(A, B, weight, P)
        closed = A + B @ gain
        feedback = np.r_[np.eye(len(A)), gain]
        previous = P
        P = feedback.T @ weight @ feedback + closed.T @ P @ closed
        if np.abs(P - previous).max() <= 1e-13 * np.abs(P).max() or np.abs(P).max() > 1e100:
            break
    return (P + P.T) / 2


def _greedy_gain(A: np.ndarray, B: np.ndarray, weight: np.ndarray, P: np.ndarray) -> np.ndarray:
    crossed, R = np.split(weight[len(A) :], [len(A)], axis=1)
    return -np.linalg.lstsq(R + B.T @ P @ B, B.T @ P @ A + crossed, rcond=1e-14)[0]


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def lqr_gain(
    A: np.ndarray, B: np.ndarray, weight: Float[np.ndarray, "nx+nu nx+nu"]
) -> Float[np.ndarray, "nu nx"]:
    """K for u = K x. Where the cost misses a mode that needs damping, a little weight is added."""
    gain = _greedy_gain(A, B, weight, riccati(A, B, weight))
    if spectral_radius(A + B @ gain) < 1 - 1e-6:
        return gain
    on_states = np.arange(len(weight)) < len(A)
    diagonal = np.diag(weight)
    padding = 1e-2 * (max(diagonal[on_states].sum(), diagonal[~on_states].sum()) or 1.0)
    padded = weight + padding * np.diag(on_states)
    return _greedy_gain(A, B, padded, riccati(A, B, padded))


def stuck_radius(A: np.ndarray, B: np.ndarray) -> float:
    """The largest modulus of a mode that no input reaches."""
    reached = np.zeros((len(A), 0))
    fresh = B / (np.abs(B).max() or 1.0)
    while reached.shape[1] < len(A):
        for _ in range(2):
            fresh = fresh - reached @ (reached.T @ fresh)
        basis, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        new = basis[:, sizes > 1e-11 * max(1.0, np.abs(A).max())]
        if not new.size:
            rest = np.linalg.svd(np.c_[reached, np.zeros(len(A))])[0][:, reached.shape[1] :]
            return spectral_radius(rest.T @ A @ rest)
        reached = np.c_[reached, new]
        fresh = A @ new
    return 0.0


def require_stabilisable(system: System) -> None:
    names = ["(A, B)"] if len(system._As) == 1 else [f"models[{k}]" for k in range(len(system._As))]
    names.append("The mean of models")
    pairs = [*zip(system._As, system._Bs, strict=True), (system._As.mean(0), system._Bs.mean(0))]
    for name, (A, B) in zip(names, pairs, strict=True):
        if (radius := stuck_radius(A, B)) >= 1 - 1e-9:
            raise SynthesisError(
                f"{name} cannot be stabilised: no input reaches a mode of modulus {radius:.4g}. "
                "Add an input that acts on it, or remove it from the model."
            )


def robust_gain(system: System, rate: float) -> Float[np.ndarray, "nu nx"] | None:
    """The gain with the largest ellipsoid in the unit box that contracts at `rate` in every model.

    The inputs are at most 1 on it. None if there is no such gain.
    """
    import cvxpy as cp

    nx = system.nx
    nu = system.nu
    shape = cp.Variable((nx, nx), symmetric=True)
    product = cp.Variable((nu, nx))
    radius = cp.Variable()
    constraints = [
        cp.diag(shape) <= 1,
        shape >> radius * np.eye(nx),
        cp.bmat([[np.eye(nu), product], [product.T, shape]]) >> 0,
    ]
    for A, B in zip(system._As, system._Bs, strict=True):
        image = A @ shape + B @ product
        constraints.append(cp.bmat([[rate * shape, image.T], [image, rate * shape]]) >> 0)
    if not solve_conic(cp.Problem(cp.Maximize(radius), constraints), 1e-8):
        return None
    if np.linalg.eigvalsh(np.asarray(shape.value)).min() < 1e-7:
        return None
    return np.linalg.solve(np.asarray(shape.value), np.asarray(product.value).T).T


class Regulator(NamedTuple):
    """LQR. With u = gain x + v, the cost from x is xᵀ to_go x plus each step's vᵀ curvature v."""

    gain: Float[np.ndarray, "nu nx"]
    loop: Float[np.ndarray, "nx nx"]
    to_go: Float[np.ndarray, "nx nx"]
    curvature: Float[np.ndarray, "nu nu"]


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
