"""A ReLU network of our controller's memory that imitates the optimum, bare and in our filter."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import problems
from online import Answer, Mpc, box_bounds
from scipy.linalg import solve_discrete_are
from small import BUDGETS
from steps import table_bytes
from timing import duration, side_by_side, table

import jaxclf

# At these horizons MPC is the optimum. afti16 is unstable, and a longer one would lose its digits.
HORIZONS = {"triple_integrator_nominal": 30, "afti16": 20, "two_mass_spring": 120}
# The examples are the states of so many optimal plans, until LQR's cost has fallen to this share.
PLANS = 4000
SETTLED = 1e-4
# Half of the plans begin deeper in the region, down to this share of the way out.
LEAST_DEPTH = 0.01
TRAINING_STEPS = 40_000
BATCH = 256
RATE = 3e-3
BYTES_A_WEIGHT = 4


class Network(eqx.Module):
    """Saturated LQR plus a correction that is 0 at the set-point, within the input's bounds."""

    layers: eqx.nn.MLP
    gain: np.ndarray
    # It gives the examples' states unit covariance.
    whitening: np.ndarray
    bounds: np.ndarray

    def unclipped(self, x: jax.Array) -> jax.Array:
        correction = self.layers(x @ self.whitening) - self.layers(jnp.zeros_like(x))
        return (self.gain @ x).clip(*self.bounds) + self.bounds[1] * correction

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.unclipped(x).clip(*self.bounds)


def examples(name: str, mpc: Mpc, riccati: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """States with their optimal inputs. They are drawn apart from those that judge the result."""
    data = problems.STATEMENTS[name]
    system = mpc.system
    rng = np.random.default_rng(1)
    states = []
    inputs = []
    plans = 0
    while plans < PLANS:
        x = rng.uniform(data["region_lb"], data["region_ub"])
        if Answer(*mpc.warm(x)).flag <= 0:
            continue
        x *= LEAST_DEPTH ** (rng.random() * (plans % 2))
        settled = SETTLED * x @ riccati @ x
        for u in Answer(*mpc.warm(x)).plan.reshape(-1, system.nu).copy():
            states.append(x)
            inputs.append(u)
            x = system.A @ x + system.B @ u
            if x @ riccati @ x < settled:
                break
        plans += 1
    return np.array(states), np.array(inputs)


def width_within(memory: int, nx: int, nu: int) -> int:
    """Of two hidden layers: w² + (nx + nu + 2) w + nu weights."""
    linear = nx + nu + 2
    return int((math.sqrt(linear**2 + 4 * (memory / BYTES_A_WEIGHT - nu)) - linear) / 2)


def trained(name: str, memory: int) -> Network:
    system, cost = problems.system_and_cost(name)
    assert not (system.setpoint.any() or system.setpoint_input.any())
    riccati = solve_discrete_are(system.A, system.B, cost.Q, cost.R)
    x, u = examples(name, Mpc(system, cost, HORIZONS[name]), riccati)
    curvature = cost.R + system.B.T @ riccati @ system.B
    gain = -np.linalg.solve(curvature, system.B.T @ riccati @ system.A)
    whitening = np.linalg.inv(np.linalg.cholesky(x.T @ x / len(x))).T
    bounds = box_bounds(system.input_set, system.setpoint_input)
    width = width_within(memory, system.nx, system.nu)
    layers = eqx.nn.MLP(system.nx, system.nu, width, 2, key=jax.random.key(0))
    weights, rest = eqx.partition(layers, eqx.is_array)
    optimiser = optax.adam(optax.cosine_decay_schedule(RATE, TRAINING_STEPS))

    sizes = jnp.sqrt(np.sum(x @ riccati * x, axis=1))

    def network(weights: eqx.nn.MLP) -> Network:
        return Network(eqx.combine(weights, rest), gain, whitening, bounds)

    def loss(weights: eqx.nn.MLP, rows: jax.Array) -> jax.Array:
        wanted = jnp.asarray(u)[rows]
        errors = jax.vmap(network(weights).unclipped)(jnp.asarray(x)[rows]) - wanted
        # Beyond a bound on which the optimum lies, clipping gives the optimum.
        errors = jnp.where(jnp.isclose(wanted, bounds[0]), errors.clip(min=0), errors)
        errors = jnp.where(jnp.isclose(wanted, bounds[1]), errors.clip(max=0), errors)
        # Each is weighed by what it adds to the cost, beside the cost itself.
        return jnp.abs(errors @ np.linalg.cholesky(curvature) / sizes[rows, None]).mean()

    def step(carry: tuple, key: jax.Array) -> tuple[tuple, None]:
        weights, state = carry
        slopes = jax.grad(loss)(weights, jax.random.randint(key, (BATCH,), 0, len(x)))
        updates, state = optimiser.update(slopes, state)
        return (optax.apply_updates(weights, updates), state), None

    keys = jax.random.split(jax.random.key(1), TRAINING_STEPS)
    (weights, _), _ = jax.lax.scan(step, (weights, optimiser.init(weights)), keys)
    return network(weights)


def rows(name: str) -> list[tuple]:
    controller = problems.designed(name, points=BUDGETS[name])
    memory = table_bytes(controller, "float")
    network = trained(name, memory)
    safe = jaxclf.SafetyFilter(controller)
    policies: dict[str, Callable] = {
        "ours": controller,
        "network": network,
        "network in our filter": lambda x: safe(x, network(x)),
    }
    depths, optimal, states = problems.samples(name)
    held = np.asarray(controller.domain.contains(states))
    steps = problems.STATEMENTS[name]["steps"]
    problem = {"system": controller.system, "cost": controller.cost, "steps": steps}
    loops = [
        functools.partial(jaxclf.simulate, policy, states[held], **problem)
        for policy in policies.values()
    ]
    found = []
    for label, loop, timing in zip(policies, loops, side_by_side(*loops, repeats=3), strict=True):
        rollout = loop()
        regrets = np.asarray(rollout.cost) / optimal[held] - 1
        regret = max(regrets[depths[held] == depth].mean() for depth in np.unique(depths))
        breaches = 1 - np.asarray(rollout.ok)[depths[held] == 1].mean()
        figures = f"{100 * regret:.1f} %", f"{100 * breaches:.0f} %"
        step = duration(timing.warm / held.sum() / steps)
        found.append((name, f"{memory / 1e3:.0f} kB", label, *figures, step))
    return found


def neural_peer() -> None:
    header = "problem", "memory", "policy", "regret", "loops that break a limit", "a step"
    table("A neural network", header, [row for name in HORIZONS for row in rows(name)])
