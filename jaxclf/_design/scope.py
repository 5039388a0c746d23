"""The states that a design is for."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._geometry.polytope import Polytope
from .._geometry.transforms import box_around, polytope_in_units
from .._problem.equilibrium import listed
from .._problem.limits import within
from .._problem.problem import Problem
from .optimal.condensed import Failure, Plan
from .optimal.planner import Planner, start_plan

# A limit is far away at this many times the reach of both the starts' trajectories and LQR.
FAR = 30.0
# A region of more than so many times LQR's reach cannot be covered.
_WIDEST_SPREAD = 2e5
# Then this many will do.
_AMPLE_SPREAD = 1e3
# A start near the edge of the feasible states leaves room for less and less clearance.
START_CLEARANCES = (tolerances.CLEARANCE, tolerances.LESS_CLEARANCE, 2 * tolerances.LEAST_CLEARANCE)


class Scope(NamedTuple):
    """A problem and what to cover, all in the problem's units."""

    problem: Problem
    # The states to cover: bounded, within `state_set`, and around the set-point.
    region: Polytope
    starts: Float[np.ndarray, "k nx"]
    # How far along each axis LQR keeps the limits.
    lqr_reach: Float[np.ndarray, " nx"]
    # Whether the region is narrower than the limits would have it.
    chosen: bool
    # Whether the domain need not reach beyond the region, even where its trajectories would.
    confined: bool = False
    # The user's own domain.
    domain: Polytope | None = None

    @property
    def spread(self) -> float:
        """How many times farther the region reaches than LQR does."""
        return float((1 / self.lqr_reach).max())

    def focused(self) -> "Scope":
        """The scope in units in which the region and the starts have size 1."""
        size = np.abs(np.r_[box_around(self.region), self.starts]).max(0)
        return self._replace(
            problem=self.problem.zoomed(size),
            region=polytope_in_units(self.region, size),
            starts=self.starts / size,
            lqr_reach=self.lqr_reach / size,
            domain=self.domain and polytope_in_units(self.domain, size),
        )

    def narrowed(self, spread: float, starts: Float[np.ndarray, "k nx"]) -> "Scope":
        """The part of the region within this many times LQR's reach, with these starts."""
        reach = np.minimum(1.0, spread * self.lqr_reach)
        region = within(self.region, np.array([-reach, reach]))
        narrow = self._replace(region=region, starts=starts, chosen=True, confined=not len(starts))
        return narrow.focused()

    def resolvable(self) -> "Scope":
        """Itself, or a part of it if float64 could not resolve both ends of M on the whole."""
        if self.spread <= _WIDEST_SPREAD or self.domain is not None:
            return self
        return self.narrowed(_AMPLE_SPREAD, self.starts)


def start_name(problem: Problem, starts: Float[np.ndarray, "k nx"], number: int) -> str:
    return f"starts[{number}] = {listed(problem.units.outer_states(starts[number]))}"


def start_plans(
    problem: Problem, planner: Planner, starts: Float[np.ndarray, "k nx"]
) -> list[Plan | None]:
    """The plan from each start, or None where none was found. An infeasible one is an error."""
    plans = []
    for number, start in enumerate(starts):
        plan = start_plan(planner, start)
        if plan is Failure.INFEASIBLE:
            raise ValueError(
                f"{start_name(problem, starts, number)} is infeasible: no inputs bring it to the "
                "set-point within the limits. Drop it, move it inwards, or widen the limits."
            )
        plans.append(plan if isinstance(plan, Plan) else None)
    return plans


def outside(domain: Polytope, states: Float[np.ndarray, "k nx"]) -> np.ndarray:
    return domain.excess(states) > tolerances.INCIDENCE
