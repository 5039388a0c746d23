"""The two tables of docs/accuracy.md. Name problems or plants to run only those.

plants/plants.json gives each plant's source, what we set where the source is silent, and the
volumes of its maximal invariant set and its LQR set. A .csv holds optimal costs at sample states.
"""

import json
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np
import problems
from timing import duration, table

import jaxclf
from jaxclf import Polytope

FOLDER = Path(__file__).with_name("plants")
PLANTS = json.loads((FOLDER / "plants.json").read_text())


def problem(plant: dict) -> tuple[jaxclf.System, jaxclf.Cost]:
    limits = (Polytope.box(plant[f"{name}_lb"], plant[f"{name}_ub"]) for name in "xu")
    models = [(model["A"], model["B"]) for model in plant.get("AB_vertices", [])] or None
    noise = Polytope.from_vertices(plant["w_vertices"]) if "w_vertices" in plant else None
    system = jaxclf.System(plant["A"], plant["B"], *limits, models, noise)
    weights = plant["Q"], plant["R"]
    if "target_vertices" in plant:
        target = Polytope.from_vertices(plant["target_vertices"])
        return system, jaxclf.TargetCost(*weights, plant["K"], target)
    if noise is not None:
        return system, jaxclf.TargetCost.for_system(system, *weights)
    return system, jaxclf.QuadraticCost(*weights)


def error_of(name: str, controller: jaxclf.Controller) -> str:
    """The paper's measure, if the plant has optimal costs."""
    if not (path := FOLDER / f"{name}.csv").exists():
        return ""
    samples = np.loadtxt(path, delimiter=",", skiprows=1)
    excess = np.asarray(jax.vmap(controller.value)(samples[:, :-1])) - samples[:, -1]
    return f"{excess[np.isfinite(excess)].max() / samples[:, -1].max():.3f}"


def row(name: str, plant: dict, facets: int | None) -> tuple:
    start = time.perf_counter()
    controller = jaxclf.design(*problem(plant), facets)
    seconds = time.perf_counter() - start
    volume = controller.domain_volume()
    against_lqr = (
        f"{float(f'{volume / plant_lqr:.3g}'):g}" if (plant_lqr := plant.get("lqr_volume")) else ""
    )
    coverage = f"{volume / plant['max_invariant_volume']:.3f}"
    return (
        name,
        controller.system.nx,
        facets or "default",
        coverage,
        against_lqr,
        error_of(name, controller),
        duration(seconds),
    )


def closed_loop_row(name: str) -> tuple:
    start = time.perf_counter()
    controller = problems.designed(name)
    seconds = time.perf_counter() - start
    coverage, regret = problems.merit(name, controller)
    percent = "" if regret is None else f"{100 * regret:.1f} %"
    size = problems.size(controller)
    return name, controller.system.nx, size, f"{coverage:.2f}", percent, duration(seconds)


def chosen(names: dict) -> list[str]:
    return [name for name in names if name in sys.argv[1:] or len(sys.argv) == 1]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    table(
        "Closed loops",
        ("problem", "states", "size", "coverage", "regret", "time"),
        [closed_loop_row(name) for name in chosen(problems.STATEMENTS)],
    )
    table(
        "The function M",
        ("plant", "states", "facets", "coverage", "against LQR", "error", "time"),
        [row(name, PLANTS[name], f) for name in chosen(PLANTS) for f in PLANTS[name]["facets"]],
    )
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")
