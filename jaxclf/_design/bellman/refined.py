"""The template that cannot collapse: a domain, and Bellman refinement on it."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from ..._base.arguments import as_contraction, require_type
from ..._base.errors import SynthesisError
from ..._base.progress import progress_bar
from ..._geometry import tolerances
from ..._geometry.approximation import box_around
from ..._geometry.convex_set import ConvexSet, on_host
from ..._geometry.hull import GeometryError
from ..._geometry.polytope import Polytope
from ..._geometry.transforms import polytope_in_units
from ..._invariance.domains import candidate_domains
from ..._invariance.invariant import no_invariant_set
from ..._problem.costs import Cost, ZeroCost, resting_set
from ..._problem.limits import with_tight_limits
from ..._problem.polytopic import polytopic, rests_inside_limits
from ..._problem.scaling import Scaled, checked_problem, scale_problem, snapped, tight_problem
from ..._problem.system import System
from ..._problem.units import Units
from ..._templates.template import Template, checked_facets, configure, in_user_units, rescaled
from ..coverage import covered_share
from ..optimal.condensed import Plan
from ..optimal.guide import guide_for
from ..points import Points
from ..scope import FAR, Scope, find_scope, start_name, start_plans
from .holding import extension, outside
from .refinement import Refinement, Surface

_DEFAULT_FACETS = {1: 40, 2: 200, 3: 1500, 4: 3000, 5: 6000}
# Where the default is too few for the first function, it becomes this many times that one's.
_HEADROOM = 3
# Up to this many facets, a refinement takes seconds.
_CHEAP_FACETS = 2000
# A default that covers less than the first share is tried again at this multiple, and the larger
# function is taken if it covers the second multiple.
_ENOUGH = 0.8
_SECOND_TRY = 5
_WORTH_IT = 1.1
# A domain this many times as wide as LQR's reach is refined from the inside out, in such steps.
_WIDE = 40.0
_DECADE = 10.0
# The share of the budget that bounds the domain. Each wall also costs about one sloped facet.
_WALL_SHARE = {1: 0.5, 2: 0.27, 3: 0.125, 4: 0.25}
# A domain is sought in these multiples of the box around the region's trajectories, in turn.
_WINDOWS = (1.3, 3.0, 10.0)
# Under generous limits that give no domain, it is sought within these multiples of LQR's reach.
_RETREATS = (1e4, 1e3, 100.0, 10.0)


class TooFewFacets(ValueError):
    """Not even the first function fits into the facets that were given."""


class Refined(NamedTuple):
    template: Template
    # Whether M spans so many scales that the convex program would blur the small ones.
    wide: bool


class _Start(NamedTuple):
    refinement: Refinement
    surface: Surface
    units: Units


def own_domain(system: System, cost: Cost, domain: Polytope) -> Polytope:
    """The user's domain, checked and measured from the set-point."""
    require_type(domain, "domain", Polytope, "maximal_contractive_set finds one")
    if domain.dimension != system.nx or domain.is_empty or not domain.is_bounded:
        raise ValueError(
            f"domain must be bounded, non-empty and of dimension {system.nx}: {domain}."
        )
    if on_host(system.state_set.excess, domain.vertices).max() > tolerances.INCIDENCE:
        raise ValueError("domain is not inside state_set; shrink it.")
    domain = polytope_in_units(domain, 1.0, system.setpoint)
    slack = -tolerances.INCIDENCE if rests_inside_limits(system) else tolerances.INCIDENCE
    if domain.excess(resting_set(system, cost)[0]).max() > slack:
        raise ValueError(
            "domain must hold the set-point, and any target, in its interior; widen it."
        )
    return domain


def _trajectory_box(system: System, cost: Cost, scope: Scope) -> Float[np.ndarray, "2 nx"]:
    """A box around the region, the target, and the trajectories from its corners and the starts."""
    guide = guide_for(scale_problem(system, cost, scope.size))
    corners = scope.region.vertices / scope.size
    plans: list[Any] = start_plans(system, guide, scope.starts)
    for corner in corners[:: 1 + len(corners) // 64]:
        # An infeasible corner is drawn in until it is feasible.
        trials = (guide.planner.plan(corner * 0.8**k) for k in range(12))
        plans.append(next((plan for plan in trials if isinstance(plan, Plan)), None))
    paths = [plan.states * scope.size for plan in plans if plan is not None]
    core = 2 * resting_set(system, cost)[0]
    points = np.concatenate([scope.region.vertices, scope.starts, core, *paths])
    return np.array([points.min(0), points.max(0)])


def _windows(system: System, cost: Cost, scope: Scope) -> list[Float[np.ndarray, "2 nx"] | None]:
    """Boxes to seek a domain in, in turn. None is no box."""
    if scope.confined:
        return [box_around(scope.region)]
    if scope.chosen:
        box = _trajectory_box(system, cost, scope)
        windows: list[Any] = [factor * box for factor in _WINDOWS]
    else:
        windows = [None]
    least = np.abs(np.r_[scope.starts, 2 * resting_set(system, cost)[0]]).max(0)
    for spread in _RETREATS:
        if scope.spread > max(3 * spread, FAR):
            reach = np.maximum(np.minimum(scope.size, spread * scope.calm), 2 * least)
            windows.append(np.array([-reach, reach]))
    return windows


def _found_domains(
    problem: Scaled, facets: int, contraction: float, bar: tqdm
) -> Iterator[Float[np.ndarray, "v nx"]]:
    system, cost = snapped((problem.system, problem.cost))
    core = resting_set(system, cost)[0]
    share = _WALL_SHARE.get(system.nx, 0.375)
    walls = [share * facets, 0.45 * facets, share * facets / 2, share * facets / 4]
    if isinstance(cost, ZeroCost):
        walls = [facets - 1]
    budgets = list(dict.fromkeys(max(int(count), 2 * system.nx) for count in walls))
    gain = getattr(cost, "gain", None) if len(core) > 1 else None
    for rim in candidate_domains(polytopic(system), core, gain, contraction, budgets, bar):
        yield rim * problem.units.state


class _Search:
    """Tries domains until one has a function that holds the starts within the facets."""

    def __init__(self, system: System, cost: Cost, scope: Scope, contraction: float) -> None:
        self.system = system
        self.cost = cost
        self.scope = scope
        self.contraction = contraction
        # What the failed tries came nearest to.
        self.smallest: _Start | None = None
        self.missed_start: int | None = None
        self.factor = np.inf

    def start_on(self, rim: Float[np.ndarray, "v nx"], facets: int) -> _Start | None:
        size = np.abs(np.r_[rim, self.scope.starts]).max(0)
        problem = scale_problem(self.system, self.cost, size)
        scaled, cost, rim = snapped((problem.system, problem.cost, rim / size))
        starts = self.scope.starts / size
        core = resting_set(scaled, cost)[0]
        window = _WINDOWS[-1] * np.array([-np.ones(len(size)), np.ones(len(size))])
        try:
            system = polytopic(with_tight_limits(scaled, window))
            added = extension(problem, system, rim, core, starts, self.contraction)
            if added is None:
                self.missed_start = int(outside(Polytope.from_vertices(rim), starts).argmax())
                return None
            refinement = Refinement(system, cost, rim, added, self.contraction, self._calm(size))
            self.factor = refinement.factor
            contracts = self.factor <= self.contraction + 10 * tolerances.INCIDENCE
            surface = refinement.start() if contracts else None
        except GeometryError:
            return None
        if surface is None:
            return None
        found = _Start(refinement, surface, problem.units)
        if len(surface.epigraph.F) <= facets:
            return found
        if self.smallest is None or len(surface.epigraph.F) < len(self.smallest.surface.epigraph.F):
            self.smallest = found
        return None

    def covered(self, start: _Start) -> float:
        """About what share of the region's feasible states its domain holds."""
        rim = start.surface.epigraph.vertices[:, :-1] * start.units.state
        return covered_share(self.system, self.cost, self.contraction, self.scope.region, rim)

    def _calm(self, size: Float[np.ndarray, " nx"]) -> float | None:
        """LQR's reach as a share of the domain, if accuracy down there needs points of its own."""
        spread = float((size / self.scope.calm).max())
        if spread > _WIDE or self.scope.chosen or not rests_inside_limits(self.system):
            return 1 / max(spread, 1.0)
        return None


def _first_function(
    search: _Search, facets: int, domain: Polytope | None, bar: tqdm
) -> _Start | None:
    system = search.system
    cost = search.cost
    contraction = search.contraction
    if domain is not None:
        found = search.start_on(domain.vertices, facets)
        if found is None and search.smallest is None:
            raise SynthesisError(
                f"domain is not contractive enough: its factor, {search.factor:.6g}, must be at "
                f"most contraction = {contraction:g} and leave the cost finite. Pass "
                "maximal_contractive_set(system, λ) for a smaller λ."
            )
        return found
    for window in _windows(system, cost, search.scope):
        problem = tight_problem(system, cost, window)
        # A window that holds no domain says nothing of the next.
        with contextlib.suppress(SynthesisError):
            for rim in _found_domains(problem, facets, contraction, bar):
                if (found := search.start_on(rim, facets)) is not None:
                    return found
        if search.smallest is not None:
            break
    return None


def _start(
    search: _Search, facets: int | None, budget: int, domain: Polytope | None, bar: tqdm
) -> tuple[_Start, int]:
    """The first function, and the budget, which is raised if it is the default and too small."""
    system = search.system
    scope = search.scope
    found = _first_function(search, budget, domain, bar)
    if found is None and search.smallest is not None:
        fewest = len(search.smallest.surface.epigraph.F)
        if facets is not None:
            raise TooFewFacets(
                f"facets is {facets}, too few for this plant: the smallest function found needs "
                f"{fewest}. Pass facets={fewest} or more, or leave it out."
            )
        budget = _HEADROOM * fewest
        return _first_function(search, budget, domain, bar) or search.smallest, budget
    if found is None and search.missed_start is not None:
        start = start_name(system, scope.starts, search.missed_start)
        raise SynthesisError(
            f"No domain was found that holds {start}. It may be infeasible under the "
            "uncertainty, or at this contraction. Drop it, move it inwards, or widen the limits."
        )
    if found is None:
        raise no_invariant_set(system, search.contraction)
    may_grow = facets is None and domain is None and _SECOND_TRY * budget <= _CHEAP_FACETS
    if may_grow and search.covered(found) < _ENOUGH:
        larger = _first_function(search, _SECOND_TRY * budget, None, bar)
        if larger is not None and search.covered(larger) > _WORTH_IT * search.covered(found):
            return larger, _SECOND_TRY * budget
    return found, budget


def _inner_points(search: _Search, found: _Start, facets: int, bar: tqdm) -> Points | None:
    """The vertices of a function on a domain a decade smaller, in the units of `found`."""
    scope = search.scope
    units = found.units
    spread = float((units.state / scope.calm).max())
    inner = scope.narrowed(spread / _DECADE)
    try:
        refined = refine(search.system, search.cost, inner, facets, search.contraction, None, bar)
    except (SynthesisError, TooFewFacets):
        return None
    template = rescaled(refined.template, units)[0]
    assert template._inputs is not None
    return Points(template._vertices[:, :-1], template._inputs, template._vertices[:, -1])


def _decades(spread: float) -> int:
    return int(np.ceil(np.log(spread) / np.log(_DECADE))) if spread > _WIDE else 1


def refine(
    system: System,
    cost: Cost,
    scope: Scope,
    facets: int | None,
    contraction: float,
    domain: Polytope | None,
    bar: tqdm,
) -> Refined:
    """The refined template of a checked problem. `domain` is measured from the set-point."""
    search = _Search(system, cost, scope, contraction)
    usual = _DEFAULT_FACETS.get(system.nx, 12_000)
    # Each decade between the domain and LQR's reach needs facets of its own.
    default = usual * min(_decades(scope.spread), 1 + _CHEAP_FACETS // usual)
    found, budget = _start(search, facets, facets or default, domain, bar)
    surface = found.surface
    decades = _decades(float((found.units.state / scope.calm).max()))
    spare = (budget - len(surface.epigraph.F)) * (decades - 1) // decades
    if spare > 0 and domain is None and not isinstance(cost, ZeroCost):
        points = _inner_points(search, found, spare, bar)
        with contextlib.suppress(GeometryError):
            nested = points and found.refinement.with_points(surface, points)
            surface = nested if nested and len(nested.epigraph.F) <= budget else surface
    bar.reset(budget)
    surface = found.refinement.grow(surface, budget, bar)
    template = in_user_units(configure(surface.epigraph, surface.inputs, exact=True), found.units)
    return Refined(template, found.refinement.calm is not None)


def checked_scope(
    system: System, cost: Cost, region: Any, starts: Any, domain: Polytope | None
) -> tuple[Scope, Polytope | None]:
    """The scope, and the user's domain measured from the set-point."""
    if domain is None:
        return find_scope(system, cost, region, starts), None
    if region is not None:
        raise ValueError("region and domain both say which states to cover; pass only one.")
    own = own_domain(system, cost, domain)
    scope = find_scope(system, cost, domain, starts)._replace(chosen=False)
    for number in np.flatnonzero(outside(own, scope.starts)).tolist():
        raise ValueError(
            f"{start_name(system, scope.starts, number)} is outside domain; drop it, or leave "
            "domain out."
        )
    return scope, own


def refined_template(
    system: System,
    cost: Cost,
    facets: int | None = None,
    *,
    region: ConvexSet | None = None,
    starts: Any = None,
    contraction: float = 1.0,
    domain: Polytope | None = None,
    progress: bool | None = None,
) -> Template:
    """A template on which the convex program is feasible with the whole of a large domain.

    It holds the facets of a control Lyapunov function: the lower convex hull of points whose
    heights come from the Bellman operator, with points added where its residual is largest.
    The arguments are those of `design`. The default `facets` is 40 for one state, 200 for two,
    1,500 for three, 3,000 for four, 6,000 for five and 12,000 beyond, or more if the plant needs
    them.
    """
    system, cost = checked_problem(system, cost)
    facets = None if facets is None else checked_facets(facets)
    contraction = as_contraction(contraction)
    scope, domain = checked_scope(system, cost, region, starts, domain)
    with progress_bar("facets", facets, progress) as bar:
        return refine(system, cost, scope.resolvable(), facets, contraction, domain, bar).template
