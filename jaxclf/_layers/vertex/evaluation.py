"""One call of a vertex layer, from the user's arguments to a controller that has been checked."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base import tolerances
from ..._base.arrays import Numeric, constant, full_precision
from ..._base.record import assemble, replace
from ..._base.tracing import unfolded
from ..._control.controller import premises_of, with_starts
from ..._control.points.controller import PointController, PointTables, Split, with_points
from ..._control.points.verification import points_pass
from ..._design.growth.certification import proven_rate
from ..._design.target_growth import with_invariant_target
from ..._design.traced_map import Valid, Valued, shrunk, valued
from ..._geometry.combinations import Combinations
from ..._problem.costs import Cost, QuadraticCost, fitted_cost, has_target, target_of
from ..._problem.problem import Statement
from ..._problem.system import rest_of
from ..._problem.uncertainty import no_tube, tube_of
from ..arguments import Solved, is_admissible, solved_or_flat, with_present_corners
from .anchor import Anchor, Setting, kept_rate
from .carrying import carried_quadratic, input_changes
from .plant import listing_for, pinned_pairs, point_plant


class Arguments(NamedTuple):
    # The directions and the inputs, side by side.
    pairs: Float[Numeric, "p nx+nu"]
    contraction: Float[Numeric, ""]
    stated: Statement


def lists_target(anchor: Anchor, cost: Cost) -> bool:
    return anchor.setting.listing is not None and target_of(cost) is not None


def keeps_quadratic(anchor: Anchor, cost: Cost) -> bool:
    return anchor.riccati is not None and type(cost) is QuadraticCost


def _controller(setting: Setting, valid: Valid, found: Valued) -> Any:
    system, cost = setting.stated
    corners, weights, slopes = found.simplices
    # The plane of each point's first successor is a start for the law's searches.
    x, values, tube = constant((valid.pairs[:, : system.nx], found.values, tube_of(system, cost)))
    tube = no_tube(system) if setting.listing else tube._replace(centre=0 * tube.centre)
    first = corners[0, :, 0]
    offsets = values[first] - jnp.sum(slopes[0] * x[first], axis=1) - tube.support(slopes[0])
    tables = PointTables(
        premises=premises_of(system),
        successors=Combinations(corners, weights),
        axes=valid.axes,
        frame=valid.frame,
        planes=jnp.c_[jnp.linalg.solve(valid.frame, slopes[0].T).T, offsets] / values.max(),
        is_listed=jnp.asarray(bool(setting.listing)),
        target="listed" if setting.listing else "tube",
        split=setting.quadratic and Split(setting.quadratic, found.values),
    )
    fields = {"system": system, "cost": cost, "contraction": setting.contraction, "ok": np.True_}
    blank = assemble(PointController, vertices=None, vertex_inputs=None, internal=tables, **fields)
    return with_starts(with_points(blank, valid.pairs, found.values), setting.starts)


def _setting(anchor: Anchor, arguments: Arguments) -> tuple[Setting, Bool[Array, ""]]:
    """That of these arguments, and whether they allow a controller."""
    _, contraction, (system, cost) = arguments
    stated = Statement(system, fitted_cost(cost, system.nx, system.nu))
    is_sound = (contraction > 0) & (contraction <= 1) & is_admissible(constant(stated))
    noise = with_present_corners(system.disturbance)
    cost, is_invariant = with_invariant_target(replace(system, disturbance=noise), stated.cost)
    stated = Statement(system, cost)
    listing = None
    if anchor.setting.listing and lists_target(anchor, cost):
        listing, is_whole = listing_for(stated, anchor.setting.listing)
        is_sound &= is_whole
    quadratic = None
    if anchor.riccati and keeps_quadratic(anchor, cost):
        quadratic = carried_quadratic(anchor.riccati, stated)
        is_sound &= jnp.isfinite(quadratic.on_pairs()).all()
    changes = {"contraction": contraction, "listing": listing, "quadratic": quadratic}
    return anchor.setting._replace(stated=stated, **changes), is_sound & is_invariant


@full_precision
def _solve(arguments: Arguments, anchor: Anchor) -> Solved:
    setting, is_sound = _setting(anchor, arguments)
    stated, contraction, clearance, starts, listing, quadratic, _ = setting
    system = stated.system
    plant = point_plant(stated, kept_rate(clearance, contraction), listing)
    anchor = anchor.resized(listing, plant.cases.size)
    pairs = jnp.concatenate([pinned_pairs(stated, listing), arguments.pairs[1:]])
    is_free = jnp.arange(len(pairs)) >= anchor.pinned
    quadratics = anchor.setting.quadratic, quadratic
    pairs += is_free[:, None] * input_changes(anchor.layout, plant, pairs, *quadratics)

    bases = anchor.gauge_bases.swapaxes(0, 1)
    valid = shrunk(plant, pairs, is_free, anchor.layout.frame, bases, starts - system.setpoint)
    # The values are for the points as the controller stores them, with that rounding.
    rest = rest_of(system)
    valid = valid._replace(pairs=unfolded(valid.pairs + rest) - rest)
    plant = plant._replace(rate=proven_rate(clearance, contraction))
    # A cost may have no derivative where it is 0.
    stages = jax.vmap(setting.charges().stage)(valid.pairs[anchor.pinned :])
    stages = jnp.pad(stages, (anchor.pinned, 0))
    paid = stages + anchor.surplus * stages.sum()
    found = valued(plant, valid, paid, is_free, anchor.values, anchor.value_bases.swapaxes(0, 1))

    controller = _controller(setting, valid, found)
    beyond = valid.start_gauges - 1
    if len(starts) and has_target(stated.cost) and not listing:
        beyond = constant(controller).domain.excess(starts)
    is_sound &= (beyond <= tolerances.RECHECK).all() & ((found.values > 0) == is_free).all()
    is_sound &= points_pass(*constant((controller, plant.cases, plant.limits, stages)))
    return Solved(controller, is_sound, valid.bases.swapaxes(0, 1))


class Evaluated(NamedTuple):
    controller: PointController
    gauge_bases: Int[Array, "p cases n"]


@jax.jit
def evaluate(anchor: Anchor, arguments: Arguments) -> Evaluated:
    anchor, arguments = unfolded((anchor, arguments))
    solved: Any = solved_or_flat(_solve, arguments, constant(anchor))
    controller, ok, bases = solved
    vertices = jnp.where(ok, controller.vertices, jnp.nan)
    inputs = jnp.where(ok, controller.vertex_inputs, jnp.nan)
    return Evaluated(replace(controller, vertices=vertices, vertex_inputs=inputs, ok=ok), bases)
