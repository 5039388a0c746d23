"""The states that a design is for: its region and its starts."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arguments import as_rows, require_type
from .._geometry import tolerances
from .._geometry.approximation import box_around, inner_polytope, outer_polytope
from .._geometry.convex_set import ConvexSet, on_host
from .._geometry.polytope import Polytope
from .._geometry.transforms import in_units
from .._invariance.gains import require_stabilisable
from .._problem.costs import Cost, resting_set
from .._problem.equilibrium import listed
from .._problem.limits import implied_box, natural_sizes, require_bounded, within
from .._problem.scaling import centred, scale_problem
from .._problem.system import System, checked_set
from .optimal.condensed import Failure, Plan
from .optimal.guide import Guide, guide_for

# A limit is far away at this many times the reach of both the starts' trajectories and LQR.
FAR = 30.0
# A region that is more than the first times LQR's reach cannot be covered, and the second will do.
_WIDEST_SPREAD = 2e5
_AMPLE_SPREAD = 1e3
# A region taken from trajectories is this many times as wide as they are.
_ROOM = 1.25
# A region gets at least this share of its size on every side of the set-point.
_THICKNESS = 0.02


class Scope(NamedTuple):
    """All of it is measured from the set-point, in the user's units."""

    # The states to cover: bounded, within `state_set`, and around the set-point.
    region: Polytope
    starts: Float[np.ndarray, "k nx"]
    # How far along each axis LQR keeps the limits.
    calm: Float[np.ndarray, " nx"]
    # Whether the region is narrower than the limits would have it.
    chosen: bool
    # Whether the domain need not reach beyond the region, even where its trajectories would.
    confined: bool = False

    @property
    def size(self) -> Float[np.ndarray, " nx"]:
        return np.abs(np.r_[self.region.vertices, self.starts]).max(0)

    @property
    def spread(self) -> float:
        """How many times farther the region reaches than LQR does."""
        return float((self.size / self.calm).max())

    def narrowed(self, spread: float) -> "Scope":
        """The part of the region within this many times LQR's reach, and with no starts."""
        reach = np.minimum(self.size, spread * self.calm)
        region = within(self.region, np.array([-reach, reach]))
        return Scope(region, self.starts[:0], self.calm, chosen=True, confined=True)

    def resolvable(self) -> "Scope":
        """Itself, or a part of it if float64 could not resolve both ends of M on the whole."""
        if self.spread <= _WIDEST_SPREAD:
            return self
        return self.narrowed(_AMPLE_SPREAD)._replace(
            starts=self.starts, confined=not len(self.starts)
        )


def start_name(system: System, starts: Float[np.ndarray, "k nx"], number: int) -> str:
    return f"starts[{number}] = {listed(starts[number] + system.setpoint)}"


def _checked_starts(system: System, starts: Any) -> Float[np.ndarray, "k nx"]:
    nx = system.nx
    rows = as_rows([] if starts is None else starts, "starts")
    if rows.shape == (nx, 1) or not rows.size:
        rows = rows.reshape(-1, nx)
    if rows.shape[1] != nx:
        raise ValueError(
            f"starts must be one state of {nx} entries, or one a row; got shape {rows.shape}."
        )
    outside = on_host(system.state_set.excess, rows) > tolerances.VERIFICATION
    rows = rows - system.setpoint
    for number in np.flatnonzero(outside).tolist():
        raise ValueError(
            f"{start_name(system, rows, number)} is infeasible: it is outside state_set. Drop it, "
            "or widen state_set."
        )
    return rows


def start_plans(
    system: System, guide: Guide, starts: Float[np.ndarray, "k nx"]
) -> list[Plan | None]:
    """The plan from each start, or None where none was found. An infeasible one is an error."""
    plans = []
    for number, start in enumerate(starts):
        plan = guide.plan(start)
        if plan is Failure.INFEASIBLE:
            raise ValueError(
                f"{start_name(system, starts, number)} is infeasible: no inputs bring it to the "
                "set-point within the limits. Drop it, move it inwards, or widen the limits."
            )
        plans.append(plan if isinstance(plan, Plan) else None)
    return plans


def _box_of_starts(
    system: System, guide: Guide, starts: np.ndarray, limits: Float[np.ndarray, "2 nx"]
) -> Float[np.ndarray, "2 nx"]:
    """The limits, with those that are absent or far away drawn in to the starts' trajectories."""
    paths = [plan.states for plan in start_plans(system, guide, starts) if plan is not None]
    sizes = guide.units.state
    calm = guide.calm_extent()
    reach = np.abs(np.concatenate([starts / sizes, *paths])).max(0)
    # A state that no trajectory moves is given the others' size.
    reach = sizes * np.where(reach > 1e-6 * reach.max(), reach, reach.max() or 1.0)
    far = np.isinf(limits) | (np.abs(limits) > FAR * np.maximum(reach, calm))
    return np.where(far, _ROOM * np.array([-reach, reach]), limits)


def _around_setpoint(system: System, region: Any, sizes: Float[np.ndarray, " nx"]) -> Polytope:
    """A polytope around the user's region, and around the set-point too."""
    require_type(region, "region", ConvexSet, "use jaxclf.Polytope.box(lower, upper), for example")
    region = in_units(checked_set(region, "region", system.nx, "states"), 1.0, system.setpoint)
    box = box_around(region)
    if np.isinf(box).any():
        names = ", ".join(f"x[{k}]" for k in np.flatnonzero(np.isinf(box).any(0)))
        raise ValueError(f"region leaves {names} unbounded; give it finite bounds.")
    outer = outer_polytope(region)
    size = np.abs(box).max(0)
    if (outer.h > 1e-6 * np.abs(outer.H) @ size).all():
        return outer
    cross = np.diag(_THICKNESS * np.where(size > 0, size, sizes))
    return Polytope.from_vertices(np.r_[outer.vertices, cross, -cross])


def find_scope(system: System, cost: Cost, region: Any, starts: Any) -> Scope:
    """The scope of a checked problem, from the arguments of `design`."""
    plain = centred(system)
    nx = system.nx
    starts = _checked_starts(system, starts)
    sizes = natural_sizes(plain, np.abs(starts).max(0, initial=0.0))[:nx]
    problem = scale_problem(system, cost, sizes)
    require_stabilisable(problem.system)
    guide = guide_for(problem)
    limits = implied_box(plain)[:, :nx]
    for k in np.flatnonzero(limits[0] == limits[1]):
        raise ValueError(f"The limits leave x[{k}] no width; widen them, or drop that state.")
    box = limits
    states = inner_polytope(plain.state_set)
    if region is not None:
        wanted = _around_setpoint(system, region, sizes)
        box = box_around(wanted).clip(*limits)
        inside = within(states, box)
        covered = Polytope(np.r_[inside.H, wanted.H], np.r_[inside.h, wanted.h])
        return Scope(covered, starts, guide.calm_extent(), True)
    if len(starts):
        box = _box_of_starts(system, guide, starts, limits)
        # The disturbance moves the state too.
        resting = 2 * _ROOM * np.abs(resting_set(plain, cost)[0]).max(0)
        box = np.array([np.minimum(box[0], -resting), np.maximum(box[1], resting)]).clip(*limits)
    require_bounded(
        box,
        "Say which states the controller is for: pass region=, a bounded set such as "
        "Polytope.box(lower, upper), or starts=, the states that it must hold.",
    )
    return Scope(within(states, box), starts, guide.calm_extent(), bool((box != limits).any()))
