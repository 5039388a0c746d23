"""Which of two controllers for one linear-quadratic problem falls less short of the optimum."""

from typing import NamedTuple

import numpy as np

from .._control.controller import Controller
from .._geometry.mesh import Mesh
from .._geometry.transforms import polytope_in_units
from .._geometry.triangulation import signed_volumes
from .._problem.scaling import scale_problem
from .optimal.guide import guide_for
from .points import Points
from .scope import Scope
from .trajectories.audit import Auditor

# Enough to tell regrets that differ by a fifth, and shares of a volume that differ by a hundredth.
_PLANS = 200
_VOLUME_SAMPLES = 4000
# Ratios of volumes that decide alone, and that count as level.
_FAR_MORE = 1.5
_AS_MUCH = 0.99
# A lower regret excuses M's excess up to this. Someone who sets the facets wants a tight M.
_MOST_ALLOWANCE = 0.03


class _Merits(NamedTuple):
    # The domain's volume in the region, in scaled units.
    volume: float
    regret: float
    # M's largest excess over the optimal cost, as a share of that cost's top.
    excess: float


def _merits(controller: Controller, scope: Scope) -> _Merits:
    problem = scale_problem(controller.system, controller.cost, scope.size)
    units = problem.units
    rng = np.random.default_rng(0)
    vertices = (controller.vertices - units.vertex_origin) / units.vertex
    inputs = (controller.vertex_inputs - units.setpoint_input) / units.input
    points = Points(vertices[:, :-1], inputs, vertices[:, -1])
    mesh = Mesh(points.states, points.heights)
    region = polytope_in_units(scope.region, units.state)

    corners = points.states[mesh.simplices]
    volumes = np.abs(signed_volumes(corners))
    drawn = corners[rng.choice(len(volumes), _VOLUME_SAMPLES, p=volumes / volumes.sum())]
    weights = rng.dirichlet(np.ones(corners.shape[1]), _VOLUME_SAMPLES)
    in_region = region.excess(np.einsum("kc,kcn->kn", weights, drawn)) <= 0
    held = volumes.sum() * max(in_region.mean(), 1 / _VOLUME_SAMPLES)

    auditor = Auditor(guide_for(problem).planner, region, mesh, points, rng)
    regret = auditor.costly_states(scope.starts / units.state, _PLANS, 0).shortfall
    excess = auditor.loose_states(_PLANS, 0).shortfall
    return _Merits(held, regret, excess)


def is_better(challenger: Controller, holder: Controller, scope: Scope) -> bool:
    """Whether it holds far more, or as much with an M as tight, once the regret is counted in."""
    new = _merits(challenger, scope)
    old = _merits(holder, scope)
    if new.volume > _FAR_MORE * old.volume:
        return True
    allowance = min(old.regret - new.regret, _MOST_ALLOWANCE)
    return new.volume >= _AS_MUCH * old.volume and new.excess <= old.excess + allowance
