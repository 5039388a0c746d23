"""The picture of regret, coverage and step time against the budget."""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import problems
from timing import duration, side_by_side, table

import jaxclf

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "budget.png"
BUDGETS = {
    ("paper_nominal", "facets"): (30, 100, 300, 1000),
    ("two_mass_spring", "facets"): (15_000, 30_000, 60_000, 120_000),
    ("two_mass_spring", "points"): (750, 1500, 3000, 6000),
    ("three_mass_spring", "points"): (3000, 6000, 12_000, 24_000),
}
BATCH = 1000


def _measured(name: str, form: str, budget: int) -> list[float]:
    controller = problems.designed(name, **{form: budget})
    coverage, regret = problems.merit(name, controller)
    depths, _, states = problems.samples(name)
    held = states[(depths == 1) & controller.domain.contains(states)]
    starts = jnp.asarray(np.resize(held, (BATCH, held.shape[1])))
    steps = problems.STATEMENTS[name]["steps"]
    (timing,) = side_by_side(lambda: jaxclf.simulate(controller, starts, steps=steps), repeats=1)
    return [100 * regret, coverage, timing.warm / BATCH / steps]


def budgets() -> None:
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.7), layout="constrained")
    rows = []
    for (name, form), sizes in BUDGETS.items():
        found = np.array([_measured(name, form, budget) for budget in sizes])
        label = f"{len(problems.STATEMENTS[name]['A'])} states, {form}"
        for ax, values in zip(axes, found.T * [[1], [1], [1e6]], strict=True):
            ax.plot(sizes, values, "o-" if form == "facets" else "s--", label=label)
        for budget, (regret, coverage, step) in zip(sizes, found, strict=True):
            rows.append((name, f"{budget:,} {form}", f"{regret:.1f} %", coverage, duration(step)))
    for ax, title in zip(axes, ("regret, %", "coverage", "a step in batch, µs"), strict=True):
        ax.set(title=title, xscale="log", xlabel="budget: facets or points")
        ax.set(yscale="linear" if title == "coverage" else "log")
        ax.grid(alpha=0.3)
    axes[1].legend(loc="lower left")
    figure.savefig(PICTURE, dpi=110)
    table("Budgets", ("problem", "budget", "regret", "coverage", "a step"), rows)
