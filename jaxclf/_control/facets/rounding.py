"""That rounding cannot take the state out of the domain. No tolerance applies here."""

from typing import Any

import numpy as np

from ..._base import tolerances
from ..._problem.system import models_of
from ..._problem.uncertainty import step_rounding
from ..outside import input_bounds
from .backstop import find_backstop, walls_through
from .conditions import Certificate


def missing_clearance(certificate: Certificate, gap: float, dtype: Any) -> float:
    """The share of the room for rounding in this precision that some successor lacks.

    `gap` is the share of the domain by which the simplices may stop short of a wall.
    """
    system = certificate.system
    models = models_of(system)
    x = certificate.epigraph.states
    u = certificate.controller.vertex_inputs
    H, h = certificate.epigraph.domain
    rounding = step_rounding(system, x, u, dtype)
    # In the gap the law acts on a state that is so far off, and it clips its input.
    # A start on the domain's edge is known only to this share, by the hulls that found it.
    offsets = (gap + tolerances.MERGE) * np.abs(x - certificate.controller.internal.centre).max(0)
    clipped = np.abs(u - u.clip(*input_bounds(system, dtype))).max(0)
    needed = np.abs(H) @ rounding + np.abs(H @ models.steps).max(0) @ np.r_[offsets, clipped]
    lacking = 1 - (h - certificate.reached) / needed
    touching = walls_through(system.setpoint, H, h, x.mean(0))
    if touching.any() and find_backstop(system, H, h, x) is None:
        return 1.0
    return lacking[~touching].max(initial=0.0)
