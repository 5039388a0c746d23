"""Redo the numerical section of "Control Lyapunov Function Design via Configuration-Constrained
Polyhedral Computing" by Houska, Müller and Villanueva: its six figures and its four cases."""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from reference_minmax import minmax_costs
from reference_mpc import optimal
from scipy.interpolate import CloughTocher2DInterpolator

import jaxclf


class Case(NamedTuple):
    facets: int
    strategy: str
    walls: int | None
    horizon: int
    published_error: float


# The paper gives no objective for its two fine cases. They get the same one, on a smaller tree.
CASES = {
    "nominal": [Case(45, "S3", None, 5, 0.41), Case(469, "S1", None, 5, 0.08)],
    "robust": [Case(91, "S2", 8, 7, 0.47), Case(914, "S1", None, 3, 0.11)],
}


class Reference(NamedTuple):
    states: np.ndarray
    costs: np.ndarray
    area: float

    def judge(self, controller: jaxclf.Controller) -> tuple[float, float]:
        """The paper's error, on the controller's domain, and the share of the maximal set kept."""
        values = np.asarray(jax.vmap(controller.value)(self.states))
        excess = (values - self.costs)[np.isfinite(values)]
        return excess.max() / self.costs.max(), controller.domain.volume / self.area


def reference(plant: str, system: jaxclf.System, points: int) -> Reference:
    """M* on a grid and along the boundary of the maximal invariant set."""
    largest = jaxclf.maximal_contractive_set(system)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 2, points)] * 2), axis=-1).reshape(-1, 2)
    corners = largest.vertices[np.argsort(np.arctan2(*largest.vertices.T))]
    rim = np.linspace(corners, np.roll(corners, 1, axis=0), points // 4, endpoint=False)
    states = np.r_[grid[largest.excess(grid) < -1e-6], 0.9999 * rim.reshape(-1, 2), [[0, 0]]]
    if plant == "nominal":
        return Reference(states, np.array([optimal(x)[0] for x in states]), largest.volume)
    batches = np.array_split(states, len(states) // 20)
    return Reference(states, np.concatenate([minmax_costs(x) for x in batches]), largest.volume)


def by_strategy(problem: tuple, case: Case, seed: int) -> jaxclf.Controller | str:
    """The paper's template and its objective ‖W (z - ζ)‖∞; or a word for how it failed."""
    key, bound = jax.random.key(seed), {"horizon": case.horizon, "terminal": "lqr"}
    try:
        template = jaxclf.paper_template(
            *problem, key, case.strategy, case.facets, walls=case.walls, **bound
        )
        zeta = template.z
        if case.strategy != "S2":
            zeta = jaxclf.outer_bound(*problem, template.F, **bound)
        # The paper's weights are for rows of length 1.
        weights = np.where(template.F[:, -1] == 0, 100, 1) / np.linalg.norm(template.F, axis=1)
        return jaxclf.synthesize(
            *problem, template, objective=jaxclf.objectives.distance(zeta, weights)
        )
    except jaxclf.SynthesisError as error:
        words = (word for word in ("collapsed", "infeasible") if word in str(error))
        return next(words, "unverified")


def draw(
    plant: str, coarse: jaxclf.Controller, fine: jaxclf.Controller, truth: Reference, folder: Path
) -> None:
    starts = np.repeat(0.98 * coarse.domain.vertices, 2, axis=0)
    pushes = np.zeros((len(starts), 20, 2))
    if plant == "robust":
        pushes += np.resize(coarse.system.disturbance.vertices, (len(starts), 2))[:, None]
    rollout = jaxclf.simulate(coarse, starts, jaxclf.Scenarios(w=pushes))
    levels, smooth = [0.1, 0.5, 1, 2], CloughTocher2DInterpolator(truth.states, truth.costs)
    contours = jaxclf.plot.contours(coarse, levels, reference=smooth)
    jaxclf.plot.contours(fine, levels, contours, linestyle=":", label="$M'$")
    figures = {
        "epigraph": jaxclf.plot.epigraph(coarse),
        "trajectories": jaxclf.plot.partition(coarse, rollout),
        "contours": contours,
    }
    for name, ax in figures.items():
        ax.figure.savefig(folder / f"{plant}_{name}.png", dpi=90)
        plt.close(ax.figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("paper_results"))
    parser.add_argument("--small", action="store_true", help="a quick run with few facets")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    # The table gives every domain's coverage, and the solvers' notes would only repeat it.
    warnings.simplefilter("ignore")
    seeds = range(1 if options.small else 2)
    lines = [
        "| plant | facets | the paper's error | "
        "its strategy here: error (coverage), by key | `design`: error (coverage) |",
        "|---|---|---|---|---|",
    ]
    for plant, cases in CASES.items():
        problem, designs = getattr(jaxclf.plants, f"paper_{plant}")(), []
        truth = reference(plant, problem[0], 9 if options.small else 49)
        for case in cases:
            case = case._replace(facets=45, horizon=2) if options.small else case
            runs = [by_strategy(problem, case, seed) for seed in seeds]
            designs.append(jaxclf.design(*problem, case.facets))
            *theirs, ours = (
                run if isinstance(run, str) else "{:.3f} ({:.2f})".format(*truth.judge(run))
                for run in [*runs, designs[-1]]
            )
            cells = (
                plant,
                case.facets,
                case.published_error,
                f"{case.strategy}: {', '.join(theirs)}",
                ours,
            )
            lines.append("| " + " | ".join(map(str, cells)) + " |")
        draw(plant, *designs, truth, options.output)
    (options.output / "table.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    print(*lines, f"The table and six figures are in {options.output}.", sep="\n")


if __name__ == "__main__":
    main()
