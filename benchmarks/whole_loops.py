"""Loops with a noisy sensor, and trackers under uncertainty. See docs/accuracy.md.

python benchmarks/whole_loops.py [NAME ...]
"""

import sys
import time
import warnings

import jax
import numpy as np
import problems
from timing import duration, table

import jaxclf
from jaxclf import Polytope

# A tracker runs so many loops, each through so many references.
LOOPS = 100
JUMPS = 8


def sensor_row(name: str) -> tuple:
    data = problems.LOOPS[name]
    start = time.perf_counter()
    noise = Polytope.from_vertices(data["v_vertices"])
    observer = jaxclf.Observer(problems.plant(name), sensor=data["sensor"], noise=noise)
    cost = jaxclf.TargetCost.for_system(observer.system, data["Q"], data["R"])
    controller = jaxclf.design(observer.system, cost, **problems.options(name))
    seconds = time.perf_counter() - start

    states = problems.samples(name).states
    plain = jaxclf.QuadraticCost(data["Q"], data["R"])
    calm = jaxclf.simulate(controller, states, steps=data["steps"], observer=observer, cost=plain)
    coverage, regret = problems.merit_of(name, np.where(calm.ok, calm.cost, np.nan))
    held = states[np.asarray(calm.ok)]
    scenarios = jaxclf.sample_scenarios(observer, 0, len(held), data["steps"], extreme=True)
    breaches = np.sum(~jaxclf.simulate(controller, held, scenarios, observer=observer).ok)
    figures = f"{coverage:.2f}", f"{100 * regret:.1f} %", f"{breaches} of {len(held)}"
    return name, observer.system.nx, problems.size(controller), *figures, duration(seconds)


def tracker_row(name: str) -> tuple:
    data = problems.LOOPS[name]
    asked = Polytope.box(data["r_lb"], data["r_ub"])
    start = time.perf_counter()
    system, cost = problems.system_and_cost(name)
    tracker = jaxclf.design_tracker(system, cost, output=data["outputs"], references=asked)
    seconds = time.perf_counter() - start

    corners = tracker.references.vertices
    served = (np.ptp(corners, axis=0) / np.ptp(asked.vertices, axis=0)).min()
    # The references jump between the extreme ones, often before the state has arrived.
    references = np.random.default_rng(0).choice(corners, (LOOPS, JUMPS))
    starts, _ = jax.vmap(tracker.equilibrium)(references[:, -1])
    references = references.repeat(data["steps"] // 4, axis=1)
    scenarios = jaxclf.sample_scenarios(system, 0, LOOPS, references.shape[1], extreme=True)
    breaches = np.sum(~jaxclf.simulate(tracker, starts, scenarios, references=references).ok)
    figures = f"{served:.2f}", f"{breaches} of {LOOPS}", duration(seconds)
    return name, system.nx, len(system.models), *figures


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    names = sys.argv[1:] or problems.LOOPS
    with_sensor = [name for name in names if "sensor" in problems.LOOPS[name]]
    header = "problem", "states", "size", "coverage", "regret", "breaches", "time"
    table("Noisy sensors", header, [sensor_row(name) for name in with_sensor])
    header = "problem", "states", "models", "served", "breaches", "time"
    table("Trackers", header, [tracker_row(name) for name in names if name not in with_sensor])
