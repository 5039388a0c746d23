"""Plots. Each takes and returns matplotlib axes, and matplotlib loads on first use."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._base import tolerances
from .._base.arguments import as_count, as_number, as_vector, require_choice, require_type
from .._control.controller import Controller
from .._control.form import signals_of
from .._control.tracking.tracker import Tracker
from .._geometry.polytope import Polytope
from .._geometry.transforms import box_around
from .._problem.system import System
from .._simulation.rollout import Rollout
from .._simulation.simulation import as_sequences
from .._tuning.tune import TuneResult
from .slices import Slice, in_order, take_slice

_TARGET_COLOUR = "#9e6ebd"
_CONTOUR_COLOURS = ("#9ecae1", "#4292c6", "#2171b5", "#08306b")
_SHADES = (0.2, 0.8)
_VIEW = {"elev": 32, "azim": -125}
_FACE_STYLE: dict[str, Any] = {"edgecolors": "0.2", "linewidths": 0.3}
_REGION_STYLE: dict[str, Any] = {"facecolors": "#e8f0f8", "edgecolors": "0.5", "linewidths": 0.4}
_TRAJECTORY_STYLE = {"color": "#c44e2e", "linewidth": 0.8, "marker": ".", "markersize": 3}
# More would hide the regions.
_MOST_TRAJECTORIES = 100
# Shares of M's top, about evenly spaced in the state.
_LEVELS = (0.03, 0.1, 0.3, 0.6)
# Points on a side. A reference may solve a program at each, and the law is evaluated in batches.
_REFERENCE_GRID = 121
_FEEDBACK_GRID = 201
_BATCH = 128

_LIMIT_STYLE: dict[str, Any] = {"color": "0.4", "linestyle": ":", "linewidth": 1.0}
_REFERENCE_STYLE: dict[str, Any] = {"color": "#c44e2e", "linestyle": "--", "linewidth": 1.0}
# The figure's width, and the height of each of its rows, in inches.
_WIDTH = 7.0
_ROW_HEIGHT = 1.7


def _axes(ax: Any, projection: str | None = None) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.figure(layout="constrained").add_subplot(projection=projection)
    if projection == "3d" and ax.name != "3d":
        raise ValueError("ax must be three-dimensional; make it with projection='3d'.")
    return ax


def _labelled(ax: Any, view: Slice, height: str) -> Any:
    names = [f"$x_{k + 1}$" for k in view.plane] + [height]
    ax.set(xlabel=names[0], ylabel=names[1])
    fixed = [f"$x_{k + 1}$ = {value:g}" for k, value in enumerate(view.base) if k not in view.plane]
    if fixed:
        ax.set_title("slice at " + ", ".join(fixed))
    return ax


def _graph_of_one_state(view: Slice, ax: Any) -> Any:
    corners = view.epigraph.vertices
    ax.plot(*corners[np.argsort(corners[:, 0])].T, marker=".")
    return _labelled(ax, view, "$M$")


def epigraph(
    controller: Controller, ax: Any = None, *, plane: Sequence[int] = (0, 1), at: Any = None
) -> Any:
    """The epigraph of M in three dimensions, with its zero set in purple.

    Args:
        controller: the controller.
        ax: where to draw; a new figure by default.
        plane, at: with more than two states, the two to show, and a state that gives the others'
            values: the set-point by default.
    """
    from matplotlib import colormaps
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    view = take_slice(controller, plane, at)
    if len(view.plane) == 1:
        return _graph_of_one_state(view, _axes(ax))
    ax = _axes(ax, "3d")
    faces = view.faces()
    corners = view.epigraph.vertices
    top = corners[:, -1].max() or 1.0
    colours = [
        _TARGET_COLOUR
        if face[:, -1].max() < tolerances.INCIDENCE * top
        else colormaps["Blues"](np.interp(face[:, -1].mean(), [0, top], _SHADES))
        for face in faces
    ]
    # matplotlib would pad the smaller faces with uninitialised memory, and scale the axes to it.
    most = max(map(len, faces))
    faces = [np.pad(face, ((0, most - len(face)), (0, 0)), mode="edge") for face in faces]
    ax.add_collection3d(Poly3DCollection(faces, facecolors=colours, **_FACE_STYLE))
    ax.auto_scale_xyz(*corners.T)
    ax.view_init(**_VIEW)
    ax.set_zlabel("$M$")
    return _labelled(ax, view, "")


def partition(
    controller: Controller,
    rollout: Rollout | None = None,
    ax: Any = None,
    *,
    plane: Sequence[int] = (0, 1),
    at: Any = None,
) -> Any:
    """The regions of M, the target, and the first 100 trajectories, projected on the plane."""
    from matplotlib.collections import PolyCollection

    view = take_slice(controller, plane, at, of_regions=True)
    ax = _axes(ax)
    if len(view.plane) == 1:
        return _graph_of_one_state(view, ax)
    polygons = [face[:, :2] for face in view.faces()]
    ax.add_collection(PolyCollection(polygons, **_REGION_STYLE))
    if (target := view.target()) is not None:
        ax.fill(*target.T, color=_TARGET_COLOUR, zorder=3, label="target")
    if rollout is not None:
        require_type(rollout, "rollout", Rollout, "simulate returns one; pass axes as ax=")
        for states in np.asarray(rollout.states[:_MOST_TRAJECTORIES])[..., view.plane]:
            ax.plot(*states.T, **_TRAJECTORY_STYLE)
    ax.autoscale_view()
    return _labelled(ax, view, "")


def contours(
    controller: Controller,
    levels: Sequence[float] | None = None,
    ax: Any = None,
    *,
    reference: Callable[[np.ndarray], Any] | None = None,
    linestyle: str = "-",
    label: str = "$M$",
    plane: Sequence[int] = (0, 1),
    at: Any = None,
) -> Any:
    """Level sets of M, and dashed ones of a `reference` that maps rows of states to values."""
    view = take_slice(controller, plane, at)
    ax = _axes(ax)
    F, z, _, corners, _ = view.epigraph
    mesh, states, inside = view.grid(_REFERENCE_GRID)
    values = np.full(len(states), np.nan)
    if reference is not None:
        values[inside] = np.asarray(reference(states[inside]), float).reshape(-1)
    if len(view.plane) == 1:
        ax.plot(mesh[0], values, "k--")
        return _graph_of_one_state(view, ax)
    default = (corners[:, -1].max() or 1.0) * np.array(_LEVELS)
    heights = np.unique(as_vector(default if levels is None else levels, "levels"))
    shades = np.arange(len(heights)) * len(_CONTOUR_COLOURS) // len(heights)
    colours = [_CONTOUR_COLOURS[shade] for shade in shades]
    for height, colour in zip(heights, colours, strict=True):
        if not (below := Polytope(F[:, :-1], z - F[:, -1] * height)).is_empty:
            ax.fill(*in_order(below.vertices).T, fill=False, color=colour, linestyle=linestyle)
    ax.plot([], [], color=colours[-1], linestyle=linestyle, label=label)
    if reference is not None:
        ax.contour(*mesh, values.reshape(mesh[0].shape), heights, colors=colours, linestyles="--")
        ax.plot([], [], color=colours[-1], linestyle="--", label="reference")
    if (target := view.target()) is not None:
        ax.fill(*target.T, color=_TARGET_COLOUR)
    ax.legend()
    return _labelled(ax, view, "")


def feedback(
    controller: Controller,
    ax: Any = None,
    *,
    input: int = 0,
    plane: Sequence[int] = (0, 1),
    at: Any = None,
) -> Any:
    """One input of the explicit law over the domain."""
    view = take_slice(controller, plane, at)
    require_choice(input, "input", tuple(range(view.controller.system.nu)))
    ax = _axes(ax)
    mesh, states, inside = view.grid(_FEEDBACK_GRID)
    name = f"$u_{input + 1}$"
    inputs = np.full(len(states), np.nan)
    found = jax.lax.map(view.controller.__call__, states[inside], batch_size=_BATCH)
    inputs[inside] = np.asarray(found)[:, input]
    inputs = inputs.reshape(mesh[0].shape)
    if len(view.plane) == 1:
        ax.plot(mesh[0], inputs)
    else:
        size = np.nanmax(np.abs(inputs)) or 1.0
        image = ax.pcolormesh(*mesh, inputs, cmap="coolwarm", vmin=-size, vmax=size)
        ax.figure.colorbar(image, ax=ax, label=name)
    return _labelled(ax, view, name)


def history(result: TuneResult, ax: Any = None) -> Any:
    """The loss at each step of `tune`, with those of the start and of the verified result."""
    require_type(result, "result", TuneResult, "tune returns one")
    ax = _axes(ax)
    ax.plot(result.history, label="each step")
    ax.axhline(result.start_loss, color="0.5", linestyle=":", label="start")
    ax.axhline(result.loss, color="#c44e2e", linestyle="--", label="verified result")
    ax.set(xlabel="step", ylabel="loss")
    ax.legend()
    return ax


def _output_limits(system: System, output: np.ndarray) -> np.ndarray:
    """Those that the bounds of single states and inputs give, for rows on (x, u)."""
    box = np.c_[box_around(system.state_set), box_around(system.input_set)]
    terms = np.multiply(output, box[:, None], out=np.zeros((2, *output.shape)), where=output != 0)
    return np.array([terms.min(0).sum(1), terms.max(0).sum(1)])


def response(
    rollout: Rollout,
    controller: Controller | Tracker | System,
    axes: Any = None,
    *,
    references: Any = None,
    index: int = 0,
    dt: float = 1.0,
) -> Any:
    """The outputs and the inputs of one rollout against time, with references and limits.

    Args:
        rollout: from `simulate`.
        controller: a tracker. For a controller or a `System` the outputs are the states.
        axes: one for each output, and then one for each input. They are returned.
        references: as given to `simulate`. Without a tracker the default is the set-point.
        index: which of the rollouts.
        dt: the sampling time.
    """
    require_type(rollout, "rollout", Rollout, "simulate returns one")
    system = getattr(controller, "system", controller)
    require_type(system, "controller", System, "pass a Controller, a Tracker or a System")
    assert isinstance(system, System)
    count, steps, nu = rollout.inputs.shape
    if as_count(index, "index", 0) >= count:
        raise ValueError(f"index is {index}, but rollout has only {count}; lower it.")
    if (rollout.states.shape[2], nu) != system.B.shape:
        raise ValueError(f"rollout is not one of {system}; pass what it was simulated with.")
    output = np.asarray(signals_of(controller, system.nx).output)
    letter = "y"
    if not len(output):
        output = np.eye(system.nx)
        letter = "x"
        references = system.setpoint[None] if references is None else references
    rows = len(output) + nu
    if axes is None:
        import matplotlib.pyplot as plt

        size = _WIDTH, _ROW_HEIGHT * rows
        axes = plt.figure(figsize=size, layout="constrained").subplots(rows, sharex=True)
    if np.size(axes) != rows:
        raise ValueError(
            f"axes must be {rows}, one for each output and input; got {np.size(axes)}."
        )
    each = np.ravel(axes)

    times = as_number(dt, "dt") * np.arange(steps + 1)
    inputs = np.asarray(rollout.inputs[index]).T
    direct = np.asarray(getattr(controller, "feedthrough", np.zeros((len(output), nu))))
    for k, y in enumerate(output @ np.asarray(rollout.states[index]).T):
        # The last state has no input.
        y = y[:-1] + direct[k] @ inputs if direct[k].any() else y
        each[k].plot(times[: len(y)], y)
        each[k].set_ylabel(f"${letter}_{{{k + 1}}}$")
    if references is not None:
        wanted = np.asarray(as_sequences(references, "references", len(output)))
        if wanted.shape[0] not in (1, count) or wanted.shape[1] not in (1, steps):
            raise ValueError(f"references must be constant, or one for each of {steps} steps.")
        wanted = np.broadcast_to(wanted, (count, steps, len(output)))[index]
        for ax, r in zip(each, wanted.T, strict=False):
            ax.stairs(r, times, baseline=None, **_REFERENCE_STYLE)
    for k, u in enumerate(inputs):
        each[len(output) + k].stairs(u, times, baseline=None, linewidth=1.5)
        each[len(output) + k].set_ylabel(f"$u_{{{k + 1}}}$")
    limits = np.c_[_output_limits(system, np.c_[output, direct]), box_around(system.input_set)]
    for ax, bounds in zip(each, limits.T, strict=True):
        for bound in bounds[np.isfinite(bounds)]:
            ax.axhline(bound, **_LIMIT_STYLE)
    each[-1].set_xlabel("step" if dt == 1 else "time")
    return axes
