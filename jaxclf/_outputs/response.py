"""A rollout against time."""

from typing import Any

import numpy as np

from .._base.arguments import as_count, as_number, require_type
from .._control.controller import Controller
from .._control.tracking.tracker import Tracker
from .._geometry.approximation import box_around
from .._problem.system import System
from .._simulation.signals import as_sequences
from .._simulation.simulation import Rollout

_LIMIT_STYLE: dict[str, Any] = {"color": "0.4", "linestyle": ":", "linewidth": 1.0}
_REFERENCE_STYLE: dict[str, Any] = {"color": "#c44e2e", "linestyle": "--", "linewidth": 1.0}
# The figure's width, and the height of each of its rows, in inches.
_WIDTH = 7.0
_ROW_HEIGHT = 1.7


def _output_limits(system: System, output: np.ndarray) -> np.ndarray:
    """Those that the bounds of single states give."""
    box = box_around(system.state_set)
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
    is_tracker = isinstance(controller, Tracker)
    output = np.asarray(controller.output) if is_tracker else np.eye(system.nx)
    if references is None and not is_tracker:
        references = system.setpoint[None]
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
    for k, y in enumerate(output @ np.asarray(rollout.states[index]).T):
        each[k].plot(times, y)
        each[k].set_ylabel(f"${'y' if is_tracker else 'x'}_{{{k + 1}}}$")
    if references is not None:
        wanted = np.asarray(as_sequences(references, "references", len(output)))
        if wanted.shape[0] not in (1, count) or wanted.shape[1] not in (1, steps):
            raise ValueError(f"references must be constant, or one for each of {steps} steps.")
        wanted = np.broadcast_to(wanted, (count, steps, len(output)))[index]
        for ax, r in zip(each, wanted.T, strict=False):
            ax.stairs(r, times, baseline=None, **_REFERENCE_STYLE)
    for k, u in enumerate(np.asarray(rollout.inputs[index]).T):
        each[len(output) + k].stairs(u, times, baseline=None, linewidth=1.5)
        each[len(output) + k].set_ylabel(f"$u_{{{k + 1}}}$")
    limits = np.c_[_output_limits(system, output), box_around(system.input_set)]
    for ax, bounds in zip(each, limits.T, strict=True):
        for bound in bounds[np.isfinite(bounds)]:
            ax.axhline(bound, **_LIMIT_STYLE)
    each[-1].set_xlabel("step" if dt == 1 else "time")
    return axes
