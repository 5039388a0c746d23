"""One solve of a layer's program, from the user's arguments to a controller."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import tolerances
from .._base.arrays import Numeric, constant, full_precision, namespace
from .._base.record import Record, replace
from .._base.tracing import unfolded
from .._control.controller import Controller
from .._control.facets.controller import inner_point, make_controller
from .._geometry.epigraph import row_norms
from .._problem.costs import fitted_cost
from .._problem.problem import Statement
from .._problem.system import limited, models_of
from .._synthesis.setting import Coefficients, Setting, coefficients
from .._templates.template import Solution, Template, at_solution, user_solution
from .arguments import Solved, constant_unless, is_admissible, posed_setting, solved_or_flat
from .conic_engine import solve_conic_layer
from .layer_program import LayerProgram, WarmStart
from .native_engine import solve_native


def conditions_hold(setting: Setting, data: Coefficients, solution: Solution) -> Bool[Array, ""]:
    """Whether every row holds, and the domain is not lost."""
    system = setting.system
    template = setting.template
    z, vertices, u = solution
    x = vertices[:, :-1]
    values = vertices[:, -1]
    walls = template.walls
    drifts = models_of(system).drifts(x, u)
    excess = (drifts @ data.F[:, :-1].T + data.offsets[:, None]).max(0) - data.factors * z
    stage = jax.vmap(setting.cost.__call__)(x, u)
    top = jnp.maximum(values.max(), stage.max())
    depths = z - data.F[:, :-1] @ inner_point(x, data.F[:walls, :-1], z[:walls], 0.0)
    top = jnp.where(top > tolerances.INCIDENCE, top, 1.0)
    sizes = jnp.where(jnp.arange(len(z)) < walls, depths, top)
    # Around a single anchor, M has no size but its own.
    local = jnp.where((values > 0) & (len(setting.anchors) == 1), values, top)
    outside = vertices @ data.F.T - z
    breaches = [
        outside / sizes,
        -jnp.take_along_axis(outside / sizes, template.internal.bases, axis=1),
        excess[:, :walls] / depths[:walls],
        (excess[:, walls:].max(1) + stage - values) / local,
        *(region.excess(points) for _, region, points in limited(system, x, u)),
    ]
    share = template.internal.volumes(vertices).sum() / template.internal.intended_volume
    solid = (share >= tolerances.COLLAPSE**system.nx) & (depths[:walls].min() > 0)
    # A maximum may pass over NaN, so every number is looked at.
    finite = jnp.array([jnp.isfinite(part).all() for part in (*solution, stage, data.offsets)])
    holding = jnp.array([(part <= tolerances.VERIFICATION).all() for part in breaches])
    return solid & finite.all() & jnp.isfinite(drifts).all() & holding.all()


class LayerTables(Record):
    """A layer without its system and its cost."""

    template: Template
    layer_program: LayerProgram
    smoothing: Float[Numeric, ""]
    engine: str = eqx.field(static=True)


class Evaluation(NamedTuple):
    controller: Controller
    warm_start: WarmStart


class Directions(NamedTuple):
    """The user's F, as far as it keeps the zero set."""

    used: Float[Numeric, "f n"]
    # In the problem's units, with normalised rows.
    scaled: Float[Numeric, "f n"]
    # Whether the rows still have the block form.
    valid: Bool[Numeric, ""]


def directions_of(tables: LayerTables, F: Numeric) -> Directions:
    setting = tables.layer_program.setting
    walls = tables.template.walls
    xp = namespace(tables, F)
    own = setting.template.F
    on_value = np.arange(F.shape[1]) == F.shape[1] - 1
    F = xp.where(on_value & (np.arange(len(F)) < walls)[:, None], 0.0, F) * setting.units.vertex
    lengths = row_norms(F, walls)[:, None]
    change = xp.sum(tables.layer_program.freedom * (F / lengths - own)[:, None, :-1], axis=2)
    scaled = own + xp.pad(change, ((0, 0), (0, 1)))
    valid = xp.isfinite(scaled).all() & (lengths > 0).all()
    # A solver on the host may raise on NaN, so it gets the template's own rows in their place.
    scaled = xp.where(valid, scaled, own)
    return Directions(scaled * lengths / setting.units.vertex, scaled, valid)


@full_precision
def _solve(arguments: tuple[Array, Array, Statement], tables: LayerTables) -> Solved:
    """The solution in the user's units, and the warm start at it."""
    F, contraction, (system, cost) = arguments
    stated = Statement(system, fitted_cost(cost, system.nx, system.nu))
    setting = posed_setting(tables.layer_program.setting, stated)
    directions = directions_of(tables, F)
    valid = directions.valid & (contraction >= 0) & (contraction <= 1)
    valid &= is_admissible(constant(stated))
    data = coefficients(setting, directions.scaled, jnp.where(valid, contraction, 1.0))
    solve = solve_native if tables.engine == "native" else solve_conic_layer
    warm_start, converged = solve(setting, data, tables.layer_program, tables.smoothing)
    ok = valid & converged & conditions_hold(*constant((setting, data, warm_start.solution)))
    template = replace(tables.template, F=directions.used)
    return Solved(user_solution(warm_start.solution, template, setting.units), ok, warm_start)


@jax.jit
@full_precision
def evaluate(tables: LayerTables, F: Array, contraction: Array, stated: Statement) -> Evaluation:
    tables, stated = unfolded((tables, stated))
    tables = constant(tables)
    solved: Any = solved_or_flat(_solve, (F, contraction, stated), tables)
    found, ok, warm_start = solved
    F, contraction, (system, cost) = constant_unless(ok, (F, contraction, stated))
    stated = Statement(system, fitted_cost(cost, system.nx, system.nu))
    template = replace(tables.template, F=directions_of(tables, F).used)
    found = Solution(*(jnp.where(ok, part, jnp.nan) for part in found))
    controller = make_controller(stated, at_solution(template, found), contraction, found, ok)
    return Evaluation(controller, constant(warm_start))
