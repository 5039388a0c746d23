"""The controllers and closed loops that the timings share."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import problems
from online import Mpc

import jaxclf

# Online MPC is feasible at these horizons from every state of the closed loops.
HORIZONS = {
    "paper_nominal": 10,
    "two_mass_spring": 120,
    "three_mass_spring": 60,
    "quadrotor_osqp": 20,
}
# Each problem with its budget of points, or with None for its default one.
CASES = (
    ("paper_nominal", None),
    ("two_mass_spring", None),
    ("two_mass_spring", 600),
    ("three_mass_spring", None),
    ("three_mass_spring", 3000),
    ("quadrotor_osqp", 1500),
)


class Loops(NamedTuple):
    controller: jaxclf.Controller
    # Of shape (loops, steps, nx).
    states: np.ndarray
    mpc: Mpc

    @property
    def errors(self) -> np.ndarray:
        """The same states, measured from the set-point."""
        return self.states - self.controller.system.setpoint


def loops_from(name: str, controller: jaxclf.Controller) -> Loops:
    """From each feasible sample of the problem's region that the controller holds."""
    depths, _, states = problems.samples(name)
    rollout = jaxclf.simulate(
        controller, states[depths == 1], steps=problems.STATEMENTS[name]["steps"]
    )
    mpc = Mpc(controller.system, controller.cost, HORIZONS[name])
    return Loops(controller, np.array(rollout.states[rollout.ok, :-1]), mpc)


@functools.cache
def loops_of(name: str, points: int | None = None) -> Loops:
    return loops_from(name, problems.designed(name, **({"points": points} if points else {})))


@functools.cache
def nominal(facets: int) -> jaxclf.Controller:
    return jaxclf.design(*jaxclf.plants.paper_nominal(), facets)


def uniform_starts(region: jaxclf.Polytope, count: int) -> np.ndarray:
    low, high = region.vertices.min(0), region.vertices.max(0)
    states = np.random.default_rng(0).uniform(low, high, (3 * count, region.dimension))
    return states[region.contains(states)][:count]


def each_state(step: Callable, states: np.ndarray) -> Callable[[], None]:
    flat = np.ascontiguousarray(states).reshape(-1, states.shape[-1])

    def work() -> None:
        for x in flat:
            step(x)

    return work
