"""Draw the pictures of the README and of method.md, from real designs."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

import jaxclf
from jaxclf import Polytope

IMAGES = Path(__file__).parents[1] / "images"
BLUE, PALE, RED, GREY = "#2171b5", "#e8f0f8", "#c44e2e", "0.55"
STATE = np.array([-0.05, 0.95])


def arrow(ax: Axes, start: np.ndarray, end: np.ndarray, colour: str, width: float = 1) -> None:
    style = {"arrowstyle": "->", "color": colour, "linewidth": width, "shrinkA": 2, "shrinkB": 2}
    ax.annotate("", end, start, arrowprops=style)


def in_turn(corners: np.ndarray) -> np.ndarray:
    offsets = corners - corners.mean(0)
    return corners[np.argsort(np.arctan2(offsets[:, 1], offsets[:, 0]))]


def plane(ax: Axes, controller: jaxclf.Controller, title: str) -> None:
    ax.fill(*in_turn(controller.system.state_set.vertices).T, fill=False, color=GREY, ls="--")
    ax.fill(*in_turn(controller.domain.vertices).T, facecolor=PALE, edgecolor=BLUE)
    ax.plot(*controller.vertices[:, :-1].T, ".", color=BLUE)
    ax.set(title=title, xlabel="$x_1$", ylabel="$x_2$", aspect="equal")


def saved(figure: plt.Figure, name: str) -> None:
    figure.savefig(IMAGES / f"{name}.png", dpi=110)


def overview() -> None:
    system, cost = jaxclf.plants.paper_robust()
    controller = jaxclf.design(system, cost, facets=91)
    starts = np.resize(controller.domain.vertices, (60, system.nx))
    scenarios = jaxclf.sample_scenarios(system, 0, len(starts), steps=25, extreme=True)
    figure = plt.figure(figsize=(9.5, 4), layout="constrained")
    left = jaxclf.plot.epigraph(controller, figure.add_subplot(121, projection="3d"))
    left.set_title("a bound M on the cost to go")
    rollout = jaxclf.simulate(controller, starts, scenarios)
    right = jaxclf.plot.partition(controller, rollout, figure.add_subplot(122))
    right.set_title("its controller, under extreme disturbances")
    saved(figure, "overview")


def safety() -> None:
    system, cost = jaxclf.plants.paper_nominal()
    controller = jaxclf.design(system, cost, facets=45)
    points = controller.vertices[:, :-1]
    later = points @ system.A.T + controller.vertex_inputs @ system.B.T
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
    plane(left, controller, "each point's successor is in the hull")
    for pair in zip(points, later, strict=True):
        arrow(left, *pair, GREY)

    plane(right, controller, "so is that of every state between them")
    # The corners of the state's simplex are the points on the piece of M above it.
    slope = np.asarray(jax.grad(controller.value)(STATE))
    gaps = controller.vertices[:, -1] - controller.value(STATE) - (points - STATE) @ slope
    corners = np.argsort(gaps)[:3]
    successor = system.A @ STATE + system.B @ np.asarray(controller(STATE))
    for triangle, state, label in ((points, STATE, "$x$"), (later, successor, "$x^+$")):
        right.fill(*triangle[corners].T, color=RED, alpha=0.25)
        right.plot(*state, "o", color=RED)
        right.annotate(label, state, (9, 1), textcoords="offset points", color=RED, size=13)
    for corner in corners:
        arrow(right, points[corner], later[corner], GREY)
    arrow(right, STATE, successor, RED, 2)
    saved(figure, "safety")


def cost_bound() -> None:
    system = jaxclf.System(1, 1, Polytope.box(-4, 4), Polytope.box(-1, 1))
    controller = jaxclf.design(system, jaxclf.QuadraticCost(1, 1), facets=10)
    x, values = controller.vertices[np.argsort(controller.vertices[:, 0])].T
    states = np.ravel(jaxclf.simulate(controller, [3.7], steps=4).states)
    heights = np.interp(states, x, values)
    figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
    ax.fill_between(x, values, 1.1 * values.max(), color=PALE)
    ax.plot(x, values, "o-", color=BLUE, label="the points $(x_i, v_i)$, and $M$")
    stairs = np.repeat(states, 2)[:-1], np.repeat(heights, 2)[1:]
    ax.plot(*stairs, color=RED, label="a closed loop: each drop pays for a stage cost")
    ax.plot(states, heights, "o", color=RED)
    ax.set(xlabel="$x$", ylabel="cost to go")
    ax.legend(loc="upper center")
    saved(figure, "cost_bound")


def small() -> None:
    system = jaxclf.System(1, 1, Polytope.box(-3, 3), Polytope.box(-0.5, 0.5))
    controller = jaxclf.design(system, jaxclf.QuadraticCost(1, 1), points=200)
    x, values = controller.vertices[np.argsort(controller.vertices[:, 0])].T
    excess = values - controller.quadratic[0, 0] * x**2
    grid = np.linspace(x[0], x[-1], 301)
    figure, (left, *others) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    core = x[excess <= 1e-6 * values]
    left.axvspan(core.min(), core.max(), color=PALE, label="the core")
    left.plot(grid, jax.vmap(controller.value)(grid[:, None]), color="black", label="$M$")
    left.plot(grid, controller.quadratic[0, 0] * grid**2, "--", color=GREY, label="$x^T P x$")
    left.plot(x, excess, ".-", color=BLUE, label="the points, and $E$")
    left.set(title="only the excess is stored", xlabel="$x$", ylabel="cost to go")
    left.legend(loc="upper center")

    for ax, points, title in zip(others, (12_000, 30), ("as grown", "thinned"), strict=True):
        controller = jaxclf.design(*jaxclf.plants.paper_nominal(), points=points)
        states = controller.vertices[:, :-1]
        hull = Polytope.from_vertices(states).vertices
        ax.fill(*in_turn(hull).T, facecolor=PALE, edgecolor=BLUE)
        ax.plot(*states.T, ".", color=BLUE)
        ax.set(title=f"{title}: {len(states)} points", xlabel="$x_1$", ylabel="$x_2$")
    saved(figure, "small")


def branching() -> None:
    system, cost = jaxclf.plants.paper_robust()
    controller = jaxclf.design(system, cost, facets=60)
    figure, ax = plt.subplots(figsize=(5.2, 4.6), layout="constrained")
    plane(ax, controller, "a successor for each corner of the disturbance")
    ax.fill(*in_turn(cost.target.vertices).T, color="#9e6ebd", zorder=3, label="target")
    points = controller.vertices[:, :-1]
    for k in np.r_[points.argmax(0), points.argmin(0)]:
        later = system.A @ points[k] + system.B @ controller.vertex_inputs[k]
        for corner in later + system.disturbance.vertices:
            arrow(ax, points[k], corner, RED)
    ax.legend(loc="upper right")
    saved(figure, "branching")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for draw in (overview, safety, cost_bound, small, branching):
        draw()
