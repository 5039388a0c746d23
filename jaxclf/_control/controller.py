"""The control Lyapunov function and its explicit feedback, in either form."""

import abc
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import Numeric, float_array, namespace
from .._base.record import Record, freeze, is_traced, replace
from .._problem.costs import Cost
from .._problem.system import System
from .._templates.template import Template
from .premises import keeps_setpoint


class Controller(Record):
    """A piecewise-affine control Lyapunov function M and the explicit feedback that it proves.

    `design`, `synthesize`, the layers and `load` make one. It is a pytree, and its methods
    run under `jit`, `vmap` and `grad`, in float32 if the state is.

    One from `design(..., points=N)` is in vertex form. It has no facets, so `template`, `z`,
    `domain_volume` and `mean_value` raise `ValueError`.

    Attributes:
        system, cost: the problem.
        template, z: the epigraph of M is {(x, y) : template.F (x, y) <= z}.
        contraction: λ.
        vertices: the epigraph's vertices (x, M(x)), one a row. In vertex form, any target is still
            to be added to each x.
        vertex_inputs: the input at each.
        ok: False if a layer found no solution. The numbers are then NaN.
    """

    system: System
    cost: Cost
    contraction: Float[Numeric, ""]
    vertices: Float[Numeric, "v n"]
    vertex_inputs: Float[Numeric, "v nu"]
    ok: Bool[Numeric, ""]

    if TYPE_CHECKING:
        template: Template
        z: Float[Numeric, " f"]
        internal: Any

    @abc.abstractmethod
    def __call__(self, x: Float[Any, " nx"]) -> Float[Array, " nu"]:
        """The input at one state.

        Outside the domain, it is the boundary's input scaled outwards, within the input limits.
        """

    @abc.abstractmethod
    def value(self, x: Float[Any, " nx"]) -> Float[Array, ""]:
        """M(x), which bounds the cost to go in every scenario; `inf` outside the domain."""

    @property
    @abc.abstractmethod
    def domain(self) -> Any:
        """The states from which the guarantees hold: a `Polytope`, in vertex form a `ConvexSet`."""

    @abc.abstractmethod
    def domain_volume(self) -> Float[Numeric, ""]:
        """The volume of the domain, differentiably."""

    @abc.abstractmethod
    def mean_value(self) -> Float[Numeric, ""]:
        """The mean of M over the domain, exactly and differentiably."""


def require_single(controller: Controller) -> None:
    if np.ndim(controller.ok):
        raise ValueError(
            f"controller is a batch of shape {np.shape(controller.ok)}. Map over it, as in "
            "jax.vmap(lambda each: each(x))(batch), or pick one by "
            "jax.tree.map(lambda leaf: leaf[k], batch)."
        )


def require_usable(controller: Controller) -> None:
    """A traced controller cannot be refused. Its inputs and values are NaN unless it `is_sound`."""
    require_single(controller)
    unmoved = keeps_setpoint(controller.internal.premises, controller.system)
    if not (is_traced(unmoved) or unmoved):
        raise ValueError(
            "controller.system's setpoint or setpoint_input was replaced, but a controller steers "
            "only to the one that it was designed for. Design again, for a System with the new one."
        )


def is_sound(controller: Controller) -> Bool[Numeric, ""]:
    return controller.ok & keeps_setpoint(controller.internal.premises, controller.system)


def as_state(x: Any, nx: int) -> Float[Array, " nx"]:
    state = float_array(x)
    if state.size != nx or state.shape not in ((), (nx,), (nx, 1), (1, nx)):
        raise ValueError(f"x must have shape ({nx},), got {state.shape}; use jax.vmap for a batch.")
    return state.reshape(nx)


def starts_of(controller: Controller) -> Float[Numeric, "k nx"]:
    """Those that its design was given."""
    return controller.internal.premises.starts[1:]


def with_starts(controller: Controller, starts: Float[Numeric, "k nx"]) -> Controller:
    premises = controller.internal.premises
    rows = freeze(namespace(premises, starts).concatenate([premises.starts[:1], starts]))
    tables = replace(controller.internal, premises=premises._replace(starts=rows))
    return replace(controller, internal=tables)
