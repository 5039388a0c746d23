"""Synthesis as a differentiable function of the directions and λ."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arguments import as_contraction, as_vector, require_choice
from .._base.arrays import Numeric
from .._base.errors import SynthesisError
from .._base.record import Record, is_traced, replace, to_host
from .._control.controller import Controller, inner_point, make_controller
from .._geometry import tolerances
from .._geometry.epigraph import row_norms
from .._geometry.triangulation import signed_volumes
from .._problem.costs import Cost
from .._problem.scaling import checked_problem
from .._problem.system import System, limited
from .._synthesis.setting import (
    Coefficients,
    Setting,
    Solution,
    coefficients,
    make_setting,
    reference_solution,
    scaled_solution,
    user_solution,
)
from .._synthesis.synthesize import solve_program
from .._templates.template import Template
from .movable import Movable, movable
from .native import solve_native, unsupported

_MAX_NATIVE_ROWS = 20_000_000


def require_x64(what: str) -> None:
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            f"{what} needs float64. Add this line at the start of your program: "
            'jax.config.update("jax_enable_x64", True)'
        )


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
    _movable: Movable
    _conic: Any = eqx.field(static=True)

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
        self.system, self.cost = system, cost = checked_problem(system, cost)
        if engine == "native" and (part := unsupported(system, cost)):
            raise ValueError(f"engine='native' cannot handle a {part}; use engine='cvxpylayers'.")
        self.engine = engine
        self.smoothing = as_vector(smoothing, "smoothing", 1).reshape(())
        if not 0 < self.smoothing < 1:
            raise ValueError(f"smoothing must lie between 0 and 1, got {smoothing}.")
        setting = make_setting(system, cost, template)[0]
        around = reference_solution(setting)
        if template._inputs is None:
            around = _first_solution(system, cost, template, setting)
        self._movable = movable(setting, setting.template.F, around)
        self.template, self._conic = _engine_parts(self._movable, to_host(template).F, self)

    @property
    def problem(self) -> Any:
        """The parametrised `cvxpy.Problem`, in scaled units; None for the native engine."""
        return self._conic and self._conic.problem

    @property
    def cvxpy_layer(self) -> Any:
        """The underlying `CvxpyLayer`; None for the native engine."""
        return self._conic and self._conic.layer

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
        contraction = contraction if is_traced(contraction) else as_contraction(contraction)
        return _synthesize(self, F, jnp.asarray(contraction, float).reshape(()))

    def __repr__(self) -> str:
        return f"SynthesisLayer({self.template!r}, engine={self.engine!r})"


def _first_solution(
    system: System, cost: Cost, template: Template, setting: Setting
) -> Solution | None:
    """A solution shows which facets must pass through the zero set, and so leave no interior."""
    try:
        found = solve_program(system, cost, template, 1.0, None, False)[0]
    except SynthesisError:
        return None if len(setting.anchors) else reference_solution(setting)
    return scaled_solution(found, setting.units)


def _engine_parts(moved: Movable, F: np.ndarray, layer: SynthesisLayer) -> tuple[Template, Any]:
    """The template in the units and row lengths of F, and the cvxpy layer if there is one."""
    setting = moved.setting
    template = moved.setting.template
    norms = row_norms(F * np.r_[setting.units.state, setting.units.cost], template.walls)
    z, vertices, inputs = user_solution(reference_solution(setting), setting.units, F, norms)
    volume = np.array(template._intended_volume * setting.units.state.prod())
    inputs = None if template._inputs is None else inputs
    shown = replace(template, F=F, z=z, _vertices=vertices, _inputs=inputs, _intended_volume=volume)
    if layer.engine == "cvxpylayers":
        from .conic_layer import ConicLayer

        return shown, ConicLayer(setting, float(layer.smoothing))
    if len(vertices) * len(F) * len(setting.system._As) > _MAX_NATIVE_ROWS:
        raise ValueError(
            f"template has {len(F)} facets and {len(vertices)} vertices once it is simple, over "
            f"the native engine's limit of {_MAX_NATIVE_ROWS:,} rows; use fewer facets."
        )
    if not len(setting.anchors):
        raise ValueError("template has no solution whose zero set is known; use refined_template.")
    return shown, None


def reconfigured(layer: SynthesisLayer, moved: Movable, F: np.ndarray) -> SynthesisLayer:
    template, conic = _engine_parts(moved, F, layer)
    return replace(layer, template=template, _movable=moved, _conic=conic)


def scaled_directions(layer: SynthesisLayer, F: Array) -> tuple[Float[Array, "f n"], Array]:
    """F in scaled units, normalised and with its zero set kept; and the rows' former lengths."""
    setting, freedom = layer._movable
    walls = layer.template.walls
    F = F.at[:walls, -1].set(0.0) * jnp.append(setting.units.state, setting.units.cost)
    norms = row_norms(F, walls, jnp)
    own = jnp.asarray(setting.template.F)
    change = jnp.sum(freedom * (F / norms[:, None] - own)[:, None, :-1], axis=2)
    return own.at[:, :-1].add(change), norms


def _holds(setting: Setting, data: Coefficients, solution: Solution) -> Bool[Array, ""]:
    """The vertex conditions of `verify` on every row, traced; and that the domain is not lost."""
    system = setting.system
    template = setting.template
    z, vertices, u = solution
    x = vertices[:, :-1]
    heights = vertices[:, -1]
    walls = template.walls
    drifts = x @ system._As.mT + u @ system._Bs.mT
    excess = (drifts @ data.F[:, :-1].T + data.offsets[:, None]).max(0) - data.factors * z
    stage = jax.vmap(setting.cost.__call__)(x, u)
    top = jnp.maximum(heights.max(), stage.max())
    depths = z - data.F[:, :-1] @ inner_point(x, data.F[:walls, :-1], z[:walls], 0.0)
    sizes = jnp.where(jnp.arange(len(z)) < walls, depths, jnp.where(top > 1e-9, top, 1.0))
    outside = vertices @ data.F.T - z
    breaches = [
        outside / sizes,
        -jnp.take_along_axis(outside / sizes, template._bases, axis=1),
        excess[:, :walls] / depths[:walls],
        (excess[:, walls:].max(1) + stage - heights) / sizes[-1],
        *(region.excess(points) for region, points in limited(system, x, u).values()),
    ]
    share = jnp.abs(signed_volumes(x[template._simplices])).sum() / template._intended_volume
    solid = (share >= tolerances.COLLAPSE**system.nx) & (depths[:walls].min() > 0)
    return solid & jnp.all(jnp.array([part.max() for part in breaches]) <= tolerances.VERIFICATION)


@jax.custom_vjp
def _guarded(arguments: Any) -> Any:
    """The identity. A failed solve must not spread NaN to the gradient of its batch."""
    return arguments


_guarded.defvjp(
    lambda arguments: (arguments, None),
    lambda _, back: (jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0.0), back),),
)


@jax.jit
def _synthesize(layer: SynthesisLayer, F: Array, contraction: Array) -> Controller:
    # XLA would otherwise spend seconds folding the tables of a layer that jit closes over.
    layer = jax.lax.optimization_barrier(layer)
    F, contraction = _guarded((F, contraction))
    setting = layer._movable.setting
    scaled_F, norms = scaled_directions(layer, F)
    valid = (
        jnp.isfinite(scaled_F).all() & (norms > 0).all() & (contraction >= 0) & (contraction <= 1)
    )
    # A solver on the host may raise on NaN, so it gets the template's own rows in their place.
    scaled_F = jnp.where(valid, scaled_F, setting.template.F)
    data = coefficients(setting, scaled_F, jnp.where(valid, contraction, 1.0))
    if layer.engine == "native":
        solution, converged = solve_native(setting, data, layer.smoothing)
    else:
        solution, converged = layer._conic(setting, data)
    ok = valid & converged & _holds(*jax.lax.stop_gradient((setting, data, solution)))
    used_F = scaled_F * norms[:, None] / setting.units.vertex
    found = user_solution(solution, setting.units, used_F, norms)
    z, vertices, inputs = (jnp.where(ok, part, jnp.nan) for part in found)
    template = replace(layer.template, F=used_F, z=z, _vertices=vertices, _inputs=inputs)
    return make_controller(
        layer.system, layer.cost, template, contraction, (z, vertices, inputs), ok
    )
