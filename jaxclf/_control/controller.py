"""The control Lyapunov function and its explicit feedback."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arguments import require_type
from .._base.arrays import Numeric, float_array, largest, namespace
from .._base.record import Record, assemble, cast, is_traced, replace, to_host
from .._geometry import tolerances
from .._geometry.epigraph import Epigraph, affine_pieces
from .._geometry.polytope import Polytope, from_both, from_bounded
from .._geometry.transforms import polytope_in_units
from .._geometry.triangulation import signed_volumes
from .._invariance.invariant import shrunk_bounds
from .._problem.costs import Cost, resting_set
from .._problem.system import System
from .._templates.template import Template, epigraph_of
from .backstop import Backstop, find_backstop, walls_through
from .index import Index, build_index
from .interpolation import Charts
from .law import Law


class Controller(Record):
    """A piecewise-affine control Lyapunov function M and the explicit feedback that it proves.

    `design`, `synthesize`, `SynthesisLayer` and `load` make one. It is a pytree, and its methods
    run under `jit`, `vmap` and `grad`, in float32 if the state is.

    Attributes:
        system, cost: the problem.
        template, z: the epigraph of M is {(x, y) : template.F (x, y) <= z}.
        contraction: λ.
        vertices: the epigraph's vertices (x, M(x)), one a row.
        vertex_inputs: the input at each.
        ok: False if a `SynthesisLayer` found no solution. The numbers are then NaN.
    """

    system: System
    cost: Cost
    template: Template
    z: Float[Numeric, " f"]
    contraction: Float[Numeric, ""]
    vertices: Float[Numeric, "v n"]
    vertex_inputs: Float[Numeric, "v nu"]
    ok: Bool[Numeric, ""]
    # The point inside the domain from which the tables measure the state.
    _centre: Float[Numeric, " nx"]
    _charts: Charts
    # None for a controller made under a JAX transformation, which scans all simplices.
    _index: Index | None
    _backstop: Backstop | None

    def __call__(self, x: Float[Any, " nx"]) -> Float[Array, " nu"]:
        """The input at one state. Outside the domain it is still inside the input set."""
        return _input(self, as_state(x, self.system.nx))

    def value(self, x: Float[Any, " nx"]) -> Float[Array, ""]:
        """M(x), which bounds the cost to go in every scenario; `inf` outside the domain."""
        return _value(self, as_state(x, self.system.nx))

    @property
    def domain(self) -> Polytope:
        """The set of states from which the guarantees hold."""
        walls = self.template.walls
        H = self.template.F[:walls, :-1]
        h = self.z[:walls]
        if is_traced(H, h):
            return from_both(H, h, self.vertices[:, :-1])
        if not self.ok:
            raise ValueError("controller.ok is False, so it has no domain; check the solve.")
        H, h, centre = (np.asarray(part, float) for part in (H, h, self._centre))
        return polytope_in_units(from_bounded(H, h - H @ centre), 1.0, -centre)

    def domain_volume(self) -> Float[Numeric, ""]:
        """The volume of the domain, differentiably."""
        return self._volumes().sum()

    def mean_value(self) -> Float[Numeric, ""]:
        """The mean of M over the domain, exactly and differentiably."""
        volumes = self._volumes()
        return volumes @ self._corners()[..., -1].mean(1) / volumes.sum()

    def _corners(self) -> Float[Numeric, "s n n"]:
        return namespace(self).asarray(self.vertices)[self.template._simplices]

    def _volumes(self) -> Float[Numeric, " s"]:
        volumes = signed_volumes(self._corners()[..., :-1])
        return volumes * namespace(volumes).sign(volumes)

    def _normals(self) -> Float[Numeric, "walls nx"]:
        """The domain is normals (x - centre) <= 1."""
        walls = self.template.walls
        H = self.template.F[:walls, :-1]
        return H / (self.z[:walls] - (H * self._centre).sum(1))[:, None]

    def _epigraph(self) -> Epigraph:
        return epigraph_of(self.template, self.z, self.vertices)

    def _law(self, dtype: Any) -> Law:
        corner_inputs = jnp.asarray(self.vertex_inputs)[self.template._simplices].T
        law = Law(
            self._centre,
            self._normals().T,
            corner_inputs,
            self._charts,
            self._index,
            self._backstop,
        )
        return cast(law, dtype)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.ok):
            return f"Controller({self.template!r}, batched or traced)"
        return (
            f"Controller(nx={self.system.nx}, nu={self.system.nu}, facets={len(self.z)}, "
            f"contraction={float(self.contraction):g}, ok={bool(self.ok)})"
        )


def as_state(x: Any, nx: int) -> Float[Array, " nx"]:
    state = float_array(x)
    if state.size != nx or state.shape not in ((), (nx,), (nx, 1), (1, nx)):
        raise ValueError(f"x must have shape ({nx},), got {state.shape}; use jax.vmap for a batch.")
    return state.reshape(nx)


@jax.jit
def _input(controller: Controller, x: Float[Array, " nx"]) -> Float[Array, " nu"]:
    return controller._law(x.dtype)(x)[0]


@jax.jit
def _value(controller: Controller, x: Float[Array, " nx"]) -> Float[Array, ""]:
    template = controller.template
    slopes, offsets = affine_pieces(template.F, controller.z, template.walls)
    # About the set-point, where M is small, its terms do not cancel.
    setpoint = controller.system.setpoint
    slopes, offsets = cast((slopes, offsets + jnp.sum(slopes * setpoint, axis=1)), x.dtype)
    normals, centre, setpoint = cast((controller._normals(), controller._centre, setpoint), x.dtype)
    gauges = jnp.sum(normals * (x - centre), axis=1)
    outside = (gauges > 1 + tolerances.boundary(x.dtype)).any() & ~jnp.isnan(x).any()
    return jnp.where(outside, jnp.inf, largest(jnp.sum(slopes * (x - setpoint), axis=1) + offsets))


def inner_point(
    x: Float[Numeric, "v nx"],
    H: Float[Numeric, "walls nx"],
    h: Float[Numeric, " walls"],
    setpoint: Numeric,
) -> Float[Numeric, " nx"]:
    """The set-point, or the mean of the vertices x if it is on a wall of their domain H x <= h."""
    xp = namespace(x, H, h)
    mean = x.mean(0)
    return xp.where(walls_through(setpoint, H, h, mean).any(), mean, setpoint)


def make_controller(
    system: System,
    cost: Cost,
    template: Template,
    contraction: Any,
    solution: tuple[Numeric, Numeric, Numeric],
    ok: Any = True,
) -> Controller:
    """A controller, not yet verified or indexed, from (z, vertices, vertex inputs)."""
    z, vertices, inputs = solution
    xp = namespace(solution)
    walls = template.walls
    centre = inner_point(vertices[:, :-1], template.F[:walls, :-1], z[:walls], system.setpoint)
    return assemble(
        Controller,
        system=system,
        cost=cost,
        template=template,
        z=z,
        contraction=xp.asarray(contraction, float),
        vertices=vertices,
        vertex_inputs=inputs,
        ok=xp.asarray(ok),
        _centre=centre,
        _charts=Charts(vertices[:, :-1] - centre, template._simplices),
        _index=None,
        _backstop=None,
    )


def successor_bounds(controller: Controller) -> Float[np.ndarray, " f"]:
    """The normalised z, with the walls contracted by λ."""
    F, z, walls = controller._epigraph()[:3]
    core = resting_set(controller.system, controller.cost)[0] + controller.system.setpoint
    return np.r_[shrunk_bounds(F[:walls, :-1], z[:walls], controller.contraction, core), z[walls:]]


def index_of(controller: Controller, **size: int) -> Index:
    points = controller.vertices[:, :-1] - controller._centre
    simplices = controller.template._simplices
    return build_index(points, simplices, controller._charts, controller._normals(), **size)


def backstop_of(controller: Controller) -> Backstop | None:
    walls = controller.template.walls
    H = controller.template.F[:walls, :-1]
    h = controller.z[:walls]
    return find_backstop(controller.system, H, h, controller.vertices[:, :-1])


def indexed(controller: Controller) -> Controller:
    """The controller with the tables that only the host can build."""
    return replace(controller, _index=index_of(controller), _backstop=backstop_of(controller))


def host_controller(controller: Controller) -> Controller:
    """One concrete controller, with float64 NumPy leaves."""
    require_type(controller, "controller", Controller, "design or load returns one")
    if is_traced(controller):
        raise ValueError("controller is traced, but this runs on the host; call it outside jit.")
    if np.ndim(controller.ok):
        raise ValueError("controller is a batch; pick one by jax.tree.map(lambda a: a[k], batch).")
    return to_host(controller)
