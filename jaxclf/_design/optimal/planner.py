"""Optimal trajectories of the constrained plant, at whatever horizon a start needs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._base.errors import SynthesisError
from ..._geometry.polytope import Polytope
from ..._invariance.gains import summed_cost
from .condensed import Condensed, Failure, Plan
from .linear_quadratic import LinearQuadratic, stabilising_regulator

# Near the set-point the limits bind for a few steps at most.
_SHORTEST_HORIZON = 8
# A farthest start is a luxury, so few horizons are tried for it.
_FARTHEST_TRIES = 3
# DAQP's work grows with the cube of the unknowns. Longer trajectories take longer steps instead.
_USUAL_UNKNOWNS = 128
_MOST_UNKNOWNS = 256
_LONGEST_STRIDE = 2**16
# A long step must not move a mode by more than this share, if its modulus makes it last.
_COARSE_TURN = 0.3
_LASTING = 0.9
# Every state is charged a little, at most this share of the largest cost to go. Then M is
# definite, and falls strictly, even where the cost sees nothing.
_EXTRA_COST = 1e-4


class _Horizon(NamedTuple):
    steps: int
    stride: int


def _horizons(plant: LinearQuadratic) -> list[_Horizon]:
    """Each is twice as long as the one before."""
    modes = np.linalg.eigvals(plant.A)
    fastest_turn = np.abs(modes - 1)[np.abs(modes) > _LASTING].max(initial=0.0)
    horizons = [_Horizon(_SHORTEST_HORIZON, 1)]
    while True:
        steps, stride = horizons[-1]
        unknowns = steps * np.sqrt(plant.nu)
        faithful = 2 * stride * fastest_turn <= _COARSE_TURN and stride < _LONGEST_STRIDE
        if unknowns >= _USUAL_UNKNOWNS and faithful:
            horizons.append(_Horizon(steps, 2 * stride))
        elif unknowns < _MOST_UNKNOWNS and stride < _LONGEST_STRIDE:
            horizons.append(_Horizon(2 * steps, stride))
        else:
            return horizons


class Planner:
    """Solves at the shortest horizon that gives a complete plan.

    Attributes:
        plant: the problem, with the extra cost that M and the plans are charged.
        regulator: LQR for the cost as given.
    """

    def __init__(self, plant: LinearQuadratic) -> None:
        regulator = stabilising_regulator(plant)
        if regulator is None:
            raise SynthesisError(
                "No linear gain was found that stabilises (A, B), so a mode is all but out of the "
                "inputs' reach. Add an input that acts on it, or remove it from the model."
            )
        lingering = summed_cost(regulator.loop, np.eye(plant.nx))
        # With Q = 0 on a stable plant, doing nothing costs nothing, and sets no scale.
        least = tolerances.REGULARISATION * plant.weight.max()
        largest = max(np.linalg.norm(regulator.riccati, 2), least)
        extra = _EXTRA_COST * largest / np.linalg.norm(lingering, 2)
        charged = np.diag(np.r_[np.full(plant.nx, extra), np.zeros(plant.nu)])
        self.given = plant
        self.regulator = regulator
        self.plant = plant._replace(weight=plant.weight + charged)
        self.horizons = _horizons(plant)
        self.programs: dict[_Horizon, Condensed | None] = {}
        self.shortest = Condensed(self.plant, regulator, *self.horizons[0])
        self.programs[self.horizons[0]] = self.shortest

    @property
    def work(self) -> int:
        """About how many multiplications the solver has spent."""
        return sum(program.work for program in self.programs.values() if program is not None)

    def plan(self, start: Float[np.ndarray, " nx"], steps: int = 0) -> Plan | Failure:
        """The optimal plan from a start, for which the limits are expected to bind `steps`."""
        steps = 0 if steps and self.shortest.follows_lqr(start) else steps
        return self._search(lambda program: program.plan(start), steps)

    def costs(self, starts: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, " k"]:
        """The optimal costs; NaN where there is no plan. Those of LQR need no program."""
        lqr = self.shortest
        found = np.einsum("ki,ij,kj->k", starts, lqr.tail_cost, starts)
        for k in np.flatnonzero(~lqr.all_follow_lqr(starts)):
            plan = self.plan(starts[k])
            found[k] = plan.costs[0] if isinstance(plan, Plan) else np.nan
        return found

    def farthest(
        self, reward: Float[np.ndarray, " nx"], region: Polytope, steps: int
    ) -> Plan | Failure:
        """The plan from the start in `region` with the most reward x₀ less the cost."""
        return self._search(
            lambda program: program.farthest(reward, region), steps, _FARTHEST_TRIES
        )

    def _search(
        self, solve: Callable[[Condensed], Plan | Failure], steps: int, tries: int | None = None
    ) -> Plan | Failure:
        long_enough = [h for h in self.horizons if h.steps * h.stride >= steps]
        for horizon in long_enough[:tries]:
            program = self._program(horizon)
            found = Failure.UNFINISHED if program is None else solve(program)
            if found is Failure.INFEASIBLE and horizon.stride > 1:
                return Failure.DOUBTFUL
            if found is not Failure.UNFINISHED:
                return found
        return Failure.UNFINISHED

    def _program(self, horizon: _Horizon) -> Condensed | None:
        if horizon not in self.programs:
            regulator = self.regulator
            if horizon.stride > 1:
                regulator = stabilising_regulator(self.given.coarsened(horizon.stride))
            plant = self.plant.coarsened(horizon.stride)
            self.programs[horizon] = regulator and Condensed(plant, regulator, *horizon)
        return self.programs[horizon]
