"""The template that cannot collapse."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from .._base.arguments import as_contraction, as_count, require_type
from .._base.errors import SynthesisError
from .._base.progress import progress_bar
from .._geometry import tolerances
from .._geometry.convex_set import on_host
from .._geometry.hull import GeometryError
from .._geometry.polytope import Polytope
from .._invariance.domains import candidate_domains
from .._invariance.gains import require_stabilisable, spectral_radius
from .._invariance.invariant import no_invariant_set
from .._problem.costs import Cost, ZeroCost, resting_set
from .._problem.limits import with_tight_limits
from .._problem.scaling import checked_problem, polytopic, scale_problem, snapped
from .._problem.system import System
from .._templates.template import Template, configure, in_user_units
from .refinement import Refinement

_DEFAULT_FACETS = {1: 40, 2: 200, 3: 1500, 4: 3000, 5: 6000}
# The share of the budget that bounds the domain. Each wall also costs about one sloped facet.
_WALL_SHARE = {1: 0.5, 2: 0.27, 3: 0.1, 4: 0.2}


def checked_facets(facets: int) -> int:
    facets = as_count(facets, "facets")
    if facets > tolerances.MAX_FACETS:
        raise ValueError(
            f"facets is {facets}, over the limit of {tolerances.MAX_FACETS}; lower it."
        )
    return facets


def _own_domain(system: System, cost: Cost, domain: Polytope) -> Float[np.ndarray, "v nx"]:
    require_type(domain, "domain", Polytope, "maximal_contractive_set finds one")
    if domain.dimension != system.nx or domain.is_empty or not domain.is_bounded:
        raise ValueError(
            f"domain must be bounded, non-empty and of dimension {system.nx}: {domain}."
        )
    if on_host(system.state_set.excess, domain.vertices).max() > tolerances.INCIDENCE:
        raise ValueError("domain is not inside state_set; shrink it.")
    if domain.excess(resting_set(system, cost)[0]).max() > -tolerances.INCIDENCE:
        raise ValueError("domain must hold the origin, and any target, in its interior; widen it.")
    return domain.vertices


def _found_domains(
    system: System, cost: Cost, facets: int, contraction: float, bar: tqdm
) -> Iterable[Float[np.ndarray, "v nx"]]:
    scaled, scaled_cost, units = scale_problem(with_tight_limits(system), cost)
    scaled, scaled_cost = snapped((scaled, scaled_cost))
    if on_host(scaled.state_set.excess, np.zeros(system.nx)) > -tolerances.INCIDENCE:
        raise ValueError("state_set has the origin on its boundary; widen it a little there.")
    require_stabilisable(scaled)
    one_sided = on_host(scaled.input_set.excess, np.zeros(system.nu)) > -tolerances.INCIDENCE
    if one_sided and max(map(spectral_radius, scaled._As)) >= 1:
        raise ValueError(
            "input_set has the origin on its boundary, which works only for a plant that is stable "
            "by itself; widen it there, or shift the equilibrium."
        )
    core = resting_set(scaled, scaled_cost)[0]
    share = _WALL_SHARE.get(system.nx, 0.3)
    walls = [share * facets, 0.45 * facets, share * facets / 2, share * facets / 4]
    if isinstance(cost, ZeroCost):
        walls = [facets - 1]
    budgets = list(dict.fromkeys(max(int(count), 2 * system.nx) for count in walls))
    gain = getattr(scaled_cost, "gain", None) if len(core) > 1 else None
    for rim in candidate_domains(polytopic(scaled), core, gain, contraction, budgets, bar):
        yield rim * units.state


def refined_template(
    system: System,
    cost: Cost,
    facets: int | None = None,
    *,
    contraction: float = 1.0,
    domain: Polytope | None = None,
    progress: bool | None = None,
) -> Template:
    """A template on which the convex program is feasible with the whole of a large domain.

    It holds the facets of a control Lyapunov function: the lower convex hull of points whose
    heights come from the Bellman operator, with points added where its residual is largest.
    The arguments are those of `design`.
    """
    system, cost = checked_problem(system, cost)
    facets = checked_facets(_DEFAULT_FACETS.get(system.nx, 12_000) if facets is None else facets)
    contraction, fewest = as_contraction(contraction), None
    with progress_bar("facets", facets, progress) as bar:
        if domain is None:
            rims = _found_domains(system, cost, facets, contraction, bar)
        else:
            rims = [_own_domain(system, cost, domain)]
        for rim in rims:
            scaled, scaled_cost, units = scale_problem(system, cost, np.abs(rim).max(0))
            scaled, scaled_cost, rim = snapped((scaled, scaled_cost, rim / units.state))
            try:
                refinement = Refinement(polytopic(scaled), scaled_cost, rim, contraction)
                contracts = refinement.factor <= contraction + 10 * tolerances.INCIDENCE
                surface = refinement.start() if contracts else None
            except GeometryError:
                continue
            if surface is None and domain is not None:
                raise SynthesisError(
                    f"domain is not contractive enough: its factor, {refinement.factor:.6g}, must "
                    f"be at most contraction = {contraction:g} and leave the cost finite. Pass "
                    "maximal_contractive_set(system, λ) for a smaller λ."
                )
            if surface is not None and len(surface.epigraph.F) <= facets:
                surface = refinement.grow(surface, facets, bar)
                return in_user_units(configure(surface.epigraph, surface.inputs), units)
            if surface is not None:
                fewest = min(fewest or np.inf, len(surface.epigraph.F))
    if fewest is None:
        raise no_invariant_set(system, contraction)
    raise ValueError(
        f"facets is {facets}, too few for this plant: the smallest function found needs {fewest}. "
        f"Pass facets={fewest} or more."
    )
