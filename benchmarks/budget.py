"""The picture of coverage and regret against the budget."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import problems
from timing import table

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "budget.png"
BUDGETS = {
    ("paper_nominal", "facets"): (30, 100, 300),
    ("two_mass_spring", "facets"): (5000, 100_000),
    ("two_mass_spring", "points"): (600, 2000, 12_000),
    ("three_mass_spring", "points"): (1500, 3000, 12_000),
}


def budgets() -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    rows = []
    for (name, form), sizes in BUDGETS.items():
        merits = [problems.merit(name, problems.designed(name, **{form: size})) for size in sizes]
        coverages, regrets = np.transpose(merits)
        label = f"{len(problems.STATEMENTS[name]['A'])} states, {form}"
        for ax, values in zip(axes, (coverages, 100 * regrets), strict=True):
            ax.plot(sizes, values, "o-" if form == "facets" else "s--", label=label)
        for size, (coverage, regret) in zip(sizes, merits, strict=True):
            rows.append((name, f"{size:,} {form}", coverage, f"{100 * regret:.1f} %"))
    for ax, title in zip(axes, ("coverage", "regret, %"), strict=True):
        ax.set(title=title, xscale="log", xlabel="budget: facets or points")
        ax.grid(alpha=0.3)
    axes[1].set(yscale="log")
    axes[0].legend(loc="lower left")
    figure.savefig(PICTURE, dpi=110)
    table("Budgets", ("problem", "budget", "coverage", "regret"), rows)
