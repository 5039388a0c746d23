"""From a plant to a verified controller in one call."""

import warnings
from typing import Any

import numpy as np
from tqdm import tqdm

from .._base.arguments import as_contraction
from .._base.errors import DomainWarning, SynthesisError
from .._base.progress import progress_bar
from .._control.controller import Controller
from .._geometry import tolerances
from .._geometry.convex_set import ConvexSet
from .._geometry.polytope import Polytope
from .._geometry.transforms import polytope_in_units
from .._problem.costs import Cost
from .._problem.scaling import checked_problem, scale_problem
from .._problem.system import System
from .._synthesis.synthesize import solve_program
from .._templates.template import checked_facets
from .by_trajectories import by_trajectories, own_controller, suits_trajectories
from .coverage import covered_share
from .guide import guide_for
from .refined import checked_scope, refine
from .scope import Scope

# The most facets that trajectories are given by default. They stop sooner when near enough.
_TRAJECTORY_FACETS = 100_000
# Up to this many facets the Bellman refinement is affordable, and may spend them better.
_REFINABLE_FACETS = 12_000
# Coverages that differ by less than this are level, and the lower M decides.
_LEVEL = 0.01


def _by_refinement(
    system: System,
    cost: Cost,
    scope: Scope,
    facets: int | None,
    contraction: float,
    domain: Polytope | None,
    bar: tqdm,
) -> Controller:
    template, wide = refine(system, cost, scope, facets, contraction, domain, bar)
    if wide or len(scope.starts):
        return own_controller(system, cost, template, contraction)
    try:
        controller, share = solve_program(system, cost, template, contraction, None, False)
    except SynthesisError:
        controller, share = None, 0.0
    if controller is None or share < tolerances.SHRINKAGE:
        return own_controller(system, cost, template, contraction)
    return controller


def _coverage(controller: Controller, scope: Scope) -> float:
    system, contraction = controller.system, float(controller.contraction)
    rim = controller.vertices[:, :-1] - system.setpoint
    size = np.abs(rim).max(0)
    guide = guide_for(scale_problem(system, controller.cost, size), contraction)
    return covered_share(guide.planner, polytope_in_units(scope.region, size), rim / size)


def design(
    system: System,
    cost: Cost,
    facets: int | None = None,
    *,
    region: ConvexSet | None = None,
    starts: Any = None,
    contraction: float = 1.0,
    domain: Polytope | None = None,
    progress: bool | None = None,
) -> Controller:
    """DOC"""
    system, cost = checked_problem(system, cost)
    facets = None if facets is None else checked_facets(facets)
    contraction = as_contraction(contraction)
    scope, domain = checked_scope(system, cost, region, starts, domain)
    with progress_bar("facets", facets, progress) as bar:
        grown = None
        import os

        if (
            domain is None
            and suits_trajectories(system, cost, contraction)
            and not os.environ.get("B")
        ):
            grown = by_trajectories(system, cost, scope, facets or _TRAJECTORY_FACETS, bar)
        if grown is not None:
            controller = grown.controller
        else:
            controller = _by_refinement(system, cost, scope, facets, contraction, domain, bar)
    if domain is None and contraction > 0 and (share := _coverage(controller, scope)) < 0.5:
        warnings.warn(f"share {share}", DomainWarning, stacklevel=2)
    return controller
