"""What a form of controller gives to the C code, and the tables that every form has."""

from typing import Any, NamedTuple

import numpy as np

from ..._base import tolerances
from ..._control.controller import Controller
from ..._control.outside import input_room
from ..._geometry.convex_set import on_host
from ..._geometry.halfspaces import Halfspaces
from ..._geometry.polytope import Polytope, is_unlisted
from ..._geometry.transforms import inner_polytope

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
    # The numbers in the arrays of all its functions together.
    stacked: int
    work: str
    # Expressions for gaps in the templates.
    code: dict[str, str] = {}
    # The controller on a larger state, if the public functions only wrap that one's law.
    wrapped: Controller | None = None


def _with_a_row(limits: Halfspaces) -> np.ndarray:
    """Rows (H, h), and then 0 <= 0, since C allows no empty array."""
    return np.pad(np.column_stack(limits), ((0, 1), (0, 0)))


def input_tables(controller: Controller, dtype: type) -> dict[str, np.ndarray]:
    """What keeps a rounded input within its limits: bounds, and a pull towards a point inside."""
    limits = controller.system.input_set
    inputs = controller.vertex_inputs
    largest = float(np.finfo(dtype).max)
    middle = inputs.mean(0)
    pull = 0.0
    is_box = isinstance(limits, Polytope) and ((limits.H != 0).sum(1) == 1).all()
    if not is_box and (depth := -on_host(limits.excess, middle)) > 0:
        # Outside the domain an input may be anywhere on the limits.
        inner = inner_polytope(limits)
        if not is_unlisted(inner) and inner.is_bounded:
            inputs = np.r_[inputs, inner.vertices]
        rounding = _INPUT_ROUNDINGS * np.finfo(dtype).eps * np.diag(np.abs(inputs).max(0))
        excess = on_host(limits.excess, inputs[:, None] + np.r_[rounding, -rounding]).max()
        pull = min(max(len(middle) * excess / depth, 0.0), tolerances.boundary(np.dtype(dtype)))
    room = input_room(controller.system, controller.internal.premises.curved, dtype)
    return {
        "flat_limits": _with_a_row(room.flat),
        "curved_limits": _with_a_row(room.curved),
        "setpoint_input": controller.system.setpoint_input,
        "input_middle": middle,
        "input_pull": np.array([pull]),
        "input_bounds": room.bounds.clip(-largest, largest),
    }
