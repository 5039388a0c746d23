"""Uncertain plants: our coverage, regret and times, beside a robust MPC. See docs/accuracy.md.

python benchmarks/robust.py [NAME ...]
"""

import itertools
import sys
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np
import problems
from robust_peers import LmiMpc, TubeMpc
from timing import duration, once, table

import jaxclf

# The regret is taken from every so many samples.
THINNING = 4
# The peers are slow, so their costs are compared on so many states.
COMPARED = 4
# A peer's loop ends once a step costs this share of the total.
NEGLIGIBLE = 1e-5


def models_of(system: jaxclf.System) -> list[tuple[np.ndarray, np.ndarray]]:
    return [(A, B) for A, B, *_ in system.models]


def stage_costs(controller: jaxclf.Controller, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """With the plain weights, for states and inputs from the set-point."""
    return np.sum(x @ controller.cost.Q * x, -1) + np.sum(u @ controller.cost.R * u, -1)


def our_costs(
    controller: jaxclf.Controller, starts: np.ndarray, steps: int
) -> tuple[np.ndarray, float]:
    """Under the costliest model, held constant, with no disturbance; and the seconds of a step."""
    system = controller.system
    calm = np.zeros((len(starts), steps, system.nx))
    costs = []
    for model in models_of(system):
        A, B = (np.broadcast_to(part, calm.shape[:2] + part.shape) for part in model)
        scenarios = jaxclf.Scenarios(w=calm, A=A, B=B)
        rollout = jaxclf.simulate(controller, starts, scenarios)
        x = np.asarray(rollout.states[:, :-1]) - system.setpoint
        u = np.asarray(rollout.inputs) - system.setpoint_input
        costs.append(np.where(rollout.ok, stage_costs(controller, x, u).sum(1), np.nan))
    seconds = once(lambda: jaxclf.simulate(controller, starts, scenarios))
    return np.max(costs, axis=0), seconds / len(starts) / steps


def peer_cost(
    peer: Callable,
    controller: jaxclf.Controller,
    error: np.ndarray,
    steps: int,
    seconds: list[float],
) -> float:
    """As `our_costs`, from one state. It notes the time of each step."""
    totals = []
    for A, B in models_of(controller.system):
        x = error
        totals.append(0.0)
        for step in range(steps):
            start = time.perf_counter()
            u = peer(x, in_loop=step > 0)
            seconds.append(time.perf_counter() - start)
            if u is None:
                return np.nan
            stage = stage_costs(controller, x, u)
            totals[-1] += stage
            if stage < NEGLIGIBLE * totals[-1]:
                break
            x = A @ x + B @ u
    return max(totals)


def row(name: str) -> list[str]:
    start = time.perf_counter()
    controller = problems.designed(name)
    designing = time.perf_counter() - start
    system = controller.system
    steps = problems.ROBUST[name]["steps"]
    depths, optimal, states = problems.samples(name)
    held = np.asarray(controller.domain.contains(states))
    tried = np.flatnonzero(held)[::THINNING]
    costs, step = our_costs(controller, states[tried], steps)
    regrets = costs / optimal[tried] - 1
    regret = max(regrets[depths[tried] == depth].mean() for depth in np.unique(depths[tried]))

    has_models = len(system.models) > 1
    peer = (
        LmiMpc(system, controller.cost)
        if has_models
        else TubeMpc(system, controller.cost, steps // 2)
    )
    errors = states - system.setpoint
    peer_coverage = np.mean([peer(x) is not None for x in errors[depths == 1]])
    # The outermost states that both hold.
    order = np.argsort(-depths[tried], kind="stable")
    shared = itertools.islice((k for k in order if peer(errors[tried[k]]) is not None), COMPARED)
    seconds = []
    ratios = [
        peer_cost(peer, controller, errors[tried[k]], steps, seconds) / costs[k] for k in shared
    ]
    return [
        name.removeprefix("robust_"),
        str(system.nx),
        problems.size(controller),
        duration(designing),
        f"{held[depths == 1].mean():.2f}",
        f"{100 * regret:.1f} %",
        duration(step),
        ("LMI" + "*" * (system.disturbance is not None)) if has_models else "tube",
        f"{peer_coverage:.2f}",
        f"{np.mean(ratios):.2f}",
        duration(np.median(seconds)),
    ]


HEADER = ["problem", "states", "size", "`design`", "coverage", "regret", "a step"]
HEADER += ["peer", "its coverage", "its cost over ours", "its step"]

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The cost's gain|Solution may be inaccurate")
    table("Uncertain plants", HEADER, [row(name) for name in sys.argv[1:] or problems.ROBUST])
