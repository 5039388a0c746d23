"""What a form of controller gives to the C code, and the tables that every form has."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..._control.controller import Controller, input_bounds
from ..._geometry import tolerances
from ..._geometry.convex_set import on_host
from ..._geometry.polytope import Polytope

# Interpolating an input rounds it so many times.
_INPUT_ROUNDINGS = 4


class CLaw(NamedTuple):
    # The file for each gap in the source, the innermost first, and the numbers that fill them in.
    templates: dict[str, str]
    constants: dict[str, Any]
    reals: dict[str, np.ndarray]
    indices: dict[str, np.ndarray]
    # For the header. `work` may name the functions through ${name}.
    size: str
    stack: str
    work: str


@functools.singledispatch
def c_law(controller: Controller, dtype: type) -> CLaw:
    raise NotImplementedError


def input_tables(controller: Controller, dtype: type) -> dict[str, np.ndarray]:
    """What keeps a rounded input within its limits: bounds, and a pull towards a point inside."""
    limits = controller.system.input_set
    inputs = controller.vertex_inputs
    largest = float(np.finfo(dtype).max)
    middle = inputs.mean(0)
    pull = 0.0
    is_box = isinstance(limits, Polytope) and ((limits.H != 0).sum(1) == 1).all()
    if not is_box and (depth := -on_host(limits.excess, middle)) > 0:
        rounding = _INPUT_ROUNDINGS * np.finfo(dtype).eps * np.diag(np.abs(inputs).max(0))
        excess = on_host(limits.excess, inputs[:, None] + np.r_[rounding, -rounding]).max()
        pull = min(max(len(middle) * excess / depth, 0.0), tolerances.boundary(np.dtype(dtype)))
    return {
        "setpoint_input": controller.system.setpoint_input,
        "input_middle": middle,
        "input_pull": np.array([pull]),
        "input_bounds": input_bounds(controller.system, dtype).clip(-largest, largest),
    }
