"""What a statement asks of a vertex layer's points. Any part of it may be traced."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base import tolerances
from ..._base.arrays import Numeric, constant, namespace
from ..._base.record import cast
from ..._design.valid_points import PointPlant
from ..._problem.problem import Statement
from ..._problem.system import rest_of
from ..._problem.uncertainty import (
    corners_of,
    listed_uncertainty,
    room_at,
    tube_of,
    tube_uncertainty,
)
from ..arguments import with_present_corners


class Listing(NamedTuple):
    """Under a listed target: the disturbance's corners, and the order of the target's."""

    corners: Float[Numeric, "corners nx"]
    order: Int[Numeric, " t"]


def nearest_rows(rows: Float[Numeric, "k n"], among: Float[Numeric, "m n"]) -> Int[Numeric, " k"]:
    """For each row, the place of the nearest of the others."""
    return constant(abs(rows[:, None] - among).sum(2)).argmin(1)


def _unit_corners(corners: Float[Numeric, "k nx"]) -> Float[Array, "k nx"]:
    sizes = constant(jnp.abs(corners).max(0))
    return corners / (sizes + tolerances.NUDGE * sizes.max() + tolerances.TINY)


def listing_for(stated: Statement, own: Listing) -> tuple[Listing, Bool[Numeric, ""]]:
    """One like the layer's own, and whether it has every corner of the disturbance."""
    noise: Any = stated.system.disturbance
    count = len(tube_of(*stated).corners)
    order = own.order if len(own.order) == count else np.arange(count)
    if noise is None:
        return Listing(corners_of(stated.system), order), np.True_
    present: Any = with_present_corners(noise)
    # Traced inequalities give each corner many times. Those are cut to one for each that is known.
    known = own.corners if noise.internal.vertices is None else noise.internal.vertices
    every = _unit_corners(present.vertices)
    places = nearest_rows(_unit_corners(known), every)
    gaps = jnp.abs(every[:, None] - every[places]).max(2).min(1)
    return Listing(present.vertices[places], order), (gaps <= tolerances.JOGGLED).all()


def pinned_pairs(stated: Statement, listing: Listing | None) -> Float[Numeric, "t nx+nu"]:
    """The set-point, and any listed target's vertices with the gain's inputs."""
    tube = tube_of(*stated)
    xp = namespace(tube, listing)
    x = xp.asarray(tube.corners)[listing.order] if listing else tube.corners[:0]
    return xp.pad(xp.concatenate([x, x @ tube.gain.T], axis=1), ((1, 0), (0, 0)))


def point_plant(stated: Statement, rate: Numeric, listing: Listing | None) -> PointPlant:
    """With a listing, each corner goes with every model. Otherwise any target is a tube."""
    system, cost = stated
    cases, tube = tube_uncertainty(system, cost)
    if listing:
        cases, tube = listed_uncertainty(system, listing.corners)
    rows, bounds = room_at(system, tube, rest_of(system))
    rows = rows / jnp.where(bounds > 0, bounds, jnp.nan)[:, None]
    # A row that nothing meets keeps the array from being empty.
    return cast(PointPlant(cases, jnp.pad(rows, ((0, 1), (0, 0))), jnp.asarray(rate)), float)
