"""The tables and constants of `facets.c.in`."""

import numpy as np

from ..._control.controller import Controller
from ..._control.facets.assembly import backstop_of, index_of
from ..._control.facets.backstop import MOST_WEIGHT, Backstop
from ..._control.facets.controller import wall_normals
from ..._control.facets.law import GAUGE_ROUNDINGS
from ..._control.form import drawing_passes
from ..._geometry.epigraph import affine_pieces
from .law import CLaw

# Far fewer than in JAX: on a small target the memory counts for more than a few tests.
_CELLS = 1024


def _multiplications(tables: dict[str, np.ndarray], nx: int, nu: int, passes: int) -> int:
    """The most that one call of the law takes."""
    gauge = nx * (nx + 3 + tables["wall_lists"].shape[1])
    backstop = nx * (len(tables["stop_normals"]) + 2) + nu + gauge * tables["stop_normals"].any()
    cell = nx + 3 + int(tables["shape"][-1]).bit_length()
    chart = nx**2 + nx * (nx - 1) // 2
    simplex = (tables["simplex_lists"].shape[1] + 1) * chart
    simplex += passes * (nx + 3) * chart
    return int(gauge + backstop + cell + simplex + (nx + 3) * nu)


def facets_in_c(controller: Controller, dtype: type) -> CLaw:
    template = controller.template
    charts = controller.internal.charts
    index = index_of(controller, max_cells=_CELLS)
    couplings = charts.couplings[np.triu_indices(controller.system.nx, 1)]
    setpoint = controller.system.setpoint
    slopes, offsets = affine_pieces(template.F, controller.z, template.walls)
    reals = {
        "centre": controller.internal.centre,
        "setpoint": setpoint,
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
    indices = {
        "shape": np.array(index.shape),
        "wall_lists": index.walls.T,
        "cell_lists": index.lists,
        "simplex_lists": index.simplices.T,
        "corners": template.internal.simplices,
    }
    nx = controller.system.nx
    passes = drawing_passes(nx, dtype)
    wall_list = len(index.walls)
    simplex_list = len(index.simplices)
    constants = {
        "rim": 1 + GAUGE_ROUNDINGS * float(np.finfo(dtype).eps),
        "most_weight": MOST_WEIGHT,
        "walls": template.walls,
        "passes": passes,
        "stops": len(stop.normals),
        "pieces": len(slopes),
        "wall_list": wall_list,
        "simplex_list": simplex_list,
        "levels": int(index.shape[-1]),
    }
    work = _multiplications(reals | indices, nx, controller.system.nu, passes)
    return CLaw(
        "facets.c.in",
        constants,
        reals,
        indices,
        size=f"M has {len(slopes)} pieces and {template.walls} walls.",
        stack="a few scalars",
        work=f"${{name}}_control tests {wall_list} walls and {simplex_list} simplices, in at most "
        f"{work} multiplications; ${{name}}_value takes {len(controller.z) * nx}.",
    )
