"""Synthesis as a differentiable function of the directions, λ, the system and the cost."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arguments import as_array, as_contraction, as_vector, require_choice, require_x64
from .._base.arrays import Numeric, namespace
from .._base.messages import SynthesisError
from .._base.record import Record, is_traced, replace, to_host
from .._control.controller import Controller
from .._control.facets.controller import solution_of
from .._problem.costs import Cost
from .._problem.problem import Problem, Statement, admit
from .._problem.system import LIMIT_NAMES, System
from .._synthesis.movable import movable, shown_template
from .._synthesis.setting import (
    Setting,
    around_template,
    checked_template,
    coefficients,
    make_setting,
    own_point,
)
from .._synthesis.synthesize import solve_program
from .._templates.template import Solution, Template, scaled_solution
from .arguments import not_differentiable, posed_setting, require_untraced, statement_of_call
from .conic_engine import ConicSolver, conic_request, require_conic_engine, solver_for
from .conic_program import has_conic_form
from .evaluation import LayerTables, evaluate
from .following import Arguments, SolvedLayer, followed
from .layer_program import MOST_ROWS, LayerProgram, is_affordable, layer_program_of
from .native_engine import unsupported

# A flat facet moves as if it had this slope, in scaled units.
_LEAST_SLOPE = 0.02
# Turning a wall costs volume either way, so walls move at this share of the others' pace.
_WALL_PACE = 0.1


class SynthesisLayer(Record):
    """`layer(F, contraction)` solves the program and returns a `Controller`, differentiably.

    It runs under `jit`, `vmap` and `grad`, and needs x64. The configuration is fixed, so F may move
    only so far: where there is no solution, `controller.ok` is False. `follow` moves the layer on.
    Facets that touch the zero set of M keep touching it, so a part of a change in those rows is
    ignored.

    Args:
        system, cost: the problem.
        template: any template. It is made simple where it must be.
        engine: "cvxpylayers" (Moreau, on the host; any set and cost), or "native" (pure JAX;
            polytopes with a `QuadraticCost` or a `TargetCost`).
        smoothing: about how much of the value of M is given up to make the solution smooth.

    Attributes:
        template: the one in use. Its F is that of the one given.
    """

    system: System
    cost: Cost
    template: Template
    engine: str = eqx.field(static=True)
    smoothing: Float[Numeric, ""]
    internal: LayerProgram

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
        self.engine = engine
        _require_engine(engine, problem.stated)
        self.smoothing = as_vector(smoothing, "smoothing", 1).reshape(())
        if not 0 < self.smoothing < 1:
            raise ValueError(f"smoothing must lie between 0 and 1, got {smoothing}.")
        template = checked_template(template, system.nx)
        if not is_affordable(system, template):
            raise ValueError(
                f"template has {len(template.F):,} facets in {system.nx} states, which would give "
                f"this layer over {MOST_ROWS:,} rows. Use VertexLayer(controller), which takes any "
                "size, or design with fewer facets."
            )
        setting = make_setting(around_template(problem, template), template)
        around = own_point(setting)
        if template.internal.inputs is None:
            around = _first_solution(problem, template, setting)
        moved = movable(setting, setting.template.F, around)
        self.internal = layer_program_of(moved, engine)
        self.template = shown_template(moved.setting, template.F)

    @property
    def problem(self) -> Any:
        """The parametrised `cvxpy.Problem`, in scaled units; None for the native engine."""
        return None if self.engine == "native" else _conic_solver(self).stated.problem

    @property
    def cvxpy_layer(self) -> Any:
        """That problem as a `CvxpyLayer`; None for the native engine."""
        return None if self.engine == "native" else _conic_solver(self).cvxpy_layer

    @property
    def scale(self) -> Float[Numeric, "f n"]:
        """The natural size of a change in each entry of F, whatever the units are.

        Multiply both the gradient and the optimiser's update by it. A learning rate is then about
        the share by which a facet's slope changes in a step, or ten times a wall's turn.
        """
        F = self.template.F
        xp = namespace(self)
        size = self.internal.setting.units.vertex
        slopes = xp.linalg.norm(F[:, :-1] * size[:-1], axis=1)
        slopes += _LEAST_SLOPE * xp.abs(F[:, -1]) * size[-1]
        slopes *= np.where(np.arange(len(F)) < self.template.walls, _WALL_PACE, 1.0)
        return xp.pad(slopes[:, None] / size[:-1], ((0, 0), (0, 1)))

    def __call__(
        self,
        F: Float[Any, "f n"],
        contraction: Float[Any, ""] = 1.0,
        *,
        system: System | None = None,
        cost: Cost | None = None,
    ) -> Controller:
        """The controller for these directions, whose walls' last entries are taken as 0.

        `system` and `cost` replace the layer's own, and may be built from traced values.
        """
        require_x64("SynthesisLayer")
        F = jnp.asarray(F, float)
        _require_shapes(self, F, contraction)
        contraction = contraction if is_traced(contraction) else as_contraction(contraction)
        stated = _statement(self, system, cost)
        contraction = jnp.asarray(contraction, float).reshape(())
        return evaluate(_tables(self), F, contraction, stated).controller

    def follow(
        self,
        F: Float[Any, "f n"],
        contraction: float | None = None,
        *,
        system: System | None = None,
        cost: Cost | None = None,
    ) -> "SynthesisLayer":
        """A layer whose `template.F` has a verified solution: this F, or as far towards it as has.

        Call it between the steps of your loop, outside `jit`. Its tables are padded, so that a
        function that takes the layer as an argument is rarely compiled again.

        Args:
            F: the directions to move to.
            contraction, system, cost: those for which there must be a solution. Each stays as it
                last was if left out, and `SynthesisError` is raised if it cannot be reached.
        """
        require_x64("SynthesisLayer")
        require_untraced(self, F, contraction, system, cost)
        layer = to_host(self)
        F = np.array(as_array(F, "F"))
        own = layer.internal.contraction
        contraction = as_contraction(own if contraction is None else contraction)
        _require_shapes(layer, F, contraction)
        F[: layer.template.walls, -1] = 0.0
        here = SolvedLayer(_tables(layer), _statement(layer, None, None))
        tables, stated = followed(here, Arguments(F, contraction, _statement(layer, system, cost)))
        changes = {"template": tables.template, "internal": tables.layer_program}
        return replace(layer, system=stated.system, cost=stated.cost, **changes)

    def __repr__(self) -> str:
        return f"SynthesisLayer({self.template!r}, engine={self.engine!r})"


def _first_solution(problem: Problem, template: Template, setting: Setting) -> Solution | None:
    """A solution shows which facets must pass through the zero set, and so leave no interior."""
    try:
        found = solve_program(problem, template, 1.0).controller
    except SynthesisError:
        return None if len(setting.anchors) else own_point(setting)
    return scaled_solution(solution_of(found), template, setting.units)


def _tables(layer: SynthesisLayer) -> LayerTables:
    return LayerTables(layer.template, layer.internal, layer.smoothing, layer.engine)


def _require_engine(engine: str, stated: Statement) -> None:
    if engine != "native":
        require_conic_engine()
    elif part := unsupported(*stated):
        raise ValueError(f"engine='native' cannot handle a {part}; use engine='cvxpylayers'.")


def _require_shapes(layer: SynthesisLayer, F: Numeric, contraction: Any) -> None:
    if F.shape != layer.template.F.shape or jnp.size(contraction) != 1:
        raise ValueError(
            f"F must have the shape {layer.template.F.shape} of layer.template.F and "
            f"contraction be one number, got {F.shape} and {jnp.shape(contraction)}; batch "
            "with jax.vmap."
        )


def _refusing_own_classes(name: str, given: Any) -> Any:
    """A derivative in the numbers of a user's own cost or limits would silently be 0."""
    if isinstance(given, System):
        limits = {key: _refusing_own_classes(key, getattr(given, key)) for key in LIMIT_NAMES}
        return replace(given, **limits)
    message = (
        f"A layer has no derivative in a {name} of type {type(given).__name__}; use a built-in "
        "class, or jax.lax.stop_gradient."
    )
    return given if has_conic_form(given) else not_differentiable(given, message)


def _statement(layer: SynthesisLayer, system: System | None, cost: Cost | None) -> Statement:
    """The system and the cost of a call."""
    system = _refusing_own_classes("system", system)
    stated = statement_of_call(layer, system, _refusing_own_classes("cost", cost))
    _require_engine(layer.engine, stated)
    return stated


def _conic_solver(layer: SynthesisLayer) -> ConicSolver:
    with jax.enable_x64(True):
        setting = posed_setting(layer.internal.setting, _statement(layer, None, None))
        data = coefficients(setting, setting.template.F, 1.0)
        return solver_for(*to_host(conic_request(setting, data, layer.internal, layer.smoothing)))
