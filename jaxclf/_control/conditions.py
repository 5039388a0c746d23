"""The paper's Theorems 1 and 2: conditions at the vertices, which convexity carries inside."""

import numpy as np

from .._base.arrays import blocks
from .._geometry.convex_set import on_host
from .._geometry.hull import support
from .._problem.cost_operations import cost_values
from .._problem.system import limited, models_of
from .._problem.uncertainty import is_additive, worst_rows
from .controller import Controller, epigraph_of, successor_bounds


def vertex_conditions(controller: Controller) -> dict[str, float]:
    system = controller.system
    template = controller.template
    walls = controller.template.walls
    vertices = controller.vertices
    u = controller.vertex_inputs
    x = vertices[:, :-1]
    heights = vertices[:, -1]
    epigraph = epigraph_of(controller)
    F = epigraph.F
    z = epigraph.z
    stage = cost_values(controller.cost, x - system.setpoint, u - system.setpoint_input)
    top = max(heights.max(), stage.max()) or 1.0
    depths = z[:walls] - F[:walls, :-1] @ controller.internal.centre
    sizes = np.r_[depths, np.full(len(z) - walls, top)]
    bounds = successor_bounds(controller)
    contraction = []
    descent = []
    for part in blocks(len(x), len(z) * models_of(system).size):
        excess = (worst_rows(system, F[:, :-1], x[part], u[part]) - bounds) / sizes
        contraction.append(excess[:, :walls].max())
        descent.append((excess[:, walls:].max(1) + (stage - heights)[part] / top).max())
    regions = template.internal.regions
    off_facet = (
        np.einsum("scn,sn->sc", vertices[template.internal.simplices], F[regions])
        - z[regions, None]
    )
    # A steep facet magnifies the rounding of a vertex that lies a hair beyond it.
    spans = np.maximum(sizes, np.abs(F[:, :-1]) @ np.ptp(x, axis=0) / 2)
    # The set-point must be in the domain, and M 0 there unless something pushes the state off it.
    at_rest = 0.0 if is_additive(system) else epigraph.heights_at(system.setpoint[None]).item()
    outside = ((F[:walls, :-1] @ system.setpoint - z[:walls]) / depths).max()
    limits = {
        name.replace("_set", " limits"): on_host(region.excess, points).max()
        for name, region, points in limited(system, x, u)
    }
    return {
        "configuration": max(((support(vertices, F) - z) / spans).max(), -off_facet.min() / top),
        **limits,
        "contraction": np.max(contraction),
        "descent": np.max(descent),
        "zero minimum": max(abs(heights.min()), at_rest, -stage.min(), top * outside) / top,
    }
