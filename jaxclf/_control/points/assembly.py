"""Build a controller in vertex form, and its tables."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._base.arrays import blocks
from ..._base.record import assemble, freeze
from ..._geometry.hull import whitening
from ..._problem.statement import Statement
from ..._problem.tube import no_tube, tube_of
from ..premises import premises_of
from .law import NO_START
from .point_controller import PointController, PointTables, Proof, lists_target


def _planes(framed: np.ndarray, costs: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    planes = np.tile(np.r_[np.zeros(framed.shape[1]), NO_START], (len(simplices), 1))
    vectors = np.c_[framed, np.ones(len(framed))]
    for part in blocks(len(simplices), vectors.shape[1] ** 2):
        part = part[np.diff(np.sort(simplices[part])).all(1)]
        part = part[np.linalg.slogdet(vectors[simplices[part]]).sign != 0]
        corners = vectors[simplices[part]]
        values = costs[simplices[part], None]
        found = np.linalg.solve(corners, values)
        # A simplex is no start for a search if its plane misses a corner by this share of M's top.
        fits = np.abs(corners @ found - values).max((1, 2)) <= tolerances.INCIDENCE
        planes[part[fits]] = found[fits, :, 0]
    return planes


def make_point_controller(
    stated: Statement,
    contraction: Any,
    vertices: Float[np.ndarray, "p n"],
    inputs: Float[np.ndarray, "p nu"],
    proof: Proof,
    frame: Float[np.ndarray, "nx nx"] | None = None,
) -> PointController:
    """A controller that is not yet verified, from points in the user's units."""
    states = vertices[:, :-1] - stated.system.setpoint
    values = vertices[:, -1]
    frame = whitening(states).T if frame is None else frame
    planes = _planes(states @ frame, values / values.max(), proof.successors.corners[0])
    is_listed = lists_target(vertices)
    tube = no_tube(stated.system) if is_listed else tube_of(*stated)
    planes[:, -1] -= tube._replace(centre=0 * tube.centre).support(planes[:, :-1] @ frame.T)
    kind = "listed" if is_listed else "tube"
    tables = PointTables(premises_of(stated.system), proof, frame, planes, kind)
    return assemble(
        PointController,
        system=stated.system,
        cost=stated.cost,
        contraction=np.asarray(contraction, float),
        vertices=vertices,
        vertex_inputs=inputs,
        ok=np.asarray(True),
        internal=jax.tree.map(freeze, tables),
    )
