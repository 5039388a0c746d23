"""The time of a closed-loop step, in JAX and in C, beside online MPC on the same states."""

import functools
import subprocess
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import problems
from loops import CASES, HORIZONS, Loops, each_state, loops_of, nominal, uniform_starts
from online import Answer, Mpc
from timing import duration, in_fresh_process, ratio, side_by_side, table

import jaxclf

# Each closed loop is repeated so often in a batch.
COPIES = 5
QPAX_STATES = 100
SCENARIOS = 2000
_FIRST_CALL = """
import jax, numpy, pathlib, timing
jax.config.update("jax_enable_x64", True)
controller = jaxclf.load(pathlib.Path({folder!r}, "controller"))
starts = numpy.load(pathlib.Path({folder!r}, "starts.npy"))
result = timing.once(lambda: jaxclf.simulate(controller, starts, steps={steps}))
"""


def two_states() -> None:
    count, steps = 10_000, 50
    starts = uniform_starts(nominal(45).domain, count)
    states = np.array(jaxclf.simulate(nominal(469), starts[:100], steps=steps).states[:, :-1])
    mpc = Mpc(*jaxclf.plants.paper_nominal(), HORIZONS["paper_nominal"])
    ours = {
        f"`simulate`, {facets} facets, {dtype}": functools.partial(
            jaxclf.simulate, nominal(facets), jnp.asarray(starts, dtype), steps=steps
        )
        for dtype in ("float32", "float64")
        for facets in (45, 469)
    }
    *times, cold = side_by_side(*ours.values(), each_state(mpc.cold, states), repeats=9, burst=9)
    theirs = cold.warm / states[..., 0].size
    rows = [
        (
            name,
            duration(step := timing.warm / count / steps),
            ratio(theirs / step),
            duration(timing.first),
        )
        for name, timing in zip(ours, times, strict=True)
    ]
    rows.append(("`daqp.solve`, horizon 10", duration(theirs), "", ""))
    table("Two states", ("work", "a step", "times faster", "first call"), rows)


def _beside_daqp(loops: Loops) -> list[str]:
    errors = loops.errors
    assert all(Answer(*loops.mpc.warm(x)).flag > 0 for x in np.concatenate(errors))
    steps = errors.shape[1]
    starts = jnp.tile(loops.states[:, 0], (COPIES, 1))
    ours, theirs = side_by_side(
        lambda: jaxclf.simulate(loops.controller, starts, steps=steps),
        each_state(loops.mpc.warm, errors),
        repeats=3,
    )
    step = ours.warm / len(starts) / steps
    online = theirs.warm / len(errors) / steps
    return [duration(step), duration(online), ratio(online / step), duration(ours.first)]


def _described(name: str, points: int | None) -> tuple[str, str]:
    return name, problems.size(loops_of(name, points).controller)


def public_problems() -> None:
    rows = [
        [*_described(name, points), HORIZONS[name], *_beside_daqp(loops_of(name, points))]
        for name, points in CASES
    ]
    header = "problem", "size", "horizon", "`simulate`", "DAQP", "times faster", "first call"
    table("Public problems", header, rows)


def _target_row(name: str, **budget: int) -> tuple:
    controller = problems.designed(name, **budget)
    target = controller.cost.target
    states = problems.samples(name).states
    starts = np.resize(states[controller.domain.contains(states)], (SCENARIOS, states.shape[1]))
    scenarios = jaxclf.sample_scenarios(controller.system, 0, SCENARIOS)
    plain = jaxclf.QuadraticCost(controller.cost.Q, controller.cost.R)
    loops = functools.partial(jaxclf.simulate, controller, starts, scenarios)
    timings = side_by_side(loops, functools.partial(loops, cost=plain), repeats=9)
    own, other = (timing.warm / SCENARIOS / scenarios.steps for timing in timings)
    inside = target.contains(np.asarray(loops().states) - controller.system.setpoint).mean()
    figures = f"{inside:.2f}", duration(own), duration(other), ratio(own / other)
    return name, problems.size(controller), len(target.vertices), *figures


def under_a_disturbance() -> None:
    rows = [
        _target_row("robust_third_order"),
        _target_row("robust_triple_integrator"),
        _target_row("robust_triple_integrator", points=300),
    ]
    header = "problem", "size", "the target's vertices", "steps inside it"
    table("Under a disturbance", (*header, "`TargetCost`", "`QuadraticCost`", "ratio"), rows)


def first_calls() -> None:
    """Each in a fresh process: with no cache, with an empty one, and with that one again."""
    loops = loops_of("three_mass_spring", 3000)
    with tempfile.TemporaryDirectory() as folder:
        jaxclf.save(loops.controller, Path(folder, "controller"))
        np.save(Path(folder, "starts.npy"), loops.states[:, 0])
        code = _FIRST_CALL.format(folder=folder, steps=loops.states.shape[1])
        cached = f"import jax\njax.config.update('jax_compilation_cache_dir', {folder!r})\n{code}"
        plain, _, again = (in_fresh_process(each)[0] for each in (code, cached, cached))
    row = *_described("three_mass_spring", 3000), duration(plain), duration(again)
    table("The first `simulate`", ("problem", "size", "no cache", "from the cache"), [row])


def inside_jax() -> None:
    loops = loops_of("three_mass_spring", None)
    errors = np.random.default_rng(0).permutation(np.concatenate(loops.errors))[:QPAX_STATES]
    solve = loops.mpc.by_qpax()
    expected = [Answer(*loops.mpc.warm(x)).plan[:1].copy() for x in errors]
    assert np.nanmedian(np.abs(solve(errors) - np.array(expected))) < 1e-3
    count, steps, _ = loops.states.shape
    ours, theirs = side_by_side(
        lambda: jaxclf.simulate(loops.controller, loops.states[:, 0], steps=steps),
        lambda: solve(errors),
        repeats=3,
    )
    step = ours.warm / count / steps
    online = theirs.warm / len(errors)
    row = "three_mass_spring", duration(step), duration(online), ratio(online / step)
    table("Inside JAX", ("problem", "`simulate`", "qpax under `vmap`", "times faster"), [row])


def c_times(source: Path, states: np.ndarray) -> tuple[float, float]:
    """The mean and the worst seconds of `clf_step`, on closed loops in the source's precision."""
    folder = source.parent
    states.tofile(folder / "states")
    real = "-DREAL=float" if states.dtype == np.float32 else "-DREAL=double"
    files = Path(__file__).with_name("step.c"), source
    subprocess.run(["cc", "-O2", real, "-I", folder, *files, "-o", folder / "step"], check=True)
    run = subprocess.run([folder / "step", folder / "states"], check=True, capture_output=True)
    mean, worst = map(float, run.stdout.split())
    return mean, worst


def table_bytes(controller: jaxclf.Controller, precision: str) -> int:
    with tempfile.TemporaryDirectory() as folder:
        header, _ = jaxclf.export_c(controller, folder, precision=precision)
        return int(header.read_text().split("Memory:")[1].split()[0])


def _c_row(name: str, points: int | None) -> list[str]:
    loops = loops_of(name, points)
    with tempfile.TemporaryDirectory() as folder:
        _, source = jaxclf.export_c(loops.controller, folder)
        mean, worst = c_times(source, loops.states)
    size = table_bytes(loops.controller, "double")
    passes = [
        [Answer(*loops.mpc.warm(x)).report["solve_time"] for x in np.concatenate(loops.errors)]
        for _ in range(3)
    ]
    theirs = np.min(passes, axis=0)
    times = mean, theirs.mean(), worst, theirs.max()
    figures = *map(duration, times), ratio(theirs.mean() / mean), f"{ratio(size / 1e3)} kB"
    return [*_described(name, points), *figures]


def c_code() -> None:
    header = "problem", "size", "mean", "DAQP's", "worst", "DAQP's", "times faster", "tables"
    table("C", header, [_c_row(*case) for case in CASES])
