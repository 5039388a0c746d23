"""The domain of a design: as much of the maximal contractive set as a facet budget allows."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from .._geometry.hull import GeometryError, hull_volume
from .._geometry.polytope import Polytope
from .._problem.polytopic import PolytopicSystem, rests_inside_limits
from .._problem.uncertainty import extreme_cases, mean_model
from .gains import lqr_gain, spectral_radius, stuck_radius
from .inscribed import inscribe
from .invariant import (
    Iterate,
    controllable_set,
    iterate_backward,
    no_invariant_set,
    outer_invariant_set,
)
from .linear_domain import linear_domain


def _margins(system: PolytopicSystem, contraction: float) -> list[float]:
    """How much faster than asked a domain should contract, so that its cost is finite.

    A wider margin settles sooner and lowers the cost on the boundary, but gives up more volume.
    """
    A, B = mean_model(system)
    if contraction < stuck_radius(A, B):
        raise no_invariant_set(system, contraction)
    settling = 1 - spectral_radius(A + B @ lqr_gain(A, B, np.eye(system.nx + system.nu)))
    # With three states the facets run short, and M would be far too high on a slow boundary.
    widest, share = (0.03, 0.25) if system.nx == 3 else (0.01, 0.1)
    first = min(widest, share * max(settling, 1e-5), (contraction - stuck_radius(A, B)) / 2)
    return [first, first / 4, first / 16]


def _with_margin(
    system: PolytopicSystem, core: np.ndarray, contraction: float, outer: Polytope
) -> tuple[Iterate | None, float]:
    """The maximal set for the widest margin that costs little volume, and that margin."""
    best = None
    chosen = 0.0
    volume = 0.0
    for margin in _margins(system, contraction):
        found = iterate_backward(
            system,
            contraction - margin,
            core,
            accepted=contraction - margin / 2,
            max_vertices=400 if system.nx < 3 else 700,
            max_steps=(3000 if system.nx < 3 and rests_inside_limits(system) else 300)
            if system.nx + system.nu <= 5
            else 0,
        )
        if found is None:
            chosen = chosen if best is not None else margin
            continue
        if best is not None and found.region.volume < 1.01 * volume:
            break
        best = found
        chosen = margin
        volume = found.region.volume
        if system.nx > 3 or volume >= (0.975 if system.nx < 3 else 0.82) * outer.volume:
            break
    return best, chosen


def candidate_domains(
    system: PolytopicSystem,
    core: Float[np.ndarray, "t nx"],
    gain: Float[np.ndarray, "nu nx"] | None,
    contraction: float,
    budgets: list[int],
    bar: tqdm,
) -> Iterator[Float[np.ndarray, "v nx"]]:
    """The vertices of contractive polytopes around `core`, the most desirable first.

    `budgets` are numbers of walls to try in turn. The last candidates ignore them, so that the
    caller can say how many facets would be enough.
    """
    outer = outer_invariant_set(system) if system.nx < 4 else Iterate(system.state_set, False)
    if outer is None:
        raise no_invariant_set(system, 1.0)
    size = len(outer.region.vertices) * (1 if system.nx < 3 else 2)
    if contraction == 1 and outer.contractive and size <= budgets[0]:
        yield outer.region.vertices
    reaching = None
    if not rests_inside_limits(system) and len(extreme_cases(system)[0]) == 1:
        # Walls through the set-point may settle only in the limit when approached from outside.
        rate = contraction - _margins(system, contraction)[0]
        reaching = controllable_set(system, rate, budgets[0], 300)
    if reaching is not None and reaching.volume >= 0.9 * outer.region.volume:
        yield reaching.vertices
    found, margin = _with_margin(system, core, contraction, outer.region)
    if found is None and len(extreme_cases(system)[0]) > 1:
        if contraction == 1 and outer.contractive:
            yield outer.region.vertices
        raise no_invariant_set(system, contraction)
    if system.nx == 2 and found is not None and found.contractive:
        # That set contracts by half the margin, and aiming lower would only shrink it. A slow
        # plant pays dearly for every corner that is cut, so it gets all the walls it can have.
        margin, budgets = margin / 2, budgets if margin > 2e-3 else sorted(budgets, reverse=True)
    rates = contraction - margin, contraction - margin / 2
    linear = functools.cache(lambda: linear_domain(system, core, gain, contraction))

    def within(walls: int) -> np.ndarray | None:
        if found is not None and found.contractive and len(found.region.h) <= walls:
            return found.region.vertices
        fallback = linear()
        floor = 0.0 if fallback is None else 0.5 * hull_volume(fallback)
        for start in (found and found.region.vertices, fallback):
            with contextlib.suppress(GeometryError):
                points = None if start is None else inscribe(system, start, core, rates, walls, bar)
                if points is not None and hull_volume(points) > floor:
                    return points
        return None

    # In the plane, more walls are worth having until nearly all of the set is kept.
    wanted = 0.975 * found.region.volume if found is not None and system.nx == 2 else 0.0
    waiting = []
    for walls in budgets:
        if (points := within(walls)) is not None:
            waiting = sorted([*waiting, points], key=hull_volume, reverse=True)
        if waiting and (hull_volume(waiting[0]) >= wanted or max(budgets) <= walls):
            yield from waiting
            waiting = []
            wanted = 0.0
    yield from waiting
    if found is not None and found.contractive:
        yield found.region.vertices
    if reaching is not None:
        yield reaching.vertices
    if contraction == 1 and outer.contractive:
        yield outer.region.vertices
    if (points := linear()) is not None:
        yield points
