"""The controller in vertex form, and how its tables are built."""

import functools
from typing import Any, Literal, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base import tolerances
from ..._base.arrays import Numeric, blocks, float_array, full_precision, namespace
from ..._base.record import Record, assemble, cast, freeze, is_traced, replace, replace_internal
from ..._base.tracing import on_any_mesh, unfolded
from ..._geometry.combinations import Combinations
from ..._geometry.convex_set import ConvexSet, on_host
from ..._geometry.hull import whitening
from ..._geometry.pivoting import times
from ..._geometry.solvers import cp
from ..._problem.problem import Statement
from ..._problem.uncertainty import Tube, no_tube, tube_of
from ..certificate import Certificate, Points, Quadratic
from ..controller import Controller, Premises, as_state, is_sound, premises_of, require_usable
from ..outside import input_room
from .core import Core, core_law, core_of
from .law import BATCH, PointLaw, program_of, wall_at
from .starts import NO_START, Starts


class NeedsFacets(ValueError, AttributeError):
    """It is an `AttributeError` too, so that `hasattr` and `inspect` work on a controller."""


def needs_facets(what: str) -> NeedsFacets:
    return NeedsFacets(
        f"{what} needs facets, but this controller is in vertex form, which stores points only. "
        f"With up to {tolerances.MAX_FACET_STATES} states, design(system, cost, facets) has them."
    )


def require_facets(controller: Controller, what: str) -> None:
    if isinstance(controller, PointController):
        raise needs_facets(what)


def axis_slopes(
    axes: Combinations, x: Float[Numeric, "p nx"], values: Float[Numeric, " p"]
) -> Float[Numeric, " nx"]:
    """About what verification adds to M for an error along each axis."""
    reach = namespace(axes, x).abs(axes.of(x)).max(1).clip(tolerances.TINY)
    return (axes.of(values) / reach).reshape(2, -1).max(0)


class Split(NamedTuple):
    """M as a quadratic plus an excess. That is kept, as a difference would lose its digits."""

    quadratic: Quadratic
    excess: Float[Numeric, " p"]


class PointTables(Record):
    premises: Premises
    # The certificate's weights, for the cases of the controller's `Uncertainty`.
    successors: Combinations
    # A state along each axis, and then against each. They bound the effect of a small error.
    axes: Combinations
    # It makes the points' hull round and of size 1.
    frame: Float[Numeric, "nx nx"]
    # For each point, the plane of its successor's simplex in that frame, moved by the tube.
    planes: Float[Numeric, "p n"]
    # Whether a target's vertices are among the points. Otherwise it is a tube around them.
    is_listed: Bool[Numeric, ""]
    # The same for the compiler. A stack may have some of each.
    target: Literal["tube", "listed", "either"] = eqx.field(static=True)
    # None if the values in `vertices` are interpolated as they are.
    split: Split | None = None
    # The law searches for every state, until `with_core` has found one on the host.
    core: Core | None = None


class PointController(Controller):
    """The first of its points is the set-point."""

    internal: PointTables

    def __call__(self, x: Float[Any, " nx"]) -> Float[Array, " nu"]:
        require_usable(self)
        return on_any_mesh(_input, self, as_state(x, self.system.nx))

    def value(self, x: Float[Any, " nx"]) -> Float[Array, ""]:
        require_usable(self)
        return on_any_mesh(_value, self, as_state(x, self.system.nx))

    @property
    def quadratic(self) -> Float[Numeric, "nx nx"]:
        split = self.internal.split
        return super().quadratic if split is None else split.quadratic.matrix

    @property
    def domain(self) -> "PointDomain":
        require_usable(self)
        return PointDomain(self)

    @property
    def template(self) -> NoReturn:  # pyright: ignore[reportIncompatibleVariableOverride]
        raise needs_facets("controller.template")

    @property
    def z(self) -> NoReturn:  # pyright: ignore[reportIncompatibleVariableOverride]
        raise needs_facets("controller.z")

    def domain_volume(self) -> NoReturn:
        raise needs_facets("domain_volume")

    def mean_value(self) -> NoReturn:
        raise needs_facets("mean_value")

    def __repr__(self) -> str:
        points = self.vertices.shape[-2]
        if is_traced(self) or np.ndim(self.ok):
            return f"Controller(points={points}, batched or traced)"
        return (
            f"Controller(nx={self.system.nx}, nu={self.system.nu}, points={points}, "
            f"contraction={float(self.contraction):g}, ok={bool(self.ok)})"
        )


def has_quadratic(controller: Controller) -> bool:
    return isinstance(controller, PointController) and controller.internal.split is not None


def certificate_of(controller: Controller) -> Certificate:
    quadratic, values = controller.internal.split or (None, controller.vertices[:, -1])
    points = Points(controller.vertices[:, :-1], controller.vertex_inputs, values)
    return Certificate(points, controller.internal.successors, quadratic)


def from_rest(controller: Controller) -> Points:
    """The points, measured from the set-point."""
    x, u, values = certificate_of(controller).points
    return Points(x - controller.system.setpoint, u - controller.system.setpoint_input, values)


def with_core(controller: PointController) -> PointController:
    step = np.c_[controller.system.A, controller.system.B]
    core = core_of(from_rest(controller), certificate_of(controller).quadratic, step)
    return replace_internal(controller, core=jax.tree.map(freeze, core))


def with_points(
    controller: PointController, pairs: Float[Array, "p nx+nu"], values: Float[Array, " p"]
) -> PointController:
    """With these (x, u) from the set-point and these interpolated values. Nothing is checked."""
    system = controller.system
    tables = replace(controller.internal, core=None)
    x, u = jnp.split(pairs, [system.nx], axis=1)
    if (split := tables.split) is not None:
        tables = replace(tables, split=split._replace(excess=values))
        values = values + split.quadratic.at(x)
    vertices = jnp.c_[x + system.setpoint, values]
    inputs = u + system.setpoint_input
    return replace(controller, vertices=vertices, vertex_inputs=inputs, internal=tables)


def own_tube(controller: Controller) -> Tube:
    """What the domain adds to the hull of the points."""
    kind = controller.internal.target
    if kind == "listed":
        return no_tube(controller.system)
    tube = tube_of(controller.system, controller.cost)
    if kind == "either":
        return tube._replace(corners=tube.corners * ~controller.internal.is_listed)
    return tube


class PointDomain(ConvexSet):
    """The hull of a controller's points, plus any tube."""

    internal: PointController

    @property
    def dimension(self) -> int:
        return self.internal.system.nx

    def excess(self, x: Float[Numeric, "... n"]) -> Float[Numeric, "..."]:
        if namespace(self, x) is np:
            return on_host(functools.partial(_excess, self.internal), np.asarray(x, float))
        return _excess(self.internal, float_array(x))

    @full_precision
    def support_point(self, direction: Float[Numeric, "... n"]) -> Float[Numeric, "... n"]:
        states = namespace(self, direction).asarray(self.internal.vertices[:, :-1])
        farthest = states[(direction @ states.T).argmax(-1)]
        target = getattr(self.internal.cost, "target", None)
        if target is None:
            return farthest
        return farthest + ~self.internal.internal.is_listed * target.support_point(direction)

    def constraints(self, x: Any) -> list[Any]:
        return weights_giving(self.internal, x).constraints

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("H", "h", "vertices", "volume"):
            raise needs_facets(f"domain.{name}")
        raise AttributeError(name)

    def __repr__(self) -> str:
        return f"ConvexSet(dimension={self.dimension}, points={len(self.internal.vertices)})"


class Weights(NamedTuple):
    """cvxpy weights on the points, and the constraints under which they give a state."""

    weights: Any
    constraints: list[Any]


def weights_giving(controller: Controller, x: Any) -> Weights:
    setpoint = controller.system.setpoint
    states = controller.vertices[:, :-1] - setpoint
    weights = cp.Variable((*x.shape[:-1], len(states)), nonneg=True)
    rest = x - np.broadcast_to(setpoint, x.shape) - weights @ states
    target = getattr(controller.cost, "target", None)
    target = None if controller.internal.is_listed else target
    in_target = [rest == 0] if target is None else target.constraints(rest)
    return Weights(weights, [weights @ np.ones(len(states)) == 1, *in_target])


@full_precision
def point_law(controller: PointController, dtype: Any, tube: Tube | None = None) -> PointLaw:
    system = controller.system
    tables = controller.internal
    tube = tube or own_tube(controller)
    points, _, quadratic = certificate_of(controller)
    states, _, values = unfolded(points) if is_traced(points) else points
    states = states - system.setpoint
    inputs = controller.vertex_inputs - system.setpoint_input
    core = None if tube.generators.size or tube.corners.size else tables.core
    law = PointLaw(
        room=input_room(system, tables.premises.curved, dtype),
        sound=is_sound(controller),
        program=program_of(states, values, tube, tables.frame),
        origin=system.setpoint + tube.centre,
        frame=tables.frame,
        tube=tube,
        values=values,
        quadratic=None if quadratic is None else quadratic.matrix,
        inputs=inputs,
        setpoint_input=system.setpoint_input,
        starts=Starts(tables.successors.corners[0], tables.planes),
        core=core and core_law(core, states, inputs, dtype),
    )
    return cast(law, dtype)


@jax.jit
def _input(controller: PointController, x: Float[Array, " nx"]) -> Float[Array, " nu"]:
    return point_law(controller, x.dtype)(x).input


@jax.jit
def _value(controller: PointController, x: Float[Array, " nx"]) -> Float[Array, ""]:
    law = point_law(controller, x.dtype)
    combination = law.combination(x)
    inside = combination.gauge <= 1 + tolerances.boundary(x.dtype)
    # The square of a far state would overflow, and spoil the derivative.
    value = law.value(combination) + law.quadratic_at(jnp.where(inside, x, law.origin))
    return law.unless_nan(x, jnp.where(inside, value, jnp.inf))


@jax.jit
def _excess(controller: PointController, x: Float[Array, "... nx"]) -> Float[Array, "..."]:
    law = point_law(controller, x.dtype)

    def gauge(state: Array) -> Array:
        slope, offset = wall_at(law, state)
        return law.unless_nan(state, times(slope, state) + offset)

    gauges = jax.lax.map(gauge, x.reshape(-1, x.shape[-1]), batch_size=BATCH)
    return gauges.reshape(x.shape[:-1]) - 1


def _planes(framed: np.ndarray, costs: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    planes = np.tile(np.r_[np.zeros(framed.shape[1]), NO_START], (len(simplices), 1))
    vectors = np.c_[framed, np.ones(len(framed))]
    for part in blocks(len(simplices), vectors.shape[1] ** 2):
        part = part[np.diff(np.sort(simplices[part])).all(1)]
        part = part[np.linalg.slogdet(vectors[simplices[part]]).sign != 0]
        corners = vectors[simplices[part]]
        values = costs[simplices[part], None]
        found = np.linalg.solve(corners, values)
        # A simplex is no start for a search if its plane misses a corner by this share of M's top.
        fits = np.abs(corners @ found - values).max((1, 2)) <= tolerances.INCIDENCE
        planes[part[fits]] = found[fits, :, 0]
    return planes


def make_point_controller(
    stated: Statement,
    contraction: Any,
    certificate: Certificate,
    axes: Combinations,
    is_listed: bool,
    frame: Float[np.ndarray, "nx nx"] | None = None,
) -> PointController:
    """A controller that is not yet verified, from a certificate in the user's coordinates."""
    (x, inputs, values), successors, quadratic = certificate
    states = x - stated.system.setpoint
    frame = whitening(states).T if frame is None else frame
    planes = _planes(states @ frame, values / values.max(), successors.corners[0])
    tube = no_tube(stated.system) if is_listed else tube_of(*stated)
    planes[:, -1] -= tube._replace(centre=0 * tube.centre).support(planes[:, :-1] @ frame.T)
    kind = "listed" if is_listed else "tube"
    premises = premises_of(stated.system)
    split = None if quadratic is None else Split(quadratic, values)
    listed = np.asarray(is_listed)
    tables = PointTables(premises, successors, axes, frame, planes, listed, kind, split)
    return assemble(
        PointController,
        system=stated.system,
        cost=stated.cost,
        contraction=np.asarray(contraction, float),
        vertices=np.c_[x, values if quadratic is None else values + quadratic.at(states)],
        vertex_inputs=inputs,
        ok=np.asarray(True),
        internal=jax.tree.map(freeze, tables),
    )
