"""The tables and constants of `facets.c.in`, and of its two ways to locate a state."""

from typing import Any, NamedTuple

import numpy as np

from ..._base import tolerances
from ..._control.facets import walk
from ..._control.facets.controller import (
    LISTED_STATES,
    FacetController,
    backstop_of,
    index_of,
    walk_of,
    wall_normals,
)
from ..._control.facets.law import MOST_WEIGHT, Backstop, idle_backstop
from ..._control.form import drawing_passes
from ..._geometry.epigraph import affine_pieces
from .law import CLaw

# Far fewer than in JAX: on a small target the memory counts for more than a few tests.
_CELLS = 1024
# The local arrays of the templates, counted.
_STACKED_VECTORS = 9


class _Lookup(NamedTuple):
    template: str
    constants: dict[str, Any]
    reals: dict[str, np.ndarray]
    indices: dict[str, np.ndarray]
    # The most that it tests.
    walls: int
    simplices: int


def _by_lists(controller: FacetController) -> _Lookup:
    index = index_of(controller, max_cells=_CELLS)
    return _Lookup(
        "lists.c.in",
        {"wall_list": len(index.walls), "simplex_list": len(index.simplices)},
        {"to_cube": index.to_cube},
        {
            "shape": np.array(index.shape),
            "wall_lists": index.walls.T,
            "cell_lists": index.lists,
            "simplex_lists": index.simplices.T,
        },
        walls=len(index.walls),
        simplices=len(index.simplices) + 1,
    )


def _by_walk(controller: FacetController, dtype: type) -> _Lookup:
    solid = np.isfinite(controller.internal.barycentric.sensitivity)
    tables = walk_of(controller, max_cells=max(len(solid), _CELLS))
    neighbours = np.where(tables.neighbours == walk.NO_NEIGHBOUR, len(solid), tables.neighbours)
    eps = float(np.finfo(dtype).eps)
    return _Lookup(
        "walk.c.in",
        {
            "steps": walk.MOST_STEPS,
            "holding": walk.HOLDING_ROUNDINGS * eps,
            "inner_gauge": 1 - walk.INWARD_ROUNDINGS * eps,
            "good_enough": tolerances.good_enough(dtype),
            "good_enough_outside": walk.LENIENCE_OUTSIDE * tolerances.good_enough(dtype),
        },
        {"to_cube": tables.to_cube, "level_radii": np.r_[0.0, tables.levels]},
        {"shape": np.array(tables.shape), "starts": tables.starts, "neighbours": neighbours},
        walls=controller.template.walls,
        simplices=2 * walk.MOST_STEPS + len(solid) + 2,
    )


def _multiplications(search: _Lookup, stop: Backstop, nu: int, passes: int) -> int:
    """The most that one call of the law takes."""
    nx = len(stop.setpoint)
    one_map = nx**2 + nx * (nx - 1) // 2 + 1
    cell = nx * (nx + 4) + 3 + int(search.indices["shape"][-1]).bit_length()
    locating = 2 * cell + search.walls * nx + search.simplices * one_map
    backstop = nx * (len(stop.normals) + 2) + nu + locating * stop.normals.any()
    return int(locating + backstop + passes * (nx + 3) * one_map + (nx + 3) * nu)


def facets_in_c(controller: FacetController, dtype: type) -> CLaw:
    template = controller.template
    system = controller.system
    barycentric = controller.internal.barycentric
    setpoint = system.setpoint
    solid = np.isfinite(barycentric.sensitivity)
    search = _by_lists(controller) if system.nx <= LISTED_STATES else _by_walk(controller, dtype)
    couplings = barycentric.couplings[np.triu_indices(system.nx, 1)]
    slopes, offsets = affine_pieces(template.F, controller.z, template.walls)
    stop = backstop_of(controller) or idle_backstop(system)
    reals = {
        "centre": controller.internal.centre,
        "centre_input": controller.internal.centre_input,
        "setpoint": setpoint,
        "normals": wall_normals(controller),
        "pieces": np.c_[slopes, offsets + slopes @ setpoint],
        "barycentric": np.concatenate([barycentric.origins, *barycentric.maps, couplings]).T,
        "sizes": barycentric.sizes,
        "vertex_inputs": controller.vertex_inputs,
        "stop_normals": stop.normals,
        "stop_state": stop.state,
        "stop_input": stop.input,
    }
    passes = drawing_passes(system.nx, dtype)
    constants = {
        "unit_gauge": 1 + walk.GAUGE_ROUNDINGS * float(np.finfo(dtype).eps),
        "most_weight": MOST_WEIGHT,
        "walls": template.walls,
        "simplices": len(solid),
        "remembered": 1,
        "passes": passes,
        "stops": len(stop.normals),
        "pieces": len(slopes),
        "levels": int(search.indices["shape"][-1]),
    }
    work = _multiplications(search, stop, system.nu, passes)
    return CLaw(
        {"search": search.template, "step": "facets.c.in", "law": "control.c.in"},
        constants | search.constants,
        reals | search.reals,
        {"corners": template.internal.simplices, "is_solid": solid.astype(int)} | search.indices,
        size=f"M has {len(slopes)} pieces and {template.walls} walls.",
        stacked=_STACKED_VECTORS * (system.nx + 1) + system.nu,
        work=f"${{name}}_control tests {search.walls} walls and {search.simplices} simplices, in "
        f"at most {work} multiplications, and ${{name}}_step one more simplex; "
        f"${{name}}_value takes {len(controller.z) * system.nx}.",
    )
