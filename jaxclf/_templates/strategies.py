"""The paper's template strategies S1, S2 and S3."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base.arguments import as_count, as_key, require_choice
from .._base.messages import SynthesisError
from .._base.record import replace_internal
from .._geometry.epigraph import row_norms
from .._geometry.hull import solid_simplices, uniform_points
from .._geometry.transforms import spread_directions
from .._invariance.invariant import no_invariant_set, outer_invariant_set
from .._problem.costs import Cost, target_of
from .._problem.problem import admit
from .._problem.successors import is_additive
from .._problem.system import System
from .horizon import scenario_tree, support_bounds, tangent_planes, terminal_weight
from .template import Template, checked_facets, in_user_units

# The slope, in scaled units, of the facets beside the target.
_GENTLE = 0.05


def _random_walls(rng: np.random.Generator, nx: int, count: int) -> Float[np.ndarray, "walls n"]:
    """Directions on the hemisphere's edge. A turned cross among them keeps the domain bounded."""
    cross = spread_directions(nx, 2 * nx) @ np.linalg.qr(rng.normal(size=(nx, nx))).Q
    directions = np.r_[cross, rng.normal(size=(count - len(cross), nx))]
    return np.c_[directions / np.linalg.norm(directions, axis=1, keepdims=True), np.zeros(count)]


def _random_slopes(rng: np.random.Generator, nx: int, count: int) -> Float[np.ndarray, "count n"]:
    directions = rng.normal(size=(count, nx + 1))
    directions[:, -1] = -np.abs(directions[:, -1])
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _default_walls(nx: int, facets: int) -> int:
    """As fine on the boundary as the facets are inside, and twice a box's. An interval has two."""
    return 2 if nx == 1 else max(2 * (2 * nx), round(facets ** (1 - 1 / nx)))


def _floor_rows(system: System, cost: Cost) -> Float[np.ndarray, "rows n"]:
    """The flat facet of the min-max program, after a gentle one along each side of the target.

    M can be 0 only on an invariant part of the target, which random directions seldom outline.
    """
    target = target_of(cost)
    flat = -np.eye(system.nx + 1)[-1:]
    if target is None or not target.volume:
        return flat[: int(is_additive(system))]
    return np.r_[np.c_[_GENTLE * target.H, -np.ones(len(target.h))], flat]


def paper_template(
    system: System,
    cost: Cost,
    key: Any,
    strategy: str,
    facets: int,
    *,
    walls: int | None = None,
    horizon: int = 5,
    terminal: str | None = None,
) -> Template:
    """A template by one of the paper's heuristics.

    These often lack the steep facets that a large domain needs. `synthesize` then warns with the
    share of the maximal invariant set that is left, or raises `SynthesisError` on a collapse.

    Args:
        system, cost: the problem. Directions are drawn in units where its limits have size 1.
        key: a JAX key.
        strategy: "S1" for random directions on the hemisphere with z̄ = 1; "S2" for the same with
            z̄ = ζᴺ; "S3" for the walls of the maximal invariant set and the tangent planes of the
            finite-horizon cost at random points.
        facets: the number of rows of F. Under an additive disturbance the last one is flat, and
            those before it follow the sides of the target.
        walls: how many bound the domain, for S1 and S2.
        horizon, terminal: as for `outer_bound`, for S2 and S3.
    """
    require_choice(strategy, "strategy", ("S1", "S2", "S3"))
    problem = admit(system, cost).bounded()
    system = problem.system
    cost = problem.cost
    rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
    nx = system.nx
    facets = checked_facets(facets)
    floor = _floor_rows(system, cost)
    outer = outer_invariant_set(problem.polytopic)
    if outer is None:
        raise no_invariant_set(problem.polytopic, 1.0)
    if strategy == "S3":
        walls = len(outer.region.h)
    elif walls is None:
        walls = _default_walls(nx, facets)
    walls = as_count(walls, "walls", 2 * nx if strategy != "S3" else 1)
    if facets < (least := walls + nx + 1 + len(floor)):
        raise ValueError(f"facets is {facets}, but {walls} walls need at least {least}; raise it.")
    count = facets - walls - len(floor)
    steps = 0 if strategy == "S1" else as_count(horizon, "horizon")
    tree = scenario_tree(system, cost, terminal_weight(system, cost, terminal), steps)
    if strategy == "S3":
        corners = outer.region.vertices
        points = uniform_points(corners[solid_simplices(corners)], count, rng)
        planes = tangent_planes(tree, points)
        F = np.r_[np.c_[outer.region.H, np.zeros(walls)], planes[:, :-1], floor]
        z = np.r_[outer.region.h, planes[:, -1], support_bounds(tree, floor)]
    else:
        F = np.r_[_random_walls(rng, nx, walls), _random_slopes(rng, nx, count), floor]
        norms = row_norms(F, walls)
        z = np.linalg.norm(F, axis=1)
        if strategy == "S2":
            z = support_bounds(tree, F / norms[:, None]) * norms
    if z[:walls].min() <= 0:
        raise SynthesisError("The strategy gave a domain with no interior; use refined_template.")
    volume = np.array(outer.region.volume)
    template = replace_internal(Template.from_halfspaces(F, z), intended_volume=volume)
    return in_user_units(template, problem.units)
