"""Recheck a controller in facet form."""

import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._problem.system import inconsistency
from ..controller import starts_of
from ..premises import are_current
from ..report import NOT_IN_FLOAT32, Report
from .conditions import Certificate
from .facet_controller import FacetController, wall_normals
from .rounding import missing_clearance
from .tiling import check_tiling, table_error

# What a controller that was saved under the first rule may lack.
_WEAKER = {
    "clearance": "It was saved under format version 1's rule, and has no clearance: rounding may "
    "take a state at the domain's edge out of it. Design it again.",
    "descent": "It was saved under format version 1's rule: its descent holds to a share of M's "
    "largest value, and not of M at each state. Design it again.",
}


def _is_well_formed(controller: FacetController) -> bool:
    F = controller.template.F
    z = controller.z
    walls = controller.template.walls
    numbers = F, z, controller.vertices, controller.vertex_inputs, controller.internal.centre_input
    return bool(
        controller.ok
        and inconsistency(controller.system) is None
        and are_current(controller.internal.premises, controller.system)
        and all(np.isfinite(array).all() for array in numbers)
        and 0 <= controller.contraction <= 1
        and (F[:walls, -1] == 0).all()
        and (F[walls:, -1] < 0).all()
        and (z[:walls] > F[:walls, :-1] @ controller.internal.centre).all()
        and (controller.template.internal.regions >= walls).all()
    )


def facets_miss(controller: FacetController, states: Float[np.ndarray, "k nx"]) -> float:
    gauges = (states - controller.internal.centre) @ wall_normals(controller).T
    return gauges.max(initial=1.0) - 1


def check_facets(controller: FacetController, index: bool) -> Report:
    if not _is_well_formed(controller):
        return Report({"well formed": np.inf})
    certificate = Certificate(controller)
    tiling = check_tiling(controller)
    residuals = {
        "configuration": certificate.configuration(),
        **certificate.limits(),
        "contraction": certificate.contraction(),
        "clearance": missing_clearance(certificate, tiling.gap, np.float64),
        "descent": certificate.descent(),
        "zero minimum": certificate.zero_minimum(),
        "tiling": tiling.error,
        "tables": table_error(controller, index),
        "starts": facets_miss(controller, starts_of(controller)),
    }
    caveats = []
    if controller.internal.first_rule:
        caveats += [
            text for name, text in _WEAKER.items() if residuals[name] > tolerances.VERIFICATION
        ]
        residuals["descent"] = certificate.descent_beside_top()
        del residuals["clearance"]
    if missing_clearance(certificate, tiling.gap, np.float32) > 0:
        caveats.append(NOT_IN_FLOAT32)
    residuals = {name: float(np.maximum(value, 0.0)) for name, value in residuals.items()}
    return Report(residuals, caveats=tuple(caveats))
