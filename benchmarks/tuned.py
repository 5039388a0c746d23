"""What `tune` gains: with facets, and in vertex form beside a larger budget."""

import time

import accuracy
import jax
import problems
from timing import duration, in_fresh_process, table

import jaxclf

NAMES = "afti16", "ball_on_plate_4"
POINTS = 300
LARGER = 1200
FACETS = {"paper_nominal": 45, "paper_robust": 91}


def facet_row(name: str) -> tuple:
    plant = accuracy.PLANTS[name]
    start = jaxclf.design(*accuracy.problem(plant), FACETS[name])
    tuned = jaxclf.tune(start).controller
    coverage = f"{tuned.domain_volume() / plant['max_invariant_volume']:.3f}"
    return name, FACETS[name], *(accuracy.error_of(name, each) for each in (start, tuned)), coverage


def measured(name: str, points: int, is_tuned: bool) -> list[list[float]]:
    """The coverage, the regret and the seconds so far: after the design, and after any tuning."""
    jax.config.update("jax_enable_x64", True)
    start = time.perf_counter()
    stages = [(problems.designed(name, points=points), time.perf_counter() - start)]
    if is_tuned:
        stages.append((jaxclf.tune(stages[0][0]).controller, time.perf_counter() - start))
    return [[*map(float, problems.merit(name, each)), seconds] for each, seconds in stages]


def rows(name: str) -> list[tuple]:
    found = []
    for points, is_tuned in ((POINTS, True), (LARGER, False)):
        code = f"import tuned\nresult = tuned.measured({name!r}, {points}, {is_tuned})"
        stages, _ = in_fresh_process(code)
        for call, (coverage, regret, seconds) in zip(("design", "and tune"), stages, strict=False):
            figures = f"{coverage:.2f}", f"{100 * regret:.1f} %", duration(seconds)
            found.append((name, f"{points:,}", call, *figures))
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    heads = "plant", "facets", "error before", "after", "coverage after"
    table("Tuning with facets", heads, [facet_row(name) for name in FACETS])
    heads = "problem", "points", "call", "coverage", "regret", "time"
    table("Tuning in vertex form", heads, [row for name in NAMES for row in rows(name)])
