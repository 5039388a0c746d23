"""One solve of a layer's program, from the user's arguments to a controller."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import Numeric, constant, full_precision, namespace
from .._base.record import Record, replace
from .._control.controller import Controller
from .._control.facets.assembly import make_controller
from .._geometry.epigraph import row_norms
from .._problem.cost_operations import fitted_cost
from .._problem.statement import Statement
from .._synthesis.setting import coefficients
from .._templates.solution import Solution, at_solution, user_solution
from .._templates.template import Template
from .conic_layer import solve_conic_layer
from .derivatives import Solved, constant_unless, solved_or_flat
from .machinery import Footing, Machinery
from .native import solve_native
from .posing import is_admissible, posed_setting
from .soundness import conditions_hold


class Bench(Record):
    """A layer without its system and its cost."""

    template: Template
    machinery: Machinery
    smoothing: Float[Numeric, ""]
    engine: str = eqx.field(static=True)


class Evaluation(NamedTuple):
    controller: Controller
    footing: Footing


class Directions(NamedTuple):
    """The user's F, as far as it keeps the zero set."""

    used: Float[Numeric, "f n"]
    # In the problem's units, with normalised rows.
    scaled: Float[Numeric, "f n"]
    # Whether the rows still have the block form.
    valid: Bool[Numeric, ""]


def directions_of(bench: Bench, F: Numeric) -> Directions:
    setting = bench.machinery.setting
    walls = bench.template.walls
    xp = namespace(bench, F)
    own = setting.template.F
    on_value = np.arange(F.shape[1]) == F.shape[1] - 1
    F = xp.where(on_value & (np.arange(len(F)) < walls)[:, None], 0.0, F) * setting.units.vertex
    lengths = row_norms(F, walls)[:, None]
    change = xp.sum(bench.machinery.freedom * (F / lengths - own)[:, None, :-1], axis=2)
    scaled = own + xp.pad(change, ((0, 0), (0, 1)))
    valid = xp.isfinite(scaled).all() & (lengths > 0).all()
    # A solver on the host may raise on NaN, so it gets the template's own rows in their place.
    scaled = xp.where(valid, scaled, own)
    return Directions(scaled * lengths / setting.units.vertex, scaled, valid)


@full_precision
def _solve(arguments: tuple[Array, Array, Statement], bench: Bench) -> Solved:
    """The solution in the user's units, and the footing at it."""
    F, contraction, (system, cost) = arguments
    stated = Statement(system, fitted_cost(cost, system.nx, system.nu))
    setting = posed_setting(bench.machinery.setting, stated)
    directions = directions_of(bench, F)
    valid = directions.valid & (contraction >= 0) & (contraction <= 1)
    valid &= is_admissible(constant(stated))
    data = coefficients(setting, directions.scaled, jnp.where(valid, contraction, 1.0))
    solve = solve_native if bench.engine == "native" else solve_conic_layer
    footing, converged = solve(setting, data, bench.machinery, bench.smoothing)
    ok = valid & converged & conditions_hold(*constant((setting, data, footing.solution)))
    template = replace(bench.template, F=directions.used)
    return Solved(user_solution(footing.solution, template, setting.units), ok, footing)


@jax.jit
@full_precision
def evaluate(bench: Bench, F: Array, contraction: Array, stated: Statement) -> Evaluation:
    # XLA would otherwise spend seconds folding the tables of a layer that jit closes over.
    bench, stated = jax.lax.optimization_barrier((bench, stated))
    bench = constant(bench)
    found, ok, footing = solved_or_flat((F, contraction, stated), bench, _solve)
    F, contraction, (system, cost) = constant_unless(ok, (F, contraction, stated))
    stated = Statement(system, fitted_cost(cost, system.nx, system.nu))
    template = replace(bench.template, F=directions_of(bench, F).used)
    found = Solution(*(jnp.where(ok, part, jnp.nan) for part in found))
    controller = make_controller(stated, at_solution(template, found), contraction, found, ok)
    return Evaluation(controller, constant(footing))
