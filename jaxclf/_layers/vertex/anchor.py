"""What a vertex layer remembers of its own plant, so that a call nearby is quick and close."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._base import tolerances
from ..._base.arrays import Numeric, namespace, repeating
from ..._base.record import to_host
from ..._control.certificate import Points, Quadratic
from ..._control.controller import Controller, starts_of
from ..._control.points.controller import PointController, certificate_of
from ..._design.growth.certification import proven_rate
from ..._design.growth.locator import UNKNOWN, Locator
from ..._design.growth.movable_points import Gauge, MovablePoints, PointMap, movable, room_for
from ..._design.growth.settings import THINNING
from ..._design.growth.vertex_form import points_problem
from ..._design.optimal.planner import planner_for
from ..._design.quadratic import in_outer_units
from ..._design.valid_points import Charges
from ..._geometry.hull import whitening
from ..._problem.costs import has_target, target_of
from ..._problem.problem import Statement
from ..._problem.uncertainty import corners_of, has_few_corners, tube_cost, tube_of
from .carrying import Layout, Riccati, riccati_of
from .plant import Listing, nearest_rows, pinned_pairs, point_plant

# The points keep this share of the clearance. That is less than a design's keep, which therefore
# need not shrink, and more than the certificate claims.
_KEPT = 0.92

_point_plant = eqx.filter_jit(point_plant)


def kept_rate(clearance: Numeric, contraction: Numeric) -> Numeric:
    return contraction * (1 - _KEPT * clearance)


class Setting(NamedTuple):
    """A statement whose target is invariant, with all that the points need of it."""

    stated: Statement
    contraction: Float[Numeric, ""]
    clearance: Float[Numeric, ""]
    starts: Float[Numeric, "k nx"]
    listing: Listing | None
    # M's, if it has one.
    quadratic: Quadratic | None
    # LQR's, for weights like the cost's. It gives the sizes of costs and of steps.
    guide: Quadratic

    def charges(self) -> Charges:
        cost = self.stated.cost if self.listing else tube_cost(self.stated.cost)
        on_target = np.asarray(1.0 * bool(self.listing))
        return Charges(cost, self.quadratic, self.guide.matrix, on_target)

    def point_map(self, count: int) -> PointMap:
        rate = np.asarray(kept_rate(self.clearance, self.contraction))
        plant = to_host(_point_plant(self.stated, rate, self.listing))
        return PointMap(plant, 1, room_for(count, step=2), self.charges(), float(self.clearance))


class Anchor(NamedTuple):
    """Its points are the set-point, then any listed target's vertices, and then the free ones."""

    setting: Setting
    layout: Layout
    riccati: Riccati | None
    values: Float[Numeric, " p"]
    # What each value pays beyond its stage cost and its successors', over all the stage costs.
    # With it the layer's values are the design's own, and no two simplices tie.
    surplus: Float[Numeric, " p"]
    # The simplices from which the searches for each successor's gauge and value begin.
    gauge_bases: Int[Numeric, "p cases n"]
    value_bases: Int[Numeric, "p cases n"]

    @property
    def pinned(self) -> int:
        """The number of points that are not free."""
        return 1 + (len(self.setting.listing.order) if self.setting.listing else 0)

    @property
    def own_rows(self) -> Float[Numeric, "p nx+nu"]:
        """The pairs of the set-point and of the free points, which a user may move."""
        return np.delete(self.layout.pairs, np.s_[1 : self.pinned], axis=0)

    def points(self) -> MovablePoints:
        count = len(self.values)
        is_free = np.arange(count) >= self.pinned
        bases = self.gauge_bases, self.value_bases
        return MovablePoints(self.layout.pairs, self.values, is_free, np.ones(count), *bases)

    def resized(self, listing: Listing | None, cases: int) -> "Anchor":
        """With a row for each vertex of this listing's target, and bases for so many cases."""
        count, own_cases, _ = self.gauge_bases.shape
        other = self._replace(setting=self.setting._replace(listing=listing))
        if (other.pinned, cases) == (self.pinned, own_cases):
            return other
        xp = namespace(self)
        rows = np.r_[np.zeros(other.pinned, int), self.pinned : count]
        places = xp.asarray(np.r_[0, [UNKNOWN] * (self.pinned - 1), other.pinned : len(rows)], "i4")
        gauge_bases, value_bases = (
            xp.where(bases < 0, UNKNOWN, places[bases])[rows][:, repeating(own_cases, cases)]
            for bases in (self.gauge_bases, self.value_bases)
        )
        plant, pairs, frame, in_core = self.layout
        layout = Layout(plant, pairs[rows], frame, in_core[rows])
        of_points = self.values[rows], self.surplus[rows], gauge_bases, value_bases
        return Anchor(other.setting, layout, self.riccati, *of_points)


def guide_of(stated: Statement, contraction: Numeric, is_listed: bool) -> Quadratic:
    problem = points_problem(stated, is_listed)
    planner = planner_for(problem, float(contraction))
    regulator = planner.regulator
    guide = Quadratic(planner.shortest.tail_cost, regulator.gain, regulator.curvature)
    return in_outer_units(guide, problem.units)


def listing_of(stated: Statement, order: Int[np.ndarray, " t"]) -> Listing:
    """The order is kept if it is one of this target's vertices."""
    own = np.arange(len(tube_of(*stated).corners))
    return Listing(corners_of(stated.system), order if np.array_equal(np.sort(order), own) else own)


def layout_of(points: MovablePoints, point_map: PointMap) -> Layout:
    """The points are as they were before they shrank, so that they can come back."""
    frame = whitening(points.pairs[:, : point_map.nx]).T
    in_core = point_map.in_core(points, THINNING.core)
    return Layout(point_map.plant, points.pairs / points.floors[:, None], frame, in_core)


def anchored(
    setting: Setting, points: MovablePoints, point_map: PointMap, surplus: np.ndarray | None = None
) -> Anchor:
    """At priced points. By default their surplus is random, and as small as a design's."""
    if surplus is None:
        shares = setting.clearance * np.random.default_rng(0).random(len(points.values))
        surplus = shares * points.values
    anchor = Anchor(
        setting=setting,
        layout=layout_of(points, point_map),
        riccati=setting.quadratic and riccati_of(setting.quadratic, setting.stated),
        values=points.values,
        surplus=surplus / point_map.stages(points).costs.sum(),
        gauge_bases=points.gauge_bases.astype(np.int32),
        value_bases=points.value_bases.astype(np.int32),
    )
    return to_host(anchor)


def _own_points(controller: Controller, stated: Statement) -> tuple[Points, Listing | None]:
    """From the set-point, in the order of an anchor. A target of facets is listed if it can be."""
    system = controller.system
    x = controller.vertices[:, :-1] - system.setpoint
    pairs = np.c_[x, controller.vertex_inputs - system.setpoint_input]
    if isinstance(controller, PointController):
        values = certificate_of(controller).points.values
        is_listed = controller.internal.is_listed
    else:
        values = controller.vertices[:, -1]
        values = np.where(values > tolerances.ZERO_LEVEL * values.max(), values, 0.0)
        is_listed = has_target(stated.cost) and has_few_corners(system)
    listing = None
    if is_listed and (target := target_of(stated.cost)) is not None:
        sizes = np.abs(x).max(0)
        order = nearest_rows(x[values == 0][1:] / sizes, target.vertices / sizes)
        listing = listing_of(stated, order)
    pinned = pinned_pairs(stated, listing)
    x, u = np.split(np.r_[pinned, pairs[values > 0]], [system.nx], axis=1)
    return Points(x, u, np.pad(values[values > 0], (len(pinned), 0))), listing


def anchor_of(controller: Controller) -> Anchor:
    """One at which the layer gives back this controller, if that is in vertex form."""
    stated = Statement(controller.system, controller.cost)
    (x, u, values), listing = _own_points(controller, stated)
    quadratic = certificate_of(controller).quadratic if controller.quadratic.any() else None
    guide = guide_of(stated, controller.contraction, listing is not None)
    cases = to_host(_point_plant(stated, controller.contraction, listing)).cases
    points = movable(Points(x, u, values), values > 0, cases.size)
    shape = points.gauge_bases.shape
    later = cases.successors(x, u).swapaxes(0, 1).reshape(-1, x.shape[1])
    gauges = Gauge(x, 1).search(later, points.gauge_bases.reshape(len(later), -1))

    # A slow plant, or a start near the edge of the feasible states, has less than usual.
    clearance = (1 - np.nanmax(gauges.simplices.weights.sum(1)) / controller.contraction) / _KEPT
    if not tolerances.LEAST_CLEARANCE / 2 < clearance < tolerances.CLEARANCE:
        clearance = tolerances.CLEARANCE
    rates = controller.contraction, np.asarray(clearance)
    setting = Setting(stated, *rates, starts_of(controller), listing, quadratic, guide)
    point_map = setting.point_map(len(x))

    rate = proven_rate(clearance, controller.contraction)
    where = Locator(x, values, jitter=0.0).search(later / rate, grouped=True)
    worst = rate * where.combinations.of(values).reshape(shape[:2]).max(1)
    surplus = (values - point_map.stages(points).costs[: len(x)] - worst).clip(0)
    points = points._replace(
        gauge_bases=gauges.bases.reshape(shape), value_bases=where.bases.reshape(shape)
    )
    return anchored(setting, points, point_map, surplus)
