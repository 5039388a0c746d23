"""The controller as a python-control system."""

from typing import Any

import jax
import numpy as np

from .._base.record import to_host
from .._control.controller import Controller
from .._control.form import hosted, require_runnable, signals_of
from .._control.observer_check import require_fitting_observer
from .._control.tracking.tracker import Tracker
from .._reductions.observer import Observer


def to_iosystem(
    controller: Controller | Tracker,
    dt: float | bool = True,
    name: str = "controller",
    *,
    observer: Observer | None = None,
) -> Any:
    """A static python-control I/O system from the signals `x[i]` to `u[i]`, in float64.

    The sign is that of the input to apply, so close the loop with `control.interconnect`, or with
    `control.feedback(plant, law, sign=1)`. A tracker also has the inputs `r[i]`, and `d[i]` with a
    load. It needs the extra `control`.

    With an `observer` it reads `y[i]` in place of `x[i]`, and has a state: the prediction of x,
    which each measurement corrects. Start that at your first estimate.
    """
    try:
        import control
    except ImportError:
        raise ImportError(
            "to_iosystem needs python-control: install the extra `control`."
        ) from None
    controller = hosted(controller)
    require_runnable(controller)
    nx = controller.system.nx
    signals = signals_of(controller, nx)
    sizes = {"x": nx}
    if observer is not None:
        require_fitting_observer(observer, controller.system)
        observer = to_host(observer)
        sizes = {"y": len(observer.sensor)}
    sizes |= {name: size for name, size in signals.sizes.items() if size}
    dt = dt.item() if isinstance(dt, np.generic | np.ndarray) and np.size(dt) == 1 else dt
    if not isinstance(dt, int | float) or not dt > 0:
        raise ValueError(f"dt must be the positive sampling time, or True; got {dt!r}.")

    def arguments(prediction: np.ndarray, given: np.ndarray) -> list[np.ndarray]:
        """The controller's: the state or its estimate, and any r and d."""
        read, *others = np.split(np.asarray(given, float), np.cumsum(list(sizes.values()))[:-1])
        if observer is not None:
            read = prediction + observer.gain @ (read - observer.sensor @ prediction)
        return [read, *others]

    def output(time: float, state: np.ndarray, given: np.ndarray, parameters: dict) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(controller(*arguments(state, given)))

    def update(time: float, state: np.ndarray, given: np.ndarray, parameters: dict) -> np.ndarray:
        system = controller.system
        u = output(time, state, given, parameters)
        load = signals.load @ given[len(given) - signals.load.shape[1] :]
        return system.A @ arguments(state, given)[0] + system.B @ u + system.offset + load

    inputs = [f"{signal}[{k}]" for signal, size in sizes.items() for k in range(size)]
    outputs = [f"u[{k}]" for k in range(controller.system.nu)]
    labels = {"inputs": inputs, "outputs": outputs, "dt": dt, "name": name}
    if observer is None:
        return control.nlsys(None, output, **labels)
    return control.nlsys(update, output, states=[f"prediction[{k}]" for k in range(nx)], **labels)
