"""Which of two controllers for one linear-quadratic problem falls less short of the optimum."""

from typing import NamedTuple

import numpy as np

from .._control.controller import Controller
from .._geometry.mesh import Mesh
from .._geometry.triangulation import simplex_volumes, uniform_points
from .growth.mesh_audit import MeshAuditor
from .optimal.guide import planner_for
from .optimal.planner import Planner
from .points import vertex_points
from .scope import Scope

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
    # M's largest excess over the optimal cost, as a share of that cost's top: at the corners and
    # edges where it peaks, and at states drawn evenly.
    peak_excess: float
    even_excess: float
    # The top for the latter. A larger domain has a higher one.
    top: float


def _merits(controller: Controller, scope: Scope, planner: Planner) -> _Merits:
    rng = np.random.default_rng(0)
    points = vertex_points(controller, scope.problem.units)
    mesh = Mesh(points.states, points.heights)
    corners = points.states[mesh.simplices]
    states = uniform_points(corners, _VOLUME_SAMPLES, rng)
    in_region = max(np.mean(scope.region.excess(states) <= 0), 1 / _VOLUME_SAMPLES)

    auditor = MeshAuditor(planner, scope.region, mesh, points, rng)
    regret = auditor.costly_states(scope.starts, _PLANS, 0).shortfall
    peak = auditor.loose_states(_PLANS, 0).shortfall
    # M is loosest where it is highest.
    heights = mesh.interpolate(points.heights, mesh.locate(states))
    highest = np.argsort(-heights)[:_PLANS]
    optimal = planner.costs(states[highest])
    top = np.nan_to_num(optimal).max() or 1.0
    excess = np.nan_to_num(heights[highest] - optimal).max() / top
    return _Merits(float(simplex_volumes(corners).sum() * in_region), regret, peak, excess, top)


def is_better(challenger: Controller, holder: Controller, scope: Scope) -> bool:
    """Whether it holds far more, or as much with an M as tight, once the regret is counted in."""
    planner = planner_for(scope.problem)
    new = _merits(challenger, scope, planner)
    old = _merits(holder, scope, planner)
    if new.volume > _FAR_MORE * old.volume:
        return True
    allowance = min(old.regret - new.regret, _MOST_ALLOWANCE)
    even_loss = (new.even_excess * new.top - old.even_excess * old.top) / max(new.top, old.top)
    loss = max(new.peak_excess - old.peak_excess, even_loss)
    return new.volume >= _AS_MUCH * old.volume and loss <= allowance
