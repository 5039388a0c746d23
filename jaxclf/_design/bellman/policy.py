"""Policy iteration on the vertices of one domain. Every step keeps M a valid function."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array, vstack

from ..._base import tolerances
from ..._base.arrays import blocks, joined
from ..._control.certificate import Certificate, Points
from ..._geometry.combinations import Combinations, sparse_rows
from ..._geometry.epigraph import Epigraph, locate, lower_hull
from ..._geometry.halfspaces import Halfspaces, minimize_linear
from ..._geometry.hull import Cells, support
from ..._geometry.solvers import solve_each
from ..._invariance.invariant import shrunk_bounds
from ..._problem.costs import (
    Cost,
    WeightedCost,
    cost_values,
    gain_of,
    has_target,
    joint_weight,
    terminal_set,
)
from ..._problem.limits import PolytopicSystem, input_limits
from ..._problem.successors import margins, worst_rows
from ..._problem.system import models_of
from ..._problem.uncertainty import listed_uncertainty
from ..pricing import priced

# Candidate points lie on a lattice in each simplex, of the finest of these orders that gives at
# most so many points.
_ORDERS = (3, 4, 6)
_FINE_POINTS = 1500
# At most so many are tried, and so many products of a candidate and a facet.
_MOST_CANDIDATES = 6000
_MOST_PRODUCTS = 20_000_000

# A weight that damps M's change.
_VALUE_WEIGHT = 0.1
# The weight that makes an input unique can tip its factor over a limit by up to this.
_FACTOR_BIAS = 1e-3
# A linear model of L overshoots, so such a step is also tried at these lengths.
_LENGTHS = 0.7 ** np.arange(14)

# A closed loop that lingers for longer than this has, for our purposes, an infinite cost.
_LONGEST_STAY = 1e5
# A vertex next to the target can be fixed by the directions alone. It gets this much more cost, so
# that the program stays feasible when they move.
_RING_SLACK = 0.05
# Where relative accuracy counts, values have settled when each would change by this share.
_SETTLED_OF_OWN = 1e-3
# Sweeps for the first function, and after each change to its points.
_FIRST_SWEEPS = 10
_SWEEPS = 3


class Surface(NamedTuple):
    epigraph: Epigraph
    inputs: Float[np.ndarray, "v nu"]
    cells: Cells

    @property
    def facets(self) -> int:
        return len(self.epigraph.F)

    @property
    def points(self) -> Points:
        return Points(self.epigraph.states, self.inputs, self.epigraph.values)


def surface_of(points: Points) -> Surface:
    epigraph, kept = lower_hull(np.c_[points.states, points.values])
    return Surface(epigraph, points.inputs[kept], epigraph.triangulate())


def lattice(surface: Surface) -> csr_array:
    """Convex weights on the vertices, one row for each point of a lattice in the simplices."""
    values = surface.epigraph.values
    simplices = surface.cells.simplices
    simplices = simplices[values[simplices].max(1) > 0]
    n = simplices.shape[1]
    affordable = [d for d in _ORDERS if len(simplices) * math.comb(n + d - 1, d) <= _FINE_POINTS]
    order = max(affordable, default=2)
    patterns = [list(itertools.combinations_with_replacement(range(n), order))]
    # A coarse lattice lacks the centres of the triangles and of the simplex.
    lacking = [k for k in sorted({3, n}) if order < k <= n]
    patterns += [list(itertools.combinations(range(n), k)) for k in lacking]
    parts = []
    for picks in patterns:
        sets = np.unique(np.sort(simplices[:, picks].reshape(-1, len(picks[0]))), axis=0)
        sets = sets[np.ptp(sets, axis=1) > 0]
        parts.append(sparse_rows(sets, np.full(sets.size, 1 / sets.shape[1]), len(values)))
    weights = csr_array(vstack(parts))
    count = sum(part.shape[0] for part in parts)
    limit = min(_MOST_CANDIDATES, _MOST_PRODUCTS // surface.facets)
    return csr_array(weights[np.random.default_rng(count).permutation(count)[:limit]])


class Inward(NamedTuple):
    inputs: Float[np.ndarray, "k nu"]
    # By how much each input contracts the set; infinite where none is admissible.
    factors: Float[np.ndarray, " k"]


def inward_inputs(
    system: PolytopicSystem,
    domain: Halfspaces,
    terminal: Float[np.ndarray, "t nx"],
    x: Float[np.ndarray, "k nx"],
    limit: float,
) -> Inward:
    """The inputs that contract the domain the most towards `terminal`."""
    H, h = domain
    models = models_of(system)
    limits = input_limits(system)
    inner = support(terminal, H)
    # A wall that touches the terminal set cannot contract, and must only be kept.
    touching = h - inner < tolerances.INCIDENCE
    depth = np.where(touching, 0.0, h - inner)
    inner = np.where(touching, h + tolerances.FLAT, inner)
    rows = np.c_[(H @ models.B).reshape(-1, system.nu), -np.tile(depth, models.size)]
    rows = np.r_[rows, np.c_[limits.on_input, np.zeros(len(limits.bounds))]]
    hessian = np.diag(np.r_[np.full(system.nu, tolerances.REGULARISATION), 1.0])
    inputs = np.empty((len(x), system.nu))
    factors = np.empty(len(x))
    for part in blocks(len(x), len(rows)):
        room = inner - margins(system, H)[:, None] - x[part] @ (H @ models.A).mT
        bounds = np.c_[np.hstack(list(room)), limits.room(x[part])]
        solutions = solve_each(hessian, np.zeros((len(part), system.nu + 1)), rows, bounds)
        over = solutions[:, -1] - limit
        may_be_bias = (over > tolerances.NEGLIGIBLE) & (over < _FACTOR_BIAS)
        for k in np.flatnonzero(np.isnan(over) | may_be_bias):
            unweighted = minimize_linear(np.eye(system.nu + 1)[-1], rows, bounds[k])
            solutions[k] = unweighted.point if unweighted.solved else np.nan
        inputs[part] = solutions[:, :-1]
        reached = worst_rows(system, H, x[part], inputs[part]) - inner
        factors[part] = (reached[:, ~touching] / depth[~touching]).max(1)
    return Inward(inputs, np.nan_to_num(factors, nan=np.inf))


class _LocalModel(NamedTuple):
    """The gradient of L in u, and its Hessian if that is constant."""

    gradient: Float[np.ndarray, "k nu"]
    curvature: Float[np.ndarray, "nu nu"] | None


def _local_model(cost: Cost, x: np.ndarray, u: np.ndarray) -> _LocalModel:
    if isinstance(cost, WeightedCost):
        offsets = u - x @ gain_of(cost).T if has_target(cost) else u
        crossed = x @ joint_weight(cost)[: x.shape[1], x.shape[1] :]
        return _LocalModel(2 * (offsets @ cost.R + crossed), 2 * cost.R)
    slopes = [
        cost_values(cost, x, u + nudge) - cost_values(cost, x, u - nudge)
        for nudge in tolerances.NUDGE * np.eye(u.shape[1])
    ]
    return _LocalModel(np.transpose(slopes) / (2 * tolerances.NUDGE), None)


class _Successors(NamedTuple):
    # How far each model's successor is beyond each wall, or each piece's value there.
    rows: Float[np.ndarray, "models k f"]
    value: Float[np.ndarray, " k"]
    breach: Float[np.ndarray, " k"]


def improve_inputs(
    system: PolytopicSystem,
    cost: Cost,
    epigraph: Epigraph,
    wall_bounds: Float[np.ndarray, " walls"],
    x: Float[np.ndarray, "k nx"],
    u: Float[np.ndarray, "k nu"],
) -> Points:
    """Inputs no worse than the admissible `u` for L plus the worst next M, at those values.

    The quadratic programs only make proposals, so a failed one costs accuracy and never safety.
    """
    G = epigraph.F[:, :-1]
    walls = epigraph.walls
    models = models_of(system)
    limits = input_limits(system)
    top = epigraph.values.max() or 1.0
    steering = G @ models.B
    rows = np.c_[steering.reshape(-1, system.nu), top * np.tile(epigraph.F[:, -1], models.size)]
    rows = np.r_[rows, np.c_[limits.on_input, np.zeros(len(limits.bounds))]]
    shifts = margins(system, G) - np.r_[wall_bounds, epigraph.z[walls:]]

    def improve(x: np.ndarray, u: np.ndarray) -> Points:
        free = x @ (G @ models.A).mT + shifts[:, None]

        def successors(u: np.ndarray) -> _Successors:
            excess = free + u @ steering.mT
            beyond = (u @ limits.on_input.T - limits.room(x)).max(1)
            breach = np.maximum(excess[..., :walls].max((0, 2)), beyond)
            return _Successors(excess, excess[..., walls:].max((0, 2)), breach)

        now = successors(u)
        stage = cost_values(cost, x, u)
        now.rows[..., walls:] -= now.value[:, None]
        # The unknowns are the changes in u and in M / top, so that zero is always feasible.
        excess = np.c_[np.hstack(list(now.rows)), u @ limits.on_input.T - limits.room(x)]
        gradient, curvature = _local_model(cost, x, u)
        hessian = np.diag(np.r_[np.full(system.nu, tolerances.REGULARISATION), _VALUE_WEIGHT])
        hessian[:-1, :-1] += 0 if curvature is None else curvature / top
        gradients = np.c_[gradient / top, np.ones(len(x))]
        step = np.nan_to_num(solve_each(hessian, gradients, rows, -excess.clip(max=0))[:, :-1])
        best = u
        value = stage + now.value
        for length in _LENGTHS if curvature is None else [1.0]:
            trial = u + length * step
            then = successors(trial)
            if curvature is None:
                new_stage = cost_values(cost, x, trial)
            else:
                new_stage = stage + np.sum(step * (gradient + step @ curvature / 2), 1)
            admissible = then.breach <= np.maximum(now.breach, tolerances.MERGE)
            better = (new_stage + then.value < value) & admissible
            best = np.where(better[:, None], trial, best)
            value = np.where(better, new_stage + then.value, value)
        return Points(x, best, value)

    return joined([improve(x[part], u[part]) for part in blocks(len(x), len(rows))])


class PolicyIteration:
    """M must be relatively accurate down to the share `lqr_reach` of the domain, if given."""

    def __init__(
        self,
        system: PolytopicSystem,
        cost: Cost,
        boundary: Points,
        contraction: float,
        lqr_reach: float | None,
    ) -> None:
        self.system = system
        self.cost = cost
        self.boundary = boundary
        self.contraction = contraction
        self.lqr_reach = lqr_reach
        self.uncertainty = listed_uncertainty(system)
        self.terminal = terminal_set(system, cost)
        # A little extra cost makes M fall even where L is 0, and leaves the convex program
        # on its facets an interior.
        highest = cost_values(cost, boundary.states, boundary.inputs).max()
        self.extra = tolerances.SPARE_DESCENT * highest

    def start(self) -> Surface | None:
        """The cone from the terminal set to the domain's vertices; None if its cost is infinite."""
        terminal = Points(*self.terminal, np.zeros(len(self.terminal.states)))
        points = joined([terminal, self.boundary])
        if not self.extra:
            return surface_of(points._replace(values=0 * points.values))
        surface = self.evaluated(surface_of(points))
        return surface and self.settled(surface, _FIRST_SWEEPS)

    def with_points(self, surface: Surface, points: Points) -> Surface:
        """The function lowered to the vertices of another, which is valid on a smaller domain."""
        lowered = surface_of(joined([surface.points, points.take(points.values > 0)]))
        return self.settled(self.evaluated(lowered) or lowered)

    def extra_cost(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, " k"]:
        return self.extra * np.sum(x**2, axis=1)

    def evaluated(self, surface: Surface) -> Surface | None:
        """At the values that its inputs cost; None if those are infinite."""
        x, u, values = surface.points
        stage = cost_values(self.cost, x, u) * (1 + self._ring_slack(surface))
        stage = np.where(values > 0, stage + self.extra_cost(x), 0)
        later = self.uncertainty.successors(x, u)
        where = locate(surface.epigraph, surface.cells, later.reshape(-1, self.system.nx))
        successors = Combinations(*(part.reshape(len(later), len(x), -1) for part in where))
        costs = priced(Certificate(surface.points, successors), stage, tolerances.COINCIDENT)
        if costs is None or costs.max() > stage.max() * _LONGEST_STAY / (self.lqr_reach or 1.0):
            return None
        return surface_of(Points(x, u, costs))

    def improved(self, epigraph: Epigraph, x: np.ndarray, u: np.ndarray) -> Points:
        """One Bellman step at these states, from admissible inputs."""
        bounds = shrunk_bounds(*epigraph.domain, self.contraction, self.terminal.states)
        better = improve_inputs(self.system, self.cost, epigraph, bounds, x, u)
        return better._replace(values=better.values + self.extra_cost(x))

    def settled(self, surface: Surface, sweeps: int = _SWEEPS) -> Surface:
        for _ in range(sweeps):
            x, u, values = surface.points
            moving = values > 0
            better = self.improved(surface.epigraph, x, u)
            slack = self._ring_slack(surface) * cost_values(self.cost, x, better.inputs)
            allowed = tolerances.CONVERGED * values.max()
            if self.lqr_reach is not None:
                allowed = _SETTLED_OF_OWN * values[moving]
            if (np.abs(values - (better.values + slack))[moving] < allowed).all():
                break
            inputs = np.where(moving[:, None], better.inputs, u)
            surface = self.evaluated(surface._replace(inputs=inputs)) or surface
        return surface

    def _ring_slack(self, surface: Surface) -> Float[np.ndarray, " v"]:
        values = surface.epigraph.values
        vertex, facet = surface.epigraph.incidence.T
        ring = vertex[np.isin(facet, facet[values[vertex] == 0])]
        has_target = len(self.terminal.states) > 1
        return _RING_SLACK * has_target * np.isin(np.arange(len(values)), ring)
