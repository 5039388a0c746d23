"""The controller in facet form, and how its tables are built and padded."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse import csr_array

from ..._base import tolerances
from ..._base.arrays import Numeric, constant, full_precision, largest, namespace
from ..._base.record import Record, assemble, cast, freeze, is_traced, replace, replace_internal
from ..._base.tracing import on_any_mesh
from ..._geometry.epigraph import Epigraph, Pieces, affine_pieces, row_norms
from ..._geometry.halfspaces import Halfspaces
from ..._geometry.polytope import Polytope, from_both, from_bounded
from ..._geometry.transforms import polytope_in_units
from ..._problem.costs import target_of
from ..._problem.problem import Statement
from ..._templates.padding import Resized, padded, sizes_of, trimmed
from ..._templates.template import Sizes, Solution, Template
from ..controller import (
    Controller,
    Premises,
    as_state,
    is_sound,
    premises_of,
    require_single,
    require_usable,
)
from ..form import without_overflow
from ..outside import input_room
from .barycentric import BarycentricMaps, take
from .index import Index, build_index
from .law import (
    UNROLLED,
    Backstop,
    FacetLaw,
    SimplexLocation,
    find_backstop,
    idle_backstop,
    walls_through,
)
from .walk import HOLDING_ROUNDINGS, PieceQuery, Walk, build_walk, highest_row

# With more states, so many simplices meet at a vertex that a cell's list is never short.
LISTED_STATES = 2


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


def _row_at(controller: FacetController, law: FacetLaw, found: SimplexLocation) -> Int[Array, ""]:
    """A state on the boundary may lie in no simplex, and the nearest be below a steep one."""
    template = controller.template
    dtype = found.gauge.dtype
    depth = law.barycentric.score(found.state, found.simplex)
    is_loose = depth < -HOLDING_ROUNDINGS * float(jnp.finfo(dtype).eps)
    query = PieceQuery(
        state=jnp.stack(found.state),
        row=take(template.internal.regions, found.simplex).astype(jnp.int32),
        is_wanted=is_loose & (found.gauge <= 1 + tolerances.boundary(dtype)),
    )
    return highest_row(template.walls, cast(Halfspaces(template.F, controller.z), dtype), query)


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
    stated: Statement, template: Template, contraction: Any, solution: Solution, ok: Any = True
) -> FacetController:
    """A controller that is not yet verified or indexed."""
    xp = namespace(solution)
    x = solution.vertices[:, :-1]
    walls = template.walls
    system = stated.system
    centre = inner_point(x, template.F[:walls, :-1], solution.z[:walls], system.setpoint)
    at_rest = (centre == system.setpoint).all()
    centre_input = xp.where(at_rest, system.setpoint_input, solution.inputs.mean(0))
    barycentric = BarycentricMaps(x, template.internal.simplices, centre)
    return assemble(
        FacetController,
        system=system,
        cost=stated.cost,
        template=template,
        z=solution.z,
        contraction=xp.asarray(contraction, float),
        vertices=solution.vertices,
        vertex_inputs=solution.inputs,
        ok=xp.asarray(ok),
        internal=Tables(premises_of(system), freeze(centre), freeze(centre_input), barycentric),
    )


def _about_centre(controller: FacetController) -> tuple[Numeric, Numeric, BarycentricMaps]:
    """The points, their simplices and the maps of those."""
    tables = controller.internal
    origins = tables.barycentric.origins - tables.centre[:, None]
    points = controller.vertices[:, :-1] - tables.centre
    simplices = controller.template.internal.simplices
    return points, simplices, replace(tables.barycentric, origins=origins)


def index_of(controller: FacetController, **size: int) -> Index:
    return build_index(*_about_centre(controller), wall_normals(controller), **size)


def walk_of(controller: FacetController, **size: int) -> Walk:
    template = controller.template
    pairs = template.internal.incidence
    shape = len(controller.vertices), len(template.F)
    incidence = csr_array((np.ones(len(pairs)), pairs.T), shape)
    return build_walk(*_about_centre(controller), incidence[:, : template.walls], **size)


def _quickest_index(controller: FacetController) -> Index | Walk:
    if controller.system.nx <= LISTED_STATES:
        index = index_of(controller)
        if max(len(index.simplices), len(index.walls)) <= UNROLLED:
            return index
    return walk_of(controller)


def backstop_of(controller: FacetController) -> Backstop | None:
    epigraph = epigraph_of(controller)
    return find_backstop(controller.system, *epigraph.domain, epigraph.states)


def with_index(controller: FacetController) -> FacetController:
    """The controller with the tables that only the host can build."""
    backstop = backstop_of(controller)
    return replace_internal(controller, index=_quickest_index(controller), backstop=backstop)


def _resized(controller: FacetController, resized: Resized) -> FacetController:
    """On its template with more or less padding. The simplices that are added count as flat."""
    template, rows = resized
    z, vertices, inputs = rows.of(solution_of(controller))
    count = len(controller.internal.barycentric.sensitivity)
    places = np.arange(len(template.internal.simplices))
    maps = controller.internal.barycentric.at(places % count)
    maps = replace(maps, sensitivity=np.where(places < count, maps.sensitivity, np.inf))
    controller = replace_internal(controller, barycentric=maps)
    return replace(controller, template=template, z=z, vertices=vertices, vertex_inputs=inputs)


def trimmed_controller(controller: FacetController) -> FacetController:
    if controller.template.internal.unpadded is None:
        return controller
    found = _resized(controller, trimmed(controller.template))
    return found if found.internal.index is None else with_index(found)


def _same_grids(controllers: list[FacetController]) -> list[FacetController]:
    """The controllers with tables of one kind: the coarsest index, and a backstop if any has."""
    controllers = [each if each.internal.index else with_index(each) for each in controllers]
    indices = [each.internal.index for each in controllers if each.internal.index]
    walks = [index for index in indices if isinstance(index, Walk)]
    cells = 2 * controllers[0].system.nx * min(math.prod(each.shape) for each in walks or indices)
    if walks:
        indices = [walk_of(each, min_cells=cells, max_cells=cells) for each in controllers]
    else:
        indices = [index_of(each, max_cells=cells) for each in controllers]
    held = any(each.internal.backstop for each in controllers)
    first_rule = any(each.internal.first_rule for each in controllers)
    found = []
    for each, index in zip(controllers, indices, strict=True):
        backstop = (each.internal.backstop or idle_backstop(each.system)) if held else None
        found.append(replace_internal(each, index=index, backstop=backstop, first_rule=first_rule))
    return found


def of_one_size(first: FacetController, others: list[Any]) -> list[FacetController]:
    """The lists of the index and the backstop are left to be filled by repeats."""
    found = _same_grids([first, *others])
    sizes = Sizes(*np.max([sizes_of(each.template) for each in found], axis=0).tolist())
    return [_resized(each, padded(each.template, sizes, first.system.nu)) for each in found]
