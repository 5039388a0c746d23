"""Synthesis as a differentiable function of the directions and λ."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arguments import as_contraction, as_vector, require_choice
from .._base.arrays import Numeric, full_precision
from .._base.errors import SynthesisError
from .._base.record import Record, checksum, has_checksum, is_traced, replace, to_host
from .._control.assembly import make_controller
from .._control.controller import Controller, solution_of
from .._geometry.epigraph import row_norms
from .._problem.costs import Cost
from .._problem.problem import Problem, admit
from .._problem.statement import Statement
from .._problem.system import System, models_of
from .._synthesis.movable import Movable, movable, shown_template
from .._synthesis.setting import (
    Setting,
    around_template,
    checked_template,
    coefficients,
    make_setting,
    own_point,
)
from .._synthesis.synthesize import solve_program
from .._templates.solution import Solution, at_solution, scaled_solution, user_solution
from .._templates.template import Template
from .conic_layer import ConicLayer
from .native import solve_native, unsupported
from .soundness import conditions_hold

# The native engine keeps several arrays of all the successor rows, which then fill gigabytes.
_MAX_NATIVE_ROWS = 20_000_000


def require_x64(what: str) -> None:
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            f"{what} needs float64. Add this line at the start of your program: "
            'jax.config.update("jax_enable_x64", True)'
        )


class Machinery(Record):
    """The scaled program of a layer."""

    setting: Setting
    # For each facet, the projection on the changes of its slope that leave the zero set alone.
    freedom: Float[Numeric, "f nx nx"]
    # Of the system and the cost that it was built for.
    checksum: Float[Numeric, ""]
    conic: ConicLayer | None = eqx.field(static=True)


class SynthesisLayer(Record):
    """`layer(F, contraction)` solves the program and returns a `Controller`, differentiably.

    It runs under `jit`, `vmap` and `grad`, and needs x64. The configuration is fixed, so F may move
    only so far: where it, or λ, admits no solution, `controller.ok` is False. Facets that touch the
    zero set of M keep touching it, so a part of a change in those rows is ignored.

    Args:
        system, cost: the problem.
        template: any template. It is made simple where it must be.
        engine: "cvxpylayers" (Moreau, on the host; any set and cost), or "native" (pure JAX;
            polytopes with a `QuadraticCost` or a `TargetCost`).
        smoothing: about how much of the height of M is given up to make the solution smooth.

    Attributes:
        template: the one in use. Its F is that of the one given.
    """

    system: System
    cost: Cost
    template: Template
    engine: str = eqx.field(static=True)
    smoothing: Float[Numeric, ""]
    internal: Machinery

    def __init__(
        self,
        system: System,
        cost: Cost,
        template: Template,
        engine: str = "cvxpylayers",
        *,
        smoothing: float = 2e-3,
    ) -> None:
        require_choice(engine, "engine", ("cvxpylayers", "native"))
        require_x64("SynthesisLayer")
        problem = admit(system, cost)
        self.system, self.cost = problem.stated
        if engine == "native" and (part := unsupported(*problem.stated)):
            raise ValueError(f"engine='native' cannot handle a {part}; use engine='cvxpylayers'.")
        self.engine = engine
        self.smoothing = as_vector(smoothing, "smoothing", 1).reshape(())
        if not 0 < self.smoothing < 1:
            raise ValueError(f"smoothing must lie between 0 and 1, got {smoothing}.")
        template = checked_template(template, system.nx)
        setting = make_setting(around_template(problem, template), template)
        around = own_point(setting)
        if template.internal.inputs is None:
            around = _first_solution(problem, template, setting)
        moved = movable(setting, setting.template.F, around)
        self.internal = _machinery(moved, self)
        self.template = shown_template(moved.setting, template.F)

    @property
    def problem(self) -> Any:
        """The parametrised `cvxpy.Problem`, in scaled units; None for the native engine."""
        return self.internal.conic and self.internal.conic.problem

    @property
    def cvxpy_layer(self) -> Any:
        """The underlying `CvxpyLayer`; None for the native engine."""
        return self.internal.conic and self.internal.conic.layer

    def __call__(self, F: Float[Any, "f n"], contraction: Float[Any, ""] = 1.0) -> Controller:
        """The controller for these directions, whose walls' last entries are taken as 0."""
        require_x64("SynthesisLayer")
        F = jnp.asarray(F, float)
        if F.shape != self.template.F.shape or jnp.size(contraction) != 1:
            raise ValueError(
                f"F must have the shape {self.template.F.shape} of layer.template.F and "
                f"contraction be one number, got {F.shape} and {jnp.shape(contraction)}; batch "
                "with jax.vmap."
            )
        stated = self.system, self.cost
        if not is_traced(self) and not has_checksum(
            to_host(stated), np.asarray(self.internal.checksum)
        ):
            raise ValueError("The layer's system or cost was replaced; build a new SynthesisLayer.")
        contraction = contraction if is_traced(contraction) else as_contraction(contraction)
        return _synthesize(self, F, jnp.asarray(contraction, float).reshape(()))

    def __repr__(self) -> str:
        return f"SynthesisLayer({self.template!r}, engine={self.engine!r})"


def _first_solution(problem: Problem, template: Template, setting: Setting) -> Solution | None:
    """A solution shows which facets must pass through the zero set, and so leave no interior."""
    try:
        found = solve_program(problem, template, 1.0).controller
    except SynthesisError:
        return None if len(setting.anchors) else own_point(setting)
    return scaled_solution(solution_of(found), template, setting.units)


def _machinery(moved: Movable, layer: SynthesisLayer) -> Machinery:
    setting = moved.setting
    stamp = checksum((layer.system, layer.cost))
    if layer.engine == "cvxpylayers":
        return Machinery(setting, moved.freedom, stamp, ConicLayer(setting, float(layer.smoothing)))
    facets = len(setting.template.F)
    vertices = len(setting.template.internal.vertices)
    if vertices * facets * models_of(setting.system).size > _MAX_NATIVE_ROWS:
        raise ValueError(
            f"template has {facets} facets and {vertices} vertices once it is simple, over "
            f"the native engine's limit of {_MAX_NATIVE_ROWS:,} rows; use fewer facets."
        )
    if not len(setting.anchors):
        raise ValueError("template has no solution whose zero set is known; use refined_template.")
    return Machinery(setting, moved.freedom, stamp, None)


def with_configuration(layer: SynthesisLayer, moved: Movable, F: np.ndarray) -> SynthesisLayer:
    machinery = _machinery(moved, layer)
    return replace(layer, template=shown_template(moved.setting, F), internal=machinery)


class Directions(NamedTuple):
    """The user's F, as far as it keeps the zero set."""

    used: Float[Array, "f n"]
    # In the problem's units, with normalised rows.
    scaled: Float[Array, "f n"]
    # Whether the rows still have the block form.
    valid: Bool[Array, ""]


def directions_of(layer: SynthesisLayer, F: Array) -> Directions:
    setting = layer.internal.setting
    walls = layer.template.walls
    own = jnp.asarray(setting.template.F)
    F = F.at[:walls, -1].set(0.0) * setting.units.vertex
    lengths = row_norms(F, walls)[:, None]
    change = jnp.sum(layer.internal.freedom * (F / lengths - own)[:, None, :-1], axis=2)
    scaled = own.at[:, :-1].add(change)
    valid = jnp.isfinite(scaled).all() & (lengths > 0).all()
    # A solver on the host may raise on NaN, so it gets the template's own rows in their place.
    scaled = jnp.where(valid, scaled, own)
    return Directions(scaled * lengths / setting.units.vertex, scaled, valid)


@jax.custom_vjp
def _guarded(arguments: Any) -> Any:
    """The identity. A failed solve must not spread NaN to the gradient of its batch."""
    return arguments


_guarded.defvjp(
    lambda arguments: (arguments, None),
    lambda _, back: (jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0.0), back),),
)


@jax.jit
@full_precision
def _synthesize(layer: SynthesisLayer, F: Array, contraction: Array) -> Controller:
    # XLA would otherwise spend seconds folding the tables of a layer that jit closes over.
    layer = jax.lax.optimization_barrier(layer)
    F, contraction = _guarded((F, contraction))
    setting = layer.internal.setting
    directions = directions_of(layer, F)
    valid = directions.valid & (contraction >= 0) & (contraction <= 1)
    valid &= has_checksum((layer.system, layer.cost), layer.internal.checksum)
    data = coefficients(setting, directions.scaled, jnp.where(valid, contraction, 1.0))
    if layer.internal.conic is None:
        solution, converged = solve_native(setting, data, layer.smoothing)
    else:
        solution, converged = layer.internal.conic(setting, data)
    ok = valid & converged & conditions_hold(*jax.lax.stop_gradient((setting, data, solution)))
    template = replace(layer.template, F=directions.used)
    found = user_solution(solution, template, setting.units)
    found = Solution(*(jnp.where(ok, part, jnp.nan) for part in found))
    stated = Statement(layer.system, layer.cost)
    return make_controller(stated, at_solution(template, found), contraction, found, ok)
