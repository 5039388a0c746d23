"""The controller as a python-control system."""

from typing import Any

import jax
import numpy as np

from .._control.controller import Controller
from .._control.form import hosted, require_runnable, signals_of
from .._control.tracking.tracker import Tracker


def to_iosystem(
    controller: Controller | Tracker, dt: float | bool = True, name: str = "controller"
) -> Any:
    """A static python-control I/O system from the signals `x[i]` to `u[i]`, in float64.

    The sign is that of the input to apply, so close the loop with `control.interconnect`, or with
    `control.feedback(plant, law, sign=1)`. A tracker also has the inputs `r[i]`, and `d[i]` with a
    load. It needs the extra `control`.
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
    sizes = {
        name: size for name, size in ({"x": nx} | signals_of(controller, nx).sizes).items() if size
    }
    dt = dt.item() if isinstance(dt, np.generic | np.ndarray) and np.size(dt) == 1 else dt
    if not isinstance(dt, int | float) or not dt > 0:
        raise ValueError(f"dt must be the positive sampling time, or True; got {dt!r}.")

    def output(time: float, state: np.ndarray, x: np.ndarray, parameters: dict) -> np.ndarray:
        parts = np.split(np.asarray(x, float), np.cumsum(list(sizes.values()))[:-1])
        with jax.enable_x64(True):
            return np.array(controller(*parts))

    inputs = [f"{signal}[{k}]" for signal, size in sizes.items() for k in range(size)]
    outputs = [f"u[{k}]" for k in range(controller.system.nu)]
    return control.nlsys(None, output, inputs=inputs, outputs=outputs, dt=dt, name=name)
