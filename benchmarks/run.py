"""Every speed and memory figure of docs/performance.md. It exits with 1 if a goal is missed."""

import argparse
import functools
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from peers import Mpc, closed_loop, plain_program
from timing import duration, in_fresh_process, once, side_by_side, table

import jaxclf

SYSTEM, COST = jaxclf.plants.paper_nominal()
# Rows (what, measured, goal, whether it is met).
GOALS: list[tuple[str, str, str, bool]] = []


@functools.cache
def designed(facets: int) -> jaxclf.Controller:
    return jaxclf.design(SYSTEM, COST, facets)


def at_least(what: str, ratio: float, goal: float) -> None:
    GOALS.append((what, f"{ratio:.3g}", f"at least {goal:g}", ratio >= goal))


def at_most(what: str, ratio: float, goal: float) -> None:
    GOALS.append((what, f"{ratio:.3g}", f"at most {goal:g}", ratio <= goal))


def uniform_starts(region: jaxclf.Polytope, count: int) -> np.ndarray:
    low, high = region.vertices.min(0), region.vertices.max(0)
    states = np.random.default_rng(0).uniform(low, high, (3 * count, region.dimension))
    return states[region.contains(states)][:count]


def visited(controller: jaxclf.Controller, count: int) -> np.ndarray:
    """The states of `count` closed loops of 50 steps, in order."""
    rollout = jaxclf.simulate(controller, uniform_starts(controller.domain, count), steps=50)
    return np.array(rollout.states[:, :-1]).reshape(-1, controller.system.nx)


def each_state(step: Callable, states: np.ndarray) -> Callable[[], None]:
    def work() -> None:
        for x in states:
            step(x)

    return work


def simulation() -> None:
    starts, mpc, states = (
        uniform_starts(designed(45).domain, 10_000),
        Mpc(SYSTEM, COST),
        visited(designed(469), 100),
    )
    cases = [(facets, dtype) for dtype in ("float32", "float64") for facets in (45, 469)]
    ours = [
        functools.partial(jaxclf.simulate, designed(f), jnp.asarray(starts, dtype), steps=50)
        for f, dtype in cases
    ]
    online = [each_state(solve, states) for solve in (mpc.cold, mpc.warm)]
    *times, cold, warm = side_by_side(*ours, *online, repeats=7, burst=9)
    step = {case: timing.warm / 500_000 for case, timing in zip(cases, times, strict=True)}
    rows = [
        (
            f"`simulate`, f = {facets}, {dtype}",
            duration(step[facets, dtype]),
            duration(timing.first),
        )
        for (facets, dtype), timing in zip(cases, times, strict=True)
    ]
    rows.append(("online MPC, `daqp.solve`", duration(cold.warm / len(states)), ""))
    rows.append(("online MPC, a reused `daqp.Model`", duration(warm.warm / len(states)), ""))
    table("Closed loops", ("work", "a step", "first call"), rows)
    for facets, dtype in cases:
        ratio = cold.warm / len(states) / step[facets, dtype]
        at_least(f"`simulate` faster than `daqp.solve`, f = {facets}, {dtype}", ratio, 200)
    for dtype in ("float32", "float64"):
        at_most(
            f"`simulate` slower at f = 469 than at 45, {dtype}",
            step[469, dtype] / step[45, dtype],
            1.5,
        )


def _both_ways(template: jaxclf.Template) -> tuple[float, float]:
    """Seconds for `synthesize` and for plain cvxpy, on one template and one linear objective."""
    weights, values = -np.where(template.F[:, -1] == 0, 100.0, 1.0), []
    problem = SYSTEM, COST, template, 1.0, jaxclf.objectives.linear(weights)
    (ours,) = side_by_side(
        lambda: values.append(weights @ jaxclf.synthesize(*problem).z), repeats=7
    )
    plain = once(lambda: values.append(plain_program(SYSTEM, COST, template, weights)))
    assert np.isclose(values[0], values[-1], rtol=1e-3), values
    return ours.warm, plain


def synthesis() -> None:
    template = designed(207).template
    ours, plain = _both_ways(template)
    simple = _both_ways(jaxclf.SynthesisLayer(SYSTEM, COST, template, "native").template)
    start, engines = designed(45), []
    for engine in ("native", "cvxpylayers"):
        layer = jaxclf.SynthesisLayer(SYSTEM, COST, start.template, engine)
        gradient = jax.jit(jax.value_and_grad(lambda F, layer=layer: layer(F).mean_value()))
        engines.append(functools.partial(gradient, layer.template.F))
    native, conic = side_by_side(*engines, repeats=11)
    rows = [
        ("`synthesize`, the refined template of f = 207", duration(ours), ""),
        ("the same program in plain cvxpy (one run)", duration(plain), ""),
        ("`synthesize`, that template made simple", duration(simple[0]), ""),
        ("the same program in plain cvxpy (one run)", duration(simple[1]), ""),
        ("value and gradient, native, f = 45", duration(native.warm), duration(native.first)),
        ("value and gradient, cvxpylayers, f = 45", duration(conic.warm), duration(conic.first)),
    ]
    table("Synthesis", ("work", "time", "first call"), rows)
    at_least("`synthesize` faster than plain cvxpy, refined template", plain / ours, 20)
    at_least("native engine faster than cvxpylayers", conic.warm / native.warm, 5)


def memory() -> None:
    code = """
controller, result = jaxclf.design(*jaxclf.plants.paper_robust(), 91), []
for count in (10_000, 100_000, 1_000_000):
    start = time.perf_counter()
    assert not jaxclf.summarize(controller, [1.5, -0.5], 0, count, steps=100).failures
    result.append(time.perf_counter() - start)
"""
    (_, tenth, whole), peak = in_fresh_process(code)
    rows = [("100,000", duration(tenth)), ("1,000,000", duration(whole))]
    table(
        "Many scenarios",
        ("scenarios of 100 steps, float32", "`summarize`, sampling included"),
        rows,
    )
    at_most("a million scenarios, peak GB", peak, 2)
    at_most("time for ten times the scenarios", whole / tenth, 12)


def c_code() -> None:
    states, rows = visited(designed(469), 100), []
    for facets in (45, 469):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            header, source = jaxclf.export_c(designed(facets), folder)
            states.tofile(folder / "states")
            driver = Path(__file__).with_name("step.c")
            subprocess.run(
                ["cc", "-O2", "-I", folder, driver, source, "-o", folder / "step"], check=True
            )
            times = subprocess.run(
                [folder / "step", folder / "states"], check=True, capture_output=True
            ).stdout
            size = int(header.read_text().split("Memory:")[1].split()[0])
        median = np.median(np.array(times.split(), float))
        rows.append((f"exported C, f = {facets}", duration(median), f"{size / 1000:.0f} kB"))
    mpc = Mpc(SYSTEM, COST)
    reports = [mpc.cold(x)[3] for x in states]
    for part in ("solve", "setup"):
        mean = np.mean([report[f"{part}_time"] for report in reports])
        rows.append((f"DAQP's own {part} time", duration(mean), ""))
    table("C", ("work", "a step", "tables"), rows)


def _explicit_rows(
    name: str, system: jaxclf.System, cost: jaxclf.QuadraticCost, facets: int
) -> list[tuple]:
    clock = time.perf_counter()
    regions, policy = Mpc(system, cost).explicit()
    offline, clock = time.perf_counter() - clock, time.perf_counter()
    controller = jaxclf.design(system, cost, facets)
    ours = time.perf_counter() - clock
    starts = uniform_starts(jaxclf.maximal_contractive_set(system), 300)
    loops = [closed_loop(system, policy, x, 150) for x in starts]
    rollout, states = jaxclf.simulate(controller, starts, steps=150), visited(controller, 20)
    held, kept = np.array([loop is not None for loop in loops]), np.asarray(rollout.ok)
    costs = np.array(
        [np.nan if loop is None else cost(*np.split(loop, [system.nx], 1)).sum() for loop in loops]
    )
    one, many = jax.jit(controller), jnp.asarray(uniform_starts(controller.domain, 10_000))
    theirs, single, batch = side_by_side(
        each_state(policy, states),
        each_state(lambda x: np.asarray(one(x)), states),
        lambda: jaxclf.simulate(controller, many, steps=50),
        repeats=5,
    )
    both = held & kept
    return [
        (
            name,
            "PPOPT",
            duration(offline),
            regions,
            duration(theirs.warm / len(states)),
            "",
            f"{held.mean():.3f}",
            f"{costs[both].mean():.4g}",
        ),
        (
            name,
            f"jaxclf, f = {facets}",
            duration(ours),
            len(controller.z) - controller.template.walls,
            duration(single.warm / len(states)),
            duration(batch.warm / 500_000),
            f"{kept.mean():.3f}",
            f"{rollout.cost[both].mean():.4g}",
        ),
    ]


def explicit_mpc() -> None:
    # The SISO example of Bemporad, Morari, Dua and Pistikopoulos (2002), in a box of 10.
    sets = jaxclf.Polytope.box(-10, 10), jaxclf.Polytope.box(-2, 2)
    siso = jaxclf.System([[0.7326, -0.0861], [0.1722, 0.9909]], [0.0609, 0.0064], *sets)
    rows = _explicit_rows("paper_nominal", SYSTEM, COST, 469)
    rows += _explicit_rows("bemporad_siso", siso, jaxclf.QuadraticCost([1, 1], 0.01), 400)
    header = (
        "plant",
        "tool",
        "offline",
        "regions",
        "one step from Python",
        "a step in batch",
        "domain",
        "mean cost",
    )
    table("Explicit MPC", header, rows)


def main() -> None:
    sections = {
        work.__name__: work for work in (simulation, synthesis, memory, c_code, explicit_mpc)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for name in parser.parse_args().only:
        sections[name]()
    rows = [(*row[:3], "yes" if row[3] else "NO") for row in GOALS]
    table("Goals", ("ratio or size", "measured", "goal", "met"), rows)
    sys.exit(not all(row[3] for row in GOALS))


if __name__ == "__main__":
    main()
