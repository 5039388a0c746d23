"""Check `region`, `starts` and `domain`, and turn them into a scope."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.arguments import as_rows, require_type
from .._geometry.convex_set import on_host
from .._geometry.polytope import Polytope, is_unlisted, refreshed
from .._geometry.transforms import box_around, in_units, outer_polytope, polytope_in_units
from .._invariance.gains import require_recoverable, require_stabilisable
from .._problem.equilibrium import listed
from .._problem.limits import (
    implied_box,
    natural_sizes,
    require_bounded,
    rests_inside_limits,
    within,
)
from .._problem.problem import Problem
from .._problem.system import System, checked_set
from .._problem.units import snapped
from .optimal.planner import Planner, lqr_extent, planner_for
from .scope import FAR, Scope, outside, start_plans
from .survey import refuse_lost_starts

# A region taken from trajectories is this many times as wide as they are.
_ROOM = 1.25
# A region gets at least this share of its size on every side of the set-point.
_THICKNESS = 0.02
# A state that the starts move this little, beside the others, takes no size from them.
_NO_HINT = 1e-3


def checked_starts(system: System, starts: Any) -> Float[np.ndarray, "k nx"]:
    nx = system.nx
    rows = as_rows([] if starts is None else starts, "starts")
    if rows.shape == (nx, 1) or not rows.size:
        rows = rows.reshape(-1, nx)
    if rows.shape[1] != nx:
        raise ValueError(
            f"starts must be one state of {nx} entries, or one a row; got shape {rows.shape}."
        )
    for number in np.flatnonzero(on_host(system.state_set.excess, rows) > tolerances.VERIFICATION):
        raise ValueError(
            f"starts[{number}] = {listed(rows[number])} is infeasible: it is outside state_set. "
            "Drop it, or widen state_set."
        )
    return rows


def _checked_region(problem: Problem, region: Any) -> Polytope:
    """A polytope around the user's region, and around the set-point too."""
    region = checked_set(region, "region", problem.system.nx, "states")
    region = snapped(in_units(region, problem.units.state, problem.units.setpoint))
    box = box_around(region)
    if np.isinf(box).any():
        names = ", ".join(f"x[{k}]" for k in np.flatnonzero(np.isinf(box).any(0)))
        raise ValueError(f"region leaves {names} unbounded; give it finite bounds.")
    outer = outer_polytope(region)
    size = np.abs(box).max(0)
    if (outer.h > tolerances.COINCIDENT * np.abs(outer.H) @ size).all():
        return outer
    cross = np.diag(_THICKNESS * np.where(size > 0, size, 1.0))
    if len(size) > tolerances.MAX_FACET_STATES:
        return Polytope(outer.H, np.maximum(outer.h, np.abs(outer.H @ cross).sum(1)))
    return Polytope.from_vertices(np.r_[outer.vertices, cross, -cross])


def _checked_domain(problem: Problem, domain: Polytope) -> Polytope:
    require_type(domain, "domain", Polytope, "maximal_contractive_set finds one")
    domain = refreshed(domain)
    system = problem.stated.system
    if domain.dimension != system.nx or domain.is_empty or not domain.is_bounded:
        raise ValueError(
            f"domain must be bounded, non-empty and of dimension {system.nx}: {domain}."
        )
    if on_host(system.state_set.excess, domain.vertices).max() > tolerances.INCIDENCE:
        raise ValueError("domain is not inside state_set; shrink it.")
    domain = polytope_in_units(domain, problem.units.state, problem.units.setpoint)
    slack = tolerances.INCIDENCE * (-1 if rests_inside_limits(problem.polytopic) else 1)
    if domain.excess(problem.terminal.states).max() > slack:
        raise ValueError(
            "domain must hold the set-point, and any target, in its interior; widen it."
        )
    return domain


def _box_of_starts(
    problem: Problem, planner: Planner, starts: np.ndarray, limits: Float[np.ndarray, "2 nx"]
) -> Float[np.ndarray, "2 nx"]:
    """The limits, with those that are absent or far away drawn in to the starts' trajectories."""
    paths = [plan.states for plan in start_plans(problem, planner, starts) if plan is not None]
    reach = np.abs(np.concatenate([starts, *paths])).max(0)
    # A state that no trajectory moves is given the others' size.
    reach = np.where(reach > tolerances.COINCIDENT * reach.max(), reach, reach.max() or 1.0)
    far = np.isinf(limits) | (np.abs(limits) > FAR * np.maximum(reach, lqr_extent(planner)))
    lower, upper = np.where(far, _ROOM * np.array([-reach, reach]), limits)
    # The disturbance moves the state too.
    terminal = 2 * _ROOM * np.abs(problem.terminal.states).max(0)
    return np.array([np.minimum(lower, -terminal), np.maximum(upper, terminal)]).clip(*limits)


def find_scope(problem: Problem, region: Any, starts: Any, domain: Polytope | None) -> Scope:
    """The scope, from these arguments of `design`."""
    if region is not None and domain is not None:
        raise ValueError("region and domain both say which states to cover; pass only one.")
    nx = problem.system.nx
    given = checked_starts(problem.stated.system, starts)
    if len(given):
        hint = np.abs(problem.units.inner_states(given)).max(0)
        hint = np.where(hint > _NO_HINT * hint.max(), hint, 0.0)
        problem = problem.zoomed(natural_sizes(problem.system, snapped(hint))[:nx])
    starts = problem.units.inner_states(given)
    require_stabilisable(problem.system)
    require_recoverable(problem.polytopic)
    refuse_lost_starts(problem, given)
    # With many states the implied bounds take long to find, and a region needs none.
    if region is not None and nx > tolerances.MAX_FACET_STATES:
        limits = box_around(problem.system.state_set)
    else:
        limits = implied_box(problem.system)[:, :nx]
    for k in np.flatnonzero(limits[0] == limits[1]):
        raise ValueError(f"The limits leave x[{k}] no width; widen them, or drop that state.")
    planner = planner_for(problem)
    lqr_reach = lqr_extent(planner)

    if domain is not None:
        domain = _checked_domain(problem, domain)
        for number in np.flatnonzero(outside(domain, starts)):
            raise ValueError(
                f"starts[{number}] = {listed(given[number])} is outside domain; drop it, or leave "
                "domain out."
            )
        return Scope(problem, domain, starts, lqr_reach, chosen=False, domain=domain).focused()

    states = problem.polytopic.state_set
    if region is not None:
        wanted = _checked_region(problem, region)
        inside = within(states, box_around(wanted).clip(*limits))
        # Rows that only touch a set make its vertices slow to find, in many dimensions.
        if is_unlisted(wanted) or outside(inside, wanted.vertices).any():
            wanted = Polytope(np.r_[inside.H, wanted.H], np.r_[inside.h, wanted.h])
        return Scope(problem, wanted, starts, lqr_reach, chosen=True).focused()

    box = _box_of_starts(problem, planner, starts, limits) if len(starts) else limits
    require_bounded(
        box,
        "Say which states the controller is for: pass region=, a bounded set such as "
        "Polytope.box(lower, upper), or starts=, the states that it must hold.",
    )
    is_chosen = bool((box != limits).any())
    return Scope(problem, within(states, box), starts, lqr_reach, is_chosen).focused()
