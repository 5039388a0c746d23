"""The paper's Theorems 1 and 2 in vertex form: the certificate is multiplied out, with no solver.

With a tube, a state is a convex combination of the points plus a state of the target. The gain
keeps the second part there, so the conditions are on the points, with the limits that it leaves.
A listed target's vertices are points, and every point has a successor for each corner too.

A quadratic in M must fall by the stage cost, less that of the departure from its gain. That is one
condition on eigenvalues for each model, and the points then pay for the departure alone.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

from ..._base import tolerances
from ..._base.arrays import Numeric, are_finite
from ..._geometry.combinations import Combinations
from ..._geometry.polytope import Polytope, is_unlisted
from ..._invariance.target_cost import TargetCost
from ..._problem.costs import QuadraticCost, cost_values, has_target, joint_weight, target_of
from ..._problem.successors import distinct_models, is_additive, setpoint_drifts, step_rounding
from ..._problem.system import Models, System, models_of
from ..._problem.uncertainty import Tube, escape_from_tube, tube_cost, tube_of
from ..._problem.units import centred_system
from ..certificate import Quadratic
from ..controller import has_sound_statement, starts_of
from ..outside import input_bounds
from ..report import NOT_IN_FLOAT32, Report, limit_breaches, report_of
from .controller import (
    PointController,
    PointDomain,
    axis_slopes,
    certificate_of,
    from_rest,
    own_tube,
)
from .core import is_sound_core

# The frame must give the points a size within this factor of 1, and the states on the axes may be
# off them by its inverse.
_ABOUT = 2.0
# Wolfe's method gets so many steps for each state. It needs about ten.
_STEPS_A_STATE = 100


class Slopes(NamedTuple):
    """Bounds on what an error along each axis adds to a state's gauge, and to M."""

    gauge: Float[np.ndarray, " nx"]
    value: Float[np.ndarray, " nx"]


def _is_well_formed(controller: PointController) -> bool:
    system = controller.system
    vertices = controller.vertices
    successors = controller.internal.successors
    axes = controller.internal.axes
    values = certificate_of(controller).points.values
    count = len(vertices)
    is_listed = controller.internal.is_listed
    noise = system.disturbance
    has_corners = noise is None or (isinstance(noise, Polytope) and not is_unlisted(noise))
    return bool(
        has_sound_statement(controller)
        and are_finite(controller.internal)
        and successors.corners.shape[1] == count
        # A file tells a listed target by its second value.
        and is_listed == (vertices[1, -1] == 0)
        and controller.internal.target in ("either", "listed" if is_listed else "tube")
        and (not is_listed or (target_of(controller.cost) is not None and has_corners))
        and successors.are_on(count)
        and axes.are_on(count)
        and (not has_target(controller.cost) or isinstance(controller.cost, TargetCost))
        and values.shape == (count,)
        and values.max() > 0
    )


def _quadratic_breach(controller: PointController, quadratic: Quadratic, cases: Models) -> float:
    """The most by which its inequality fails in a step, as a share of M at the step's start."""
    cost = controller.cost
    both = quadratic.on_both()
    if type(cost) is not QuadraticCost or is_additive(controller.system):
        return np.inf
    if not (np.array_equal(both, both.T) and (np.diag(both) > 0).all()):
        return np.inf
    # Units can set the entries many decades apart.
    scale = np.outer(np.diag(both), np.diag(both)) ** -0.5
    spectrum, basis = np.linalg.eigh(both * scale)
    if not spectrum[0] > tolerances.SINGULAR:
        return np.inf
    inverse_root = basis / np.sqrt(spectrum)
    spare = quadratic.spare_falls(cases.steps, joint_weight(cost)) * scale
    return -np.linalg.eigvalsh(inverse_root.T @ spare @ inverse_root).min()


def _cases(centred: System, is_listed: bool) -> Models:
    """Stated here again, so that no fault in a builder's `Uncertainty` can hide itself."""
    if not is_listed:
        return distinct_models(centred)
    noise: Any = centred.disturbance
    corners = np.zeros((1, centred.nx)) if noise is None else noise.vertices
    A, B, w = (np.repeat(part, len(corners), axis=0) for part in models_of(centred))
    return Models(A, B, w + np.resize(corners, w.shape)).distinct()


def _in_order(
    successors: Combinations, moved: Float[np.ndarray, "cases p nx"], x: np.ndarray, slopes: Slopes
) -> Combinations:
    """For each case, the stored one that fits it best. A wrong match can only fail the check.

    The order of a traced disturbance's corners is not known until the host lists them.
    """
    mix = np.cos(np.arange(len(x)) ** 2.0)
    wanted, stored = (mix @ part * slopes.gauge for part in (moved, successors.of(x)))
    places = cdist(wanted, stored).argmin(1)
    return Combinations(*(part[places] for part in successors))


class _Later(NamedTuple):
    """Bounds on the largest gauge of any successor, and on the values at each point's."""

    gauge: float
    values: Float[np.ndarray, " p"]


def _later(controller: PointController, cases: Models, slopes: Slopes) -> _Later:
    x, u, values = from_rest(controller)
    moved = cases.successors(x, u)
    successors = _in_order(controller.internal.successors, moved, x, slopes)
    errors = np.abs(moved - successors.of(x))
    return _Later(
        gauge=(successors.weights.sum(-1) + errors @ slopes.gauge).max(),
        values=(successors.of(values) + errors @ slopes.value).max(0),
    )


def slopes_of(controller: PointController) -> Slopes | None:
    """None unless the combinations lie near enough to their axes to surround the set-point."""
    axes = controller.internal.axes
    states, _, values = from_rest(controller)
    nx = states.shape[1]
    signed = np.r_[np.eye(nx), -np.eye(nx)]
    found = axes.of(states)
    reach = np.sum(found * signed, axis=1)
    if not (reach > 0).all():
        return None
    gauge = (axes.weights.sum(1) / reach).reshape(2, nx).max(0)
    value = (axes.of(values) / reach).reshape(2, nx).max(0)
    # Each leaves an error off its axis, which others mend, and so on in a geometric series.
    off = np.abs(found / reach[:, None] - signed).reshape(2, nx, nx).max(0)
    if not (off @ gauge <= gauge / _ABOUT).all():
        return None
    return Slopes(*np.linalg.solve(np.eye(nx) - off, np.c_[gauge, value]).T)


def _errors(
    controller: PointController, tube: Tube, escape: np.ndarray, dtype: Any
) -> Float[np.ndarray, " nx"]:
    """A box around what a step in this precision may add to the certificate's successor."""
    system = controller.system
    x = np.abs(controller.vertices[:, :-1]) + tube.extent
    u = np.abs(controller.vertex_inputs) + np.abs(tube.gain) @ tube.extent
    rounding = step_rounding(system, x, u, dtype)
    inputs = controller.vertex_inputs
    used = np.array([-tube.support(-tube.gain), tube.support(tube.gain)])
    extremes = np.array([inputs.min(0), inputs.max(0)]) + used
    clipped = np.abs(extremes - extremes.clip(*input_bounds(system, dtype))).max(0)
    models = models_of(system)
    at_rest = models.successors(system.setpoint[None], system.setpoint_input[None])[:, 0]
    drifts = at_rest + system.offset - system.setpoint - setpoint_drifts(system)
    return rounding + np.abs(models.B).max(0) @ clipped + np.abs(drifts).max(0) + escape


def _target_error(
    controller: PointController, x: np.ndarray, u: np.ndarray, escape: np.ndarray
) -> float:
    """A step out of the target would make M rise there, however little of the domain it is.

    If it is listed, the points at value 0 must be its vertices, with the gain's inputs.
    """
    system = controller.system
    tube = tube_of(system, controller.cost)
    sizes = tube.extent + tolerances.INCIDENCE * tube.extent.max() + tolerances.TINY
    if not controller.internal.is_listed:
        return (escape / sizes).max()
    on_target = controller.vertices[:, -1] == 0
    corners = np.r_[np.zeros((1, system.nx)), tube.corners] / sizes
    gaps = cdist(x[on_target] / sizes, corners, "chebyshev")
    input_sizes = np.abs(tube.gain) @ sizes + tolerances.TINY
    off_gain = np.abs(u[on_target] - x[on_target] @ tube.gain.T) / input_sizes
    return max((escape / sizes).max(), gaps.min(0).max(), gaps.min(1).max(), off_gain.max())


def _is_round(framed: Float[np.ndarray, "p nx"]) -> bool:
    """Whether each coordinate has size about 1, and none is nearly a combination of the others."""
    sizes = np.abs(framed).max(0)
    if not ((sizes < _ABOUT) & (sizes > 1 / _ABOUT)).all():
        return False
    unit_columns = framed / np.linalg.norm(framed, axis=0)
    return np.linalg.svd(unit_columns, compute_uv=False).min() > 1 / _ABOUT


def _distance_from(controller: PointController, x: Float[np.ndarray, " nx"]) -> float:
    """A bound on the distance from the domain, in its frame, by Wolfe's method.

    Least squares propose weights on some of the domain's points, which are then multiplied out.
    """
    domain = PointDomain(controller)
    frame = controller.internal.frame
    gap = (controller.system.setpoint - x) @ frame
    gaps = gap[None]
    for _ in range(_STEPS_A_STATE * len(x)):
        gaps = np.r_[gaps, [(domain.support_point(-frame @ gap) - x) @ frame]]
        weights, _ = nnls(np.c_[gaps, np.ones(len(gaps))].T, np.eye(len(x) + 1)[-1])
        nearer = weights @ gaps / (weights.sum() or np.nan)
        if not nearer @ nearer < gap @ gap:
            break
        gap = nearer
        gaps = gaps[weights > 0]
    return np.abs(gap).max()


def points_miss(controller: PointController, states: Float[np.ndarray, "k nx"]) -> float:
    """The most by which one of the states is outside the domain, as a share of its size."""
    return max((_distance_from(controller, x) for x in states), default=0.0)


def _worst_share(breaches: np.ndarray, sizes: np.ndarray) -> float:
    """At most 1, so that it never overflows."""
    return (breaches.clip(0, sizes) / sizes).max()


def check_points(controller: PointController, index: bool) -> Report:
    if not _is_well_formed(controller):
        return Report({"well formed": np.inf})
    system = controller.system
    cost = controller.cost
    tube = own_tube(controller)
    is_listed = bool(controller.internal.is_listed)
    x, u, values = points = from_rest(controller)
    successors = controller.internal.successors
    slopes = slopes_of(controller)
    if slopes is None:
        return Report({"set-point inside": np.inf})

    centred = centred_system(system)
    escape = escape_from_tube(centred, cost)
    cases = _cases(centred, is_listed)
    if len(successors.corners) < cases.size:
        return Report({"well formed": np.inf})
    reached, later = _later(controller, cases, slopes)
    quadratic = certificate_of(controller).quadratic
    # A stack pads a controller that has none with a quadratic of zero.
    if quadratic is None or not quadratic.matrix.any():
        stage = cost_values(cost if is_listed else tube_cost(cost), x, u)
        whole = values
        breach = 0.0
    else:
        stage = quadratic.departure_costs(x, u)
        whole = values + quadratic.at(x)
        breach = _quadratic_breach(controller, quadratic, cases)
    if is_listed:
        # The target's own invariance keeps the cost and M at 0 there.
        stage, later = (np.where(values > 0, part, 0.0) for part in (stage, later))
    # Each point is judged by its own value. Where that is 0, nothing is allowed.
    own = whole.clip(tolerances.TINY)

    def missing_clearance(dtype: Any) -> float:
        return float(1 - (1 - reached) / (_errors(controller, tube, escape, dtype) @ slopes.gauge))

    is_round = _is_round(x @ controller.internal.frame)
    is_resolved = own[values > 0].min() >= tolerances.LEAST_VALUE * own.max()
    core = controller.internal.core
    has_sound_core = core is None or is_sound_core(core, points, quadratic)
    # The values in `vertices` must be those that are proven.
    breach = np.maximum(breach, _worst_share(np.abs(controller.vertices[:, -1] - whole), own))
    at_rest = not (x[0].any() or u[0].any() or values[0]) and values.min() >= 0
    residuals = {
        **limit_breaches(controller, tube),
        "target": _target_error(controller, x, u, escape),
        "contraction": reached - controller.contraction,
        "clearance": missing_clearance(np.float64),
        "descent": np.maximum(_worst_share(stage + later - values, own), breach),
        "zero minimum": _worst_share(-stage, own) if at_rest else np.inf,
        "tables": 0.0 if is_round and is_resolved and has_sound_core else np.inf,
        "starts": points_miss(controller, starts_of(controller)) if is_round else 0.0,
    }
    caveats = (NOT_IN_FLOAT32,) if missing_clearance(np.float32) > 0 else ()
    return report_of(residuals, caveats)


def successor_errors(
    cases: Models, x: Float[Numeric, "p nx"], u: Float[Numeric, "p nu"], successors: Combinations
) -> Float[Array, "cases p nx"]:
    """A bound on those that `check_points` finds, since it may round each term otherwise."""
    terms = jnp.abs(jnp.c_[x, u]) @ jnp.abs(cases.steps).mT + successors.of(jnp.abs(x))
    return jnp.abs(cases.successors(x, u) - successors.of(x)) + tolerances.LAST_DIGIT * terms


def points_pass(
    controller: PointController,
    cases: Models,
    limits: Float[Array, "m nx+nu"],
    stages: Float[Array, " p"],
) -> Bool[Array, ""]:
    """The conditions of `check_points` on the points, in JAX, for a layer that has built the rest.

    The limits are rows (x, u) <= 1, and `stages` are what the values must pay for.
    """
    x, u, values = from_rest(controller)
    whole = controller.vertices[:, -1]
    stored = jnp.c_[controller.vertices[:, :-1], controller.vertex_inputs]
    successors = controller.internal.successors
    axes = controller.internal.axes
    gauge_slopes = axis_slopes(axes, x, jnp.ones(len(x)))
    errors = successor_errors(cases, x, u, successors)
    reached = successors.weights.sum(-1) + errors @ gauge_slopes
    later = successors.of(values) + errors @ axis_slopes(axes, x, values)
    rounding = tolerances.ROUNDING * gauge_slopes @ jnp.abs(cases.steps).max(0) @ abs(stored).max(0)
    falls = stages + later - values <= tolerances.RECHECK * whole
    conditions = [
        jnp.isfinite(stored) & jnp.isfinite(whole)[:, None],
        jnp.c_[x, u] @ limits.T <= 1 + tolerances.RECHECK,
        reached <= jnp.minimum(controller.contraction + tolerances.RECHECK, 1 - rounding),
        (values == 0) | (falls & (whole >= tolerances.LEAST_VALUE * whole.max())),
    ]
    return jnp.array([condition.all() for condition in conditions]).all()


def least_fall(controller: PointController) -> float:
    """The least share of itself by which M falls in a step, for a verified controller."""
    _, _, values = from_rest(controller)
    slopes = slopes_of(controller)
    # Only the set-point, and a listed target's vertices, may be at rest.
    if slopes is None or not (controller.internal.is_listed or (values[1:] > 0).all()):
        return 0.0
    system = controller.system
    cases = _cases(centred_system(system), bool(controller.internal.is_listed))
    later = _later(controller, cases, slopes).values
    return float((1 - later[values > 0] / values[values > 0]).min())
