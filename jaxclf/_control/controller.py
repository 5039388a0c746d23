"""The control Lyapunov function and its explicit feedback, in either form."""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arguments import as_call_vector
from .._base.arrays import Numeric, are_finite, constant, namespace
from .._base.record import Record, freeze, is_traced, replace_internal
from .._geometry.halfspaces import Halfspaces
from .._problem.costs import Cost
from .._problem.system import System, inconsistency, rest_of
from .._templates.template import Template
from .outside import curved_rows

# A set-point that has only been rounded to this precision has not moved.
_SINGLE = np.finfo(np.float32)


class Premises(NamedTuple):
    # The set-point and its input. The tables hold for no other, so an edit must be noticed.
    rest: Float[Numeric, " nx+nu"]
    curved: Halfspaces
    # The set-point, and then the design's starts. They are no part of the certificate.
    starts: Float[Numeric, "k nx"]


def premises_of(system: System) -> Premises:
    return Premises(constant(rest_of(system)), curved_rows(system), constant(system.setpoint[None]))


def keeps_setpoint(premises: Premises, system: System) -> Bool[Numeric, ""]:
    parts = system.setpoint, system.setpoint_input
    # Inside jit, JAX would trace even what it computes from concrete arrays.
    xp = jnp if is_traced(parts, premises.rest) else np
    now = xp.concatenate([xp.asarray(part).ravel() for part in parts])
    then = xp.asarray(premises.rest)
    if now.shape != then.shape:
        return np.False_
    return (xp.abs(now - then) <= _SINGLE.eps * xp.abs(then) + _SINGLE.tiny).all()


def _are_current(premises: Premises, system: System) -> bool:
    """On the host. A row that nothing meets is harmless, and so are repeated rows."""
    stored = {tuple(row) for row in np.column_stack(premises.curved)}
    fresh = {tuple(row) for row in np.column_stack(curved_rows(system))}
    is_shut = any(row[-1] < 0 and not any(row[:-1]) for row in stored)
    return bool(keeps_setpoint(premises, system)) and (is_shut or stored == fresh)


class Feedback(Record):
    """What can be run, verified, saved and exported. Each kind implements `form.py`."""

    system: System
    cost: Cost


class Controller(Feedback):
    """A convex control Lyapunov function M and the explicit feedback that it proves.

    `design`, `synthesize`, the layers and `load` make one. It is a pytree, and its methods
    run under `jit`, `vmap` and `grad`, in float32 if the state is.

    One from `design(..., points=N)` is in vertex form. It has no facets, so `template`, `z`,
    `domain_volume` and `mean_value` raise `ValueError`.

    Attributes:
        system, cost: the problem.
        template, z: the epigraph of M is {(x, y) : template.F (x, y) <= z}.
        contraction: λ.
        vertices: the epigraph's vertices (x, M(x)), one a row. In vertex form they are the points,
            and any target is still to be added to each x.
        vertex_inputs: the input at each.
        ok: False if a layer found no solution. The numbers are then NaN.
    """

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
    def quadratic(self) -> Float[Numeric, "nx nx"]:
        """P: M is eᵀ P e plus a piecewise-affine part, where e is x less the set-point.

        In vertex form under a `QuadraticCost` it is LQR's, or with several models a bound on the
        robust gain's cost. Otherwise it is zero.
        """
        return namespace(self.system).zeros_like(self.system.A)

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


def has_sound_statement(controller: Controller) -> bool:
    """On the host: what verification asks of either form, before it reads the form's own tables."""
    return bool(
        controller.ok
        and inconsistency(controller.system) is None
        and _are_current(controller.internal.premises, controller.system)
        and are_finite(controller.vertices, controller.vertex_inputs)
        and 0 <= controller.contraction <= 1
    )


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
    return as_call_vector(x, "x", nx)


def starts_of(controller: Controller) -> Float[Numeric, "k nx"]:
    """Those that its design was given."""
    return controller.internal.premises.starts[1:]


def with_starts(controller: Controller, starts: Float[Numeric, "k nx"]) -> Controller:
    premises = controller.internal.premises
    rows = freeze(namespace(premises, starts).concatenate([premises.starts[:1], starts]))
    return replace_internal(controller, premises=premises._replace(starts=rows))
