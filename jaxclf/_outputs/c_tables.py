"""A controller's tables, in the layout and the precision of the C code."""

import numpy as np

from .._control.controller import Controller, input_bounds
from .._control.facets.assembly import backstop_of, index_of
from .._control.facets.backstop import Backstop
from .._control.facets.controller import wall_normals
from .._geometry import tolerances
from .._geometry.convex_set import on_host
from .._geometry.epigraph import affine_pieces
from .._geometry.polytope import Polytope

# Far fewer than in JAX: on a small target the memory counts for more than a few tests.
_CELLS = 1024
# Interpolating an input rounds it so many times.
_INPUT_ROUNDINGS = 4


def _input_tables(controller: Controller, dtype: type) -> dict[str, np.ndarray]:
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
        "input_middle": middle,
        "input_pull": np.array([pull]),
        "input_bounds": input_bounds(controller.system, dtype).clip(-largest, largest),
    }


def c_tables(controller: Controller, dtype: type) -> dict[str, np.ndarray]:
    template = controller.template
    charts = controller.internal.charts
    index = index_of(controller, max_cells=_CELLS)
    couplings = charts.couplings[np.triu_indices(controller.system.nx, 1)]
    setpoint = controller.system.setpoint
    slopes, offsets = affine_pieces(template.F, controller.z, template.walls)
    reals = {
        "centre": controller.internal.centre,
        "setpoint": setpoint,
        "setpoint_input": controller.system.setpoint_input,
        "rounding": index.rounding,
        "normals": wall_normals(controller),
        "pieces": np.c_[slopes, offsets + slopes @ setpoint],
        "charts": np.concatenate([charts.origins, *charts.maps, couplings]).T,
        "sizes": charts.sizes,
        "vertex_inputs": controller.vertex_inputs,
    }
    # With no backstop, one wall that nothing is ever beyond stands in.
    stop = backstop_of(controller) or Backstop(
        0 * setpoint[None], setpoint, setpoint, controller.system.setpoint_input
    )
    reals |= {"stop_normals": stop.normals, "stop_state": stop.state, "stop_input": stop.input}
    reals |= _input_tables(controller, dtype)
    indices = {
        "shape": np.array(index.shape),
        "wall_lists": index.walls.T,
        "cell_lists": index.lists,
        "simplex_lists": index.simplices.T,
        "corners": template.internal.simplices,
    }
    if max(np.abs(table).max() for table in reals.values()) > float(np.finfo(dtype).max):
        raise ValueError("precision='float' cannot hold this controller's numbers; use 'double'.")
    tables = {name: table.astype(dtype) for name, table in reals.items()}
    return tables | {
        name: table.astype(np.min_scalar_type(table.max())) for name, table in indices.items()
    }
