"""The controller in facet form."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._base import tolerances
from ..._base.arrays import Numeric, constant, full_precision, largest, namespace
from ..._base.meshes import on_any_mesh
from ..._base.record import Record, cast, is_traced
from ..._geometry.epigraph import Epigraph, Pieces, affine_pieces, row_norms
from ..._geometry.linear import Halfspaces
from ..._geometry.polytope import Polytope, from_both, from_bounded
from ..._geometry.transforms import polytope_in_units
from ..._problem.terminal import target_of
from ..._templates.solution import Solution
from ..._templates.template import Template
from ..controller import Controller, as_state, is_sound, require_single, require_usable
from ..form import without_overflow
from ..outside import input_room
from ..premises import Premises
from .backstop import Backstop
from .barycentric import BarycentricMaps, take
from .index import Index
from .law import FacetLaw, Located
from .walk import HOLDING_ROUNDINGS, Doubt, Walk, highest_row


class Tables(Record):
    """What the feedback looks up, derived from the vertices."""

    premises: Premises
    # The point inside the domain from which the tables measure the state, and an input there.
    centre: Float[Numeric, " nx"]
    centre_input: Float[Numeric, " nu"]
    barycentric: BarycentricMaps
    # Only the host builds these. A controller made under a JAX transformation scans all simplices.
    index: Index | Walk | None = None
    backstop: Backstop | None = None
    # Whether it comes from a file that was saved under the first, weaker rule of verification.
    first_rule: bool = eqx.field(static=True, default=False)


class FacetController(Controller):
    template: Template
    z: Float[Numeric, " f"]
    internal: Tables

    def __call__(self, x: Float[Any, " nx"]) -> Float[Array, " nu"]:
        require_usable(self)
        return on_any_mesh(_input, self, as_state(x, self.system.nx))

    def value(self, x: Float[Any, " nx"]) -> Float[Array, ""]:
        require_usable(self)
        return on_any_mesh(_value, self, as_state(x, self.system.nx))

    @property
    def domain(self) -> Polytope:
        require_single(self)
        walls = self.template.walls
        H = self.template.F[:walls, :-1]
        h = self.z[:walls]
        if is_traced(H, h):
            return from_both(H, h, self.vertices[:, :-1])
        if not self.ok:
            raise ValueError("controller.ok is False, so it has no domain; check the solve.")
        H, h, centre = (np.asarray(part, float) for part in (H, h, self.internal.centre))
        return polytope_in_units(from_bounded(H, h - H @ centre), 1.0, -centre)

    def domain_volume(self) -> Float[Numeric, ""]:
        require_single(self)
        return self.template.internal.volumes(self.vertices).sum()

    @full_precision
    def mean_value(self) -> Float[Numeric, ""]:
        require_single(self)
        configuration = self.template.internal
        volumes = configuration.volumes(self.vertices)
        values = namespace(self).asarray(self.vertices)[configuration.simplices, -1]
        return volumes @ values.mean(1) / volumes.sum()

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.ok):
            return f"Controller({self.template!r}, batched or traced)"
        return (
            f"Controller(nx={self.system.nx}, nu={self.system.nu}, facets={len(self.z)}, "
            f"contraction={float(self.contraction):g}, ok={bool(self.ok)})"
        )


def wall_normals(controller: FacetController) -> Float[Numeric, "walls nx"]:
    """The domain is normals (x - centre) <= 1."""
    walls = controller.template.walls
    H = controller.template.F[:walls, :-1]
    return H / (controller.z[:walls] - (H * controller.internal.centre).sum(1))[:, None]


def epigraph_of(controller: Controller) -> Epigraph:
    """With normalised rows."""
    template = controller.template
    norms = row_norms(template.F, template.walls)
    F = template.F / norms[:, None]
    incidence = template.internal.incidence
    return Epigraph(F, controller.z / norms, template.walls, controller.vertices, incidence)


def pieces_of(controller: FacetController, rows: Any) -> Pieces:
    """For these rows of F, of which none is a wall."""
    return affine_pieces(controller.template.F[rows], controller.z[rows], walls=0)


def solution_of(controller: Controller) -> Solution:
    return Solution(controller.z, controller.vertices, controller.vertex_inputs)


def facet_law(controller: FacetController, dtype: Any) -> FacetLaw:
    tables = controller.internal
    simplices = controller.template.internal.simplices
    law = FacetLaw(
        room=input_room(controller.system, tables.premises.curved, dtype),
        sound=is_sound(controller),
        centre=tables.centre,
        centre_input=tables.centre_input,
        normals=wall_normals(controller).T,
        corner_inputs=jnp.asarray(controller.vertex_inputs)[simplices].T,
        barycentric=tables.barycentric,
        index=tables.index,
        backstop=tables.backstop,
    )
    return cast(law, dtype)


@jax.jit
def _input(controller: FacetController, x: Float[Array, " nx"]) -> Float[Array, " nu"]:
    return facet_law(controller, x.dtype)(x).input


def _highest_piece(controller: FacetController, rows: Any, x: Float[Array, " nx"]) -> Array:
    slopes, offsets = pieces_of(controller, rows)
    # About the set-point, where M is small, its terms do not cancel.
    setpoint = controller.system.setpoint
    offsets += jnp.sum(slopes * setpoint, axis=1)
    slopes, offsets, setpoint = cast((slopes, offsets, setpoint), x.dtype)
    return largest(jnp.sum(slopes * (x - setpoint), axis=1) + offsets)


def _row_at(controller: FacetController, law: FacetLaw, found: Located) -> Int[Array, ""]:
    """A state on the boundary may lie in no simplex, and the nearest be below a steep one."""
    template = controller.template
    dtype = found.gauge.dtype
    depth = law.barycentric.score(found.state, found.simplex)
    is_loose = depth < -HOLDING_ROUNDINGS * float(jnp.finfo(dtype).eps)
    doubt = Doubt(
        state=jnp.stack(found.state),
        row=take(template.internal.regions, found.simplex).astype(jnp.int32),
        is_wanted=is_loose & (found.gauge <= 1 + tolerances.boundary(dtype)),
    )
    return highest_row(template.walls, cast(Halfspaces(template.F, controller.z), dtype), doubt)


@jax.jit
def _value(controller: FacetController, x: Float[Array, " nx"]) -> Float[Array, ""]:
    law = facet_law(controller, x.dtype)
    cells = controller.template.internal
    if law.index is None:
        gauge = jnp.sum(law.normals.T * (x - law.centre), axis=1).max()
        value = _highest_piece(controller, slice(controller.template.walls, None), x)
    else:
        gauge, _, simplex = found = law.located(without_overflow(x))
        value = _highest_piece(controller, _row_at(controller, law, found)[None], x)
        # Over a sliver the piece is so steep that rounding could take it below all its corners.
        floor = take(controller.vertices[:, -1], take(cells.simplices, simplex)).min()
        value += constant(jnp.maximum(floor.astype(x.dtype) - value, 0))
    inside = jnp.isfinite(x).all() & (gauge <= 1 + tolerances.boundary(x.dtype))
    return law.unless_nan(x, jnp.where(inside, value, jnp.inf))


def successor_bounds(controller: Controller, rate: Numeric) -> Float[Numeric, " f"]:
    """The normalised z, with the walls contracted towards the set-point or the target."""
    epigraph = epigraph_of(controller)
    H, h = epigraph.domain
    inner = H @ controller.system.setpoint
    if (target := target_of(controller.cost)) is not None:
        inner = inner + (H @ target.vertices.T).max(1)
    walls = rate * h + (1 - rate) * inner
    return namespace(controller).concatenate([walls, epigraph.z[epigraph.walls :]])
