"""Seeded random problems, each with a proof that it has a controller or that it has none.

The proof of a controller is LQR's gain with an ellipsoid that it keeps within the limits, whatever
the uncertainty. A set-point on a limit has no proof either way.
"""

import dataclasses

import numpy as np
from scipy.linalg import expm, null_space, solve_discrete_are

# Larger plants take far longer, so there are fewer of them, and their facets are limited.
STATE_CHANCES = {1: 0.45, 2: 0.46, 3: 0.07, 4: 0.02}
FACETS = {1: None, 2: 60, 3: 250, 4: 700}
# The same for the vertex form, where each state gets so many points.
STATE_CHANCES_WITH_POINTS = {1: 0.1, 2: 0.2, 3: 0.2, 4: 0.15, 5: 0.15, 6: 0.1, 9: 0.06, 12: 0.04}
POINTS_A_STATE = 150
# Every third plant gets only so many, so that its design is thinned.
FEW_POINTS_A_STATE = 12
ROUND_CORNERS = 36


@dataclasses.dataclass
class Plant:
    """The limits and the set-point are on (x, u). `noise` has the disturbance's vertices."""

    A: np.ndarray
    B: np.ndarray
    models: np.ndarray
    noise: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rest: np.ndarray
    weights: np.ndarray
    cost: str
    region: np.ndarray
    starts: np.ndarray
    # The argument of `design` that gives the form and its size.
    budget: dict[str, int | None]
    # What a refusal must name, if there is provably no controller or may be none.
    obstacle: str | None = None
    impossible: bool = False

    @property
    def nx(self) -> int:
        return len(self.A)


def _dynamics(rng: np.random.Generator, nx: int) -> tuple[np.ndarray, np.ndarray]:
    B = rng.normal(size=(nx, rng.integers(1, 3) + (nx - 1) // 4))
    A = rng.normal(size=(nx, nx))
    A /= np.abs(np.linalg.eigvals(A)).max()
    kind = rng.choice(["coarse", "fine", "integrators"], p=[0.65, 0.2, 0.15])
    if kind == "coarse":
        return A * rng.uniform(0.3, 2.0 if nx == 1 else 1.4), B
    if kind == "fine":
        step = 10 ** rng.uniform(-2, -1)
        return expm(step * A), step * B
    return expm(rng.uniform(0.2, 1) * np.eye(nx, k=1)), B


def _with_witness(rng: np.random.Generator, plant: Plant, varied: bool, disturbed: bool) -> None:
    """Add as much uncertainty, and such starts, as LQR provably copes with."""
    A, B, nx = plant.A, plant.B, plant.nx
    P = solve_discrete_are(A, B, np.eye(nx), np.eye(B.shape[1]))
    gain = -np.linalg.solve(np.eye(B.shape[1]) + B.T @ P @ B, B.T @ P @ A)
    root = np.linalg.cholesky(P).T
    ball = np.r_[np.eye(nx), gain] @ np.linalg.inv(root)
    room = np.minimum(plant.upper - plant.rest, plant.rest - plant.lower)
    radius = (room / np.linalg.norm(ball, axis=1)).min()
    step = np.c_[A, B]
    spare = 1 - np.linalg.norm(root @ step @ ball, 2)
    if varied:
        change = rng.normal(size=step.shape)
        effect = np.linalg.norm(root @ change @ ball, 2)
        effect += np.linalg.norm(root @ change @ plant.rest) / radius
        change *= rng.uniform(0.05, 0.4) * spare / effect
        plant.models = np.array([step + change, step - change])
    if disturbed:
        pushes = rng.normal(size=(rng.integers(1, nx + 1), nx))
        pushes *= (
            rng.uniform(0.05, 0.5) * spare * radius / np.linalg.norm(pushes @ root.T, axis=1).max()
        )
        plant.noise = np.r_[pushes, -pushes]
    if rng.random() < 0.3:
        directions = rng.normal(size=(2, nx))
        directions *= 0.8 * radius / np.linalg.norm(directions, axis=1, keepdims=True)
        plant.starts = plant.rest[:nx] + directions @ ball[:nx].T


def _round_off_noise(plant: Plant) -> None:
    """A polygon inside it, with too many corners to list, so that the filter relies on the tube."""
    angles = 2 * np.pi * np.arange(ROUND_CORNERS) / ROUND_CORNERS
    plant.noise = np.c_[np.cos(angles), np.sin(angles)] @ plant.noise[:2] / np.sqrt(2)


def _loosen(rng: np.random.Generator, plant: Plant) -> None:
    """Make some bounds absent or huge."""
    for bounds, sign in ((plant.lower, -1), (plant.upper, 1)):
        loose = rng.random(len(bounds)) < 0.4
        bounds[loose] = sign * rng.choice([np.inf, np.inf, 1e6, 1e9, 1e17], loose.sum())


def _in_odd_units(rng: np.random.Generator, plant: Plant) -> None:
    units = 10 ** rng.uniform(-3, 3, len(plant.rest))
    states = units[: plant.nx]
    plant.models = plant.models * states[:, None] / units
    plant.A = plant.A * states[:, None] / states
    plant.B = plant.B * states[:, None] / units[plant.nx :]
    plant.lower, plant.upper, plant.rest = (
        v * units for v in (plant.lower, plant.upper, plant.rest)
    )
    plant.noise, plant.region, plant.starts = (
        v * states for v in (plant.noise, plant.region, plant.starts)
    )
    plant.weights = (
        plant.weights * 10 ** rng.uniform(-3, 3) / units ** (1 if plant.cost == "norm" else 2)
    )


def _obstruct(rng: np.random.Generator, plant: Plant) -> None:
    plant.obstacle = str(
        rng.choice(
            ["stabilised", "disturbance", "starts[0]", "on a limit"], p=[0.15, 0.15, 0.15, 0.55]
        )
    )
    plant.impossible = plant.obstacle != "on a limit"
    if plant.obstacle == "stabilised":
        plant.A[0] = 1.1 * np.eye(plant.nx)[0]
        plant.B[0] = 0
        plant.models = np.c_[plant.A, plant.B][None]
    elif plant.obstacle == "disturbance":
        push = np.eye(plant.nx)[0] * (plant.upper[0] - plant.lower[0])
        plant.noise = np.array([push, -push])
    elif plant.obstacle == "starts[0]":
        plant.starts = 1.01 * plant.upper[None, : plant.nx]
    else:
        plant.lower[rng.integers(len(plant.lower))] = 0.0


def _for_vertex_form(plant: Plant, seed: int) -> None:
    """It needs a target under a disturbance, and room around the set-point."""
    plant.budget = {"points": (POINTS_A_STATE if seed % 3 else FEW_POINTS_A_STATE) * plant.nx}
    if plant.noise.any():
        plant.cost = "target"
    if plant.obstacle == "on a limit":
        plant.obstacle = "touches a limit"


def random_plant(seed: int, vertex_form: bool = False) -> Plant:
    rng = np.random.default_rng(seed)
    chances = STATE_CHANCES_WITH_POINTS if vertex_form else STATE_CHANCES
    nx = int(rng.choice(list(chances), p=list(chances.values())))
    A, B = _dynamics(rng, nx)
    size = nx + B.shape[1]
    obstructed = rng.random() < 0.1
    rest = np.zeros(size)
    if rng.random() < 0.3 and not obstructed:
        equilibria = null_space(np.c_[A - np.eye(nx), B])
        rest = 3 * equilibria @ rng.normal(size=equilibria.shape[1])
    lower = rest - rng.uniform(0.5, 5, size)
    upper = rest + rng.uniform(0.5, 5, size)
    plant = Plant(
        A=A,
        B=B,
        models=np.c_[A, B][None],
        noise=np.zeros((1, nx)),
        lower=lower,
        upper=upper,
        rest=rest,
        weights=10 ** rng.uniform(-1, 1, size),
        cost=str(rng.choice(["quadratic", "norm", "zero"], p=[0.75, 0.1, 0.15])),
        region=np.array([lower[:nx], upper[:nx]]),
        starts=np.zeros((0, nx)),
        budget={"facets": FACETS.get(nx) if nx > 2 or rng.random() < 0.9 else None},
    )
    if obstructed:
        _obstruct(rng, plant)
    else:
        varied, disturbed = rng.random(2) < [0.3, 0.35]
        # With few facets and three states or more, a slow plant with uncertainty takes minutes.
        quick = vertex_form or nx < 3 or np.abs(np.linalg.eigvals(A) - 1).max() > 0.2
        _with_witness(rng, plant, varied and quick, disturbed and quick)
    if plant.noise.any() or (len(plant.models) > 1 and rest.any()):
        plant.cost = "zero" if plant.cost == "zero" else "target"
    if vertex_form:
        _for_vertex_form(plant, seed)
    if rng.random() < 0.35 and not obstructed:
        _loosen(rng, plant)
    if rng.random() < 0.5:
        _in_odd_units(rng, plant)
    if vertex_form and len(plant.noise) > 2 and rng.random() < 0.5:
        _round_off_noise(plant)
    return plant
