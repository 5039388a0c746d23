"""The Bellman operator on a piecewise-affine function, on the host and in scaled units."""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import splu

from ..._base.arrays import blocks
from ..._geometry import tolerances
from ..._geometry.epigraph import Epigraph
from ..._geometry.hull import support
from ..._geometry.linear import minimize_linear
from ..._geometry.small_qp import solve_each
from ..._geometry.triangulation import signed_volumes
from ..._invariance.target_cost import TargetCost
from ..._problem.costs import Cost, QuadraticCost
from ..._problem.polytopic import PolytopicSystem, input_limits
from ..._problem.uncertainty import extreme_successors, margins, worst_rows
from ..._problem.weights import joint_weight

# A closed loop that lingers for longer than this has, for our purposes, an infinite cost.
LONGEST_STAY = 1e5
# A wall this near the core, in a domain of size 1, touches it.
_TOUCHING = 1e-9


def inward_inputs(
    system: PolytopicSystem,
    H: Float[np.ndarray, "m nx"],
    h: Float[np.ndarray, " m"],
    core: Float[np.ndarray, "t nx"],
    x: Float[np.ndarray, "k nx"],
    limit: float,
) -> tuple[Float[np.ndarray, "k nu"], Float[np.ndarray, " k"]]:
    """The inputs that contract {H x <= h} the most towards `core`, and the factors reached."""
    inner = support(core, H)
    limits = input_limits(system)
    # A wall that touches the core cannot contract, and must only be kept.
    touching = h - inner < _TOUCHING
    depth = np.where(touching, 0.0, h - inner)
    inner = np.where(touching, h + tolerances.FLAT, inner)
    rows = np.c_[(H @ system._Bs).reshape(-1, system.nu), -np.tile(depth, len(system._Bs))]
    rows = np.r_[rows, np.c_[limits.on_input, np.zeros(len(limits.bounds))]]
    hessian = np.diag(np.r_[np.full(system.nu, 1e-6), 1.0])
    found = []
    for part in blocks(len(x), len(rows)):
        room = inner - margins(system, H)[:, None] - x[part] @ (H @ system._As).mT
        bounds = np.c_[np.hstack(list(room)), limits.room(x[part])]
        solutions = solve_each(hessian, np.zeros((len(part), system.nu + 1)), rows, bounds)
        # Where the factor is at `limit`, the small weight on the input must not tip it over.
        over = solutions[:, -1] - limit
        for k in np.flatnonzero(np.isnan(over) | ((over > 1e-12) & (over < 1e-3))):
            exact = minimize_linear(np.eye(system.nu + 1)[-1], rows, bounds[k])
            solutions[k] = exact.x if exact.status == 0 else np.nan
        u = solutions[:, :-1]
        reached = worst_rows(system, H, x[part], u) - inner
        factors = (reached[:, ~touching] / depth[~touching]).max(1)
        found.append(np.c_[u, np.nan_to_num(factors, nan=np.inf)])
    found = np.concatenate(found)
    return found[:, :-1], found[:, -1]


def _local_model(cost: Cost, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The gradient of L in u, and its Hessian if that is constant."""
    if isinstance(cost, QuadraticCost | TargetCost):
        offsets = u - x @ cost.gain.T if isinstance(cost, TargetCost) else u
        crossed = x @ joint_weight(cost)[: x.shape[1], x.shape[1] :]
        return 2 * (offsets @ cost.R + crossed), 2 * cost.R
    nudges = 1e-6 * np.eye(u.shape[1])
    slopes = [cost._values(x, u + nudge) - cost._values(x, u - nudge) for nudge in nudges]
    return np.transpose(slopes) / 2e-6, None


def improve_inputs(
    system: PolytopicSystem,
    cost: Cost,
    epigraph: Epigraph,
    wall_bounds: Float[np.ndarray, " walls"],
    x: Float[np.ndarray, "k nx"],
    u: Float[np.ndarray, "k nu"],
) -> tuple[Float[np.ndarray, "k nu"], Float[np.ndarray, " k"]]:
    """Inputs no worse than the admissible `u` for L plus the worst next M, and those values.

    The quadratic programs only make proposals, so a failed one costs accuracy and never safety.
    """
    G = epigraph.F[:, :-1]
    walls = epigraph.walls
    limits = input_limits(system)
    z = np.r_[wall_bounds, epigraph.z[walls:]]
    top = epigraph.vertices[:, -1].max() or 1.0
    rows = np.c_[
        (G @ system._Bs).reshape(-1, system.nu), np.tile(epigraph.F[:, -1], len(system._Bs))
    ]
    rows = (
        np.r_[rows, np.c_[limits.on_input, np.zeros(len(limits.bounds))]]
        * np.r_[np.ones(system.nu), top]
    )
    shifts = margins(system, G) - z

    def improve(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        free = x @ (G @ system._As).mT + shifts[:, None]

        def outcome(u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            excess = free + u @ (G @ system._Bs).mT
            beyond = (u @ limits.on_input.T - limits.room(x)).max(1)
            breach = np.maximum(excess[..., :walls].max((0, 2)), beyond)
            return excess, excess[..., walls:].max((0, 2)), breach

        room, later, breach = outcome(u)
        stage = cost._values(x, u)
        value = stage + later
        room[..., walls:] -= later[:, None]
        # The unknowns are the changes in u and in M / top, so that zero is always feasible.
        bounds = -np.c_[np.hstack(list(room)), u @ limits.on_input.T - limits.room(x)].clip(max=0)
        gradient, curvature = _local_model(cost, x, u)
        hessian = np.diag(np.r_[np.full(system.nu, 1e-6), 0.1])
        hessian[:-1, :-1] += 0 if curvature is None else curvature / top
        step = solve_each(hessian, np.c_[gradient / top, np.ones(len(x))], rows, bounds)
        best = u
        step = np.nan_to_num(step[:, :-1])
        # A linear model of L overshoots, so other costs also try shorter steps.
        for length in [1.0] if curvature is not None else 0.7 ** np.arange(14):
            trial = u + length * step
            _, later, new_breach = outcome(trial)
            if curvature is None:
                new_value = cost._values(x, trial) + later
            else:
                new_value = stage + np.sum(step * (gradient + step @ curvature / 2), 1) + later
            better = (new_value < value) & (new_breach <= np.maximum(breach, 1e-11))
            best = np.where(better[:, None], trial, best)
            value = np.where(better, new_value, value)
        return np.c_[best, value]

    found = np.concatenate([improve(x[part], u[part]) for part in blocks(len(x), len(rows))])
    return found[:, :-1], found[:, -1]


def interpolation_matrix(
    epigraph: Epigraph,
    cells: tuple[Int[np.ndarray, "s n"], Int[np.ndarray, " s"]],
    x: Float[np.ndarray, "k nx"],
) -> csr_array:
    """The convex weights on the vertices that give each point and M there."""
    simplices, regions = cells
    points = epigraph.vertices[:, :-1]
    volumes = np.abs(signed_volumes(points[simplices]))
    simplices, regions = (part[volumes > 1e-13 * volumes.max()] for part in cells)
    maps = np.linalg.inv(np.concatenate([points[simplices], np.ones((*simplices.shape, 1))], 2))
    lifted = np.c_[x, np.ones(len(x))]
    weights = []
    corners = []
    pieces = np.c_[epigraph.F[regions, :-1], -epigraph.z[regions]]
    for part in blocks(len(x), len(regions)):
        values = lifted[part] @ pieces.T
        slack = 1e-10 * epigraph.vertices[:, -1].max()
        point, cell = np.nonzero(values >= values.max(1, keepdims=True) - slack)
        trial = np.einsum("kn,knm->km", lifted[part][point], maps[cell])
        order = np.lexsort((-trial.min(1), point))
        best = order[np.unique(point[order], return_index=True)[1]]
        weights.append(trial[best].clip(0))
        corners.append(simplices[cell[best]])
    weights = np.concatenate(weights)
    n = simplices.shape[1]
    weights /= weights.sum(1, keepdims=True)
    places = np.repeat(np.arange(len(x)), n), np.concatenate(corners).ravel()
    return csr_array((weights.ravel(), places), (len(x), len(points)))


def policy_heights(
    system: PolytopicSystem,
    epigraph: Epigraph,
    cells: tuple[Int[np.ndarray, "s n"], Int[np.ndarray, " s"]],
    inputs: Float[np.ndarray, "v nu"],
    stage: Float[np.ndarray, " v"],
    longest_stay: float,
) -> Float[np.ndarray, " v"] | None:
    """The worst-case cost of these vertex inputs on this triangulation; None if it is infinite.

    Vertices with no stage cost stay at height 0.
    """
    x = epigraph.vertices[:, :-1]
    moving = np.flatnonzero(stage > 0)
    successors = extreme_successors(system, x[moving], inputs[moving])
    chain = interpolation_matrix(epigraph, cells, successors.reshape(-1, system.nx))[:, moving]
    count = np.arange(len(moving))
    heights = epigraph.vertices[moving, -1]
    # Policy iteration for the disturbance.
    for _ in range(100):
        outcomes = (chain @ heights).reshape(len(successors), -1)
        worst = chain[outcomes.argmax(0) * len(moving) + count]
        try:
            factor = splu((eye_array(len(moving)) - worst).tocsc())
        except RuntimeError:
            return None
        heights, stay = factor.solve(np.c_[stage[moving], np.ones(len(moving))]).T
        if not (stay.min() > 0 and stay.max() < longest_stay):
            return None
        excess = stage[moving] + (chain @ heights).reshape(len(successors), -1).max(0) - heights
        if (excess <= np.minimum(1e-12 * heights.max(), 1e-9 * heights)).all():
            break
    result = np.zeros(len(x))
    result[moving] = heights
    return result
