"""What pushes the state back when the set-point lies on a wall of the domain.

No successor can keep a distance from such a wall, so rounding will put the state beyond it. There
the law blends in the input of one more vertex, which lies outside and moves inwards, or at
least no farther out.
"""

import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._base.arrays import Numeric
from ..._base.record import Record
from ..._geometry.approximation import inner_polytope
from ..._geometry.linear import minimize_linear, unit_rows
from ..._problem.scaling import input_sizes, own_units, scaled_system
from ..._problem.system import System, models_of, stage_limits
from ..._problem.uncertainty import margins

# The outer vertex gets at most this weight, which keeps the rest of the combination well defined.
MOST_WEIGHT = 0.5


class Backstop(Record):
    """The vertex beyond the walls through the set-point."""

    # normals (x - setpoint) is 0 on each of those walls, and 1 at `state`.
    normals: Float[Numeric, "k nx"]
    setpoint: Float[Numeric, " nx"]
    state: Float[Numeric, " nx"]
    input: Float[Numeric, " nu"]


def walls_through(
    setpoint: Float[Numeric, " nx"],
    H: Float[Numeric, "walls nx"],
    h: Float[Numeric, " walls"],
    middle: Float[Numeric, " nx"],
) -> Numeric:
    """Which walls of the domain H x <= h pass through the set-point."""
    return h - (H * setpoint).sum(1) <= tolerances.COINCIDENT * (h - (H * middle).sum(1))


def find_backstop(
    system: System,
    H: Float[np.ndarray, "walls nx"],
    h: Float[np.ndarray, " walls"],
    vertices: Float[np.ndarray, "v nx"],
) -> Backstop | None:
    """None if the set-point is on no wall, or no input holds a state beyond them."""
    touching = walls_through(system.setpoint, H, h, vertices.mean(0))
    if not touching.any():
        return None
    size = np.abs(vertices - system.setpoint).max(0)
    units = own_units(system)._replace(state=size, input=input_sizes(system, size))
    scaled = scaled_system(system, units)
    walls = unit_rows(H[touching] * units.state, h[touching]).H
    nx = system.nx
    nu = system.nu

    # The unknowns are (x, u, gain): x is `gain` beyond each wall, and moves back by as much.
    beyond = np.c_[-walls, np.zeros((len(walls), nu))]
    steps = walls @ (models_of(scaled).steps - np.eye(nx, nx + nu))
    gaining = np.r_[beyond, steps.reshape(-1, nx + nu)]
    disturbances = np.r_[np.zeros(len(walls)), margins(scaled, walls).ravel()]
    limits, room = stage_limits(scaled, inner_polytope)
    on_inputs = limits[:, nx:].any(1)
    kept = np.r_[limits[on_inputs], np.eye(nx + nu), -np.eye(nx + nu)]
    bounds = np.r_[-disturbances, room[on_inputs], np.ones(2 * (nx + nu))]
    for moving_back in (1.0, 0.0):
        gains = np.where(np.arange(len(gaining)) < len(walls), 1.0, moving_back)
        rows = np.r_[np.c_[gaining, gains], np.c_[kept, np.zeros(len(kept))]]
        best = minimize_linear(-np.eye(nx + nu + 1)[-1], rows, bounds)
        if best.solved and best.point[-1] > tolerances.VERIFICATION:
            break
    else:
        return None
    x = best.point[:nx]
    u = best.point[nx:-1]
    return Backstop(
        normals=walls / (walls @ x)[:, None] / units.state,
        setpoint=system.setpoint,
        state=system.setpoint + x * units.state,
        input=system.setpoint_input + u * units.input,
    )
