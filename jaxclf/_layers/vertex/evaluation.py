"""One solve of a vertex layer, from the user's arguments to a verified controller."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import nnls

from ..._base import tolerances
from ..._base.arrays import Numeric, constant, full_precision
from ..._base.messages import SynthesisError, log
from ..._base.record import assemble, replace, to_host
from ..._base.tracing import on_the_host, unfolded
from ..._control.controller import Controller, premises_of, with_starts
from ..._control.points.controller import PointController, PointTables, axis_slopes
from ..._control.points.law import NO_START
from ..._control.verification import verify
from ..._geometry.combinations import Combinations
from ..._geometry.halfspaces import Halfspaces
from ..._geometry.hull import round_frame
from ..._problem.costs import fitted_cost, joint_weight
from ..._problem.problem import Statement
from ..._problem.system import limited, models_of
from ..._problem.uncertainty import tube_cost, tube_of, zonotope_of
from ..arguments import Solved, constant_unless, is_admissible, solved_or_flat
from .program import Data, optimal_pairs, solution, summed_stages
from .skeleton import Skeleton

# Of the clearance, the values are paid for as if this share were kept. The rest pays for jitter.
_PAID = 0.3
# Verification rounds an error otherwise, and charges it a little more than its slopes.
_ERROR_PRICE = 2.0
# The fields that are NaN where there is no solution.
_NUMBERS = ("vertices", "vertex_inputs")


def _limits(stated: Statement, sizes: Array) -> Halfspaces:
    """On (x, u) from the set-point and over their sizes, less what any tube takes."""
    system, cost = stated
    tube = tube_of(system, cost)
    picks = np.split(np.eye(len(sizes)), [system.nx], axis=1)
    limits: Any = limited(system, *picks)
    rows = jnp.concatenate([limit.region.H @ limit.points.T for limit in limits])
    bounds = jnp.concatenate([limit.region.h for limit in limits])
    bounds -= rows @ jnp.concatenate([system.setpoint, system.setpoint_input])
    on_tube = rows[:, : system.nx] + rows[:, system.nx :] @ tube.gain
    bounds -= on_tube @ tube.centre + jnp.abs(on_tube @ tube.generators.T).sum(1)
    if len(tube.corners):
        bounds -= (on_tube @ tube.corners.T).max(1)
    lengths = jnp.linalg.norm(constant(rows * sizes), axis=1).clip(tolerances.TINY)
    return Halfspaces(rows * sizes / lengths[:, None], bounds / lengths)


def _data(skeleton: Skeleton, directions: Numeric, contraction: Numeric, stated: Statement) -> Data:
    system, cost = stated
    units = skeleton.units
    sizes = jnp.concatenate([units.state, units.input])
    weight = joint_weight(tube_cost(cost))
    return Data(
        step=models_of(system).steps[0] * sizes / units.state[:, None],
        weight=weight * jnp.outer(sizes, sizes) / units.cost,
        limits=_limits(stated, sizes),
        rate=contraction * (1 - skeleton.links.clearance),
        directions=directions * units.state / units.cost,
        held=skeleton.held + (units.setpoint - system.setpoint) / units.state,
    )


def solved(
    skeleton: Skeleton, directions: np.ndarray, contraction: np.ndarray, stated: Statement
) -> Skeleton | None:
    """With its solution for these concrete arguments, from which later solves begin."""
    found, is_held = solution(skeleton, to_host(_data(skeleton, directions, contraction, stated)))
    if not np.isfinite(found.unknowns).all():
        return None
    links = skeleton.links._replace(is_held=is_held > 0)
    return replace(skeleton, links=links, unknowns=found.unknowns, multipliers=found.multipliers)


def _with_fitting_proof(stated: Statement) -> Statement:
    """A zonotope's proof of invariance is for one loop, so it takes up the change of that."""
    system, cost = stated
    if (zonotope := zonotope_of(cost)) is None:
        return stated
    generators, proof, loop = constant(
        (zonotope.generators.T, zonotope.internal, models_of(system).loops(tube_of(*stated).gain))
    )
    lacking = loop[:1] @ generators - generators @ proof.transition[:1]
    proof = proof._replace(transition=proof.transition[:1] + jnp.linalg.pinv(generators) @ lacking)
    return Statement(system, replace(cost, target=replace(zonotope, internal=proof)))


def _frame_and_axes(x: Float[np.ndarray, "p nx"]) -> list[np.ndarray]:
    """The whitening of the points, and their weights for a state on each signed axis."""
    nx = x.shape[1]
    corners, weights = np.zeros((2, 2 * nx, nx + 1))
    frame = round_frame(np.nan_to_num(x), centred=False)
    if len(frame.flat):
        return [np.eye(nx), corners, weights]
    for k, axis in enumerate(np.r_[frame.inverse.T, -frame.inverse.T]):
        found, _ = nnls(frame.inverse @ x.T, axis)
        corners[k] = np.argsort(-found)[: nx + 1]
        weights[k] = np.sort(found)[::-1][: nx + 1] / found.sum().clip(tolerances.TINY)
    return [frame.inverse.T, corners, weights]


def _values(
    skeleton: Skeleton, data: Data, pairs: Array, axes: Combinations, contraction: Array
) -> Float[Array, " p"]:
    """M at each point, in the user's units."""
    successors = skeleton.links.successors
    clearance = skeleton.links.clearance
    stages = jnp.sum(pairs @ data.weight * pairs, axis=1)
    # M also falls where the cost sees nothing.
    stages += tolerances.SPARE_DESCENT * (stages + skeleton.costs)
    paid = contraction * (1 - _PAID * clearance)

    # And it pays for what the solver has left of the equations.
    x = pairs[:, : len(data.step)]
    errors = jnp.abs(pairs @ data.step.T - data.rate * successors.of(x))
    slopes = axis_slopes(axes, x, summed_stages(successors, *constant((paid, stages))))
    stages += _ERROR_PRICE * constant(errors @ slopes)

    jitter = np.random.default_rng(0).random(len(stages)) * clearance / 2
    values = summed_stages(successors, paid, stages) * (1 + jitter) * skeleton.units.cost
    return values.at[0].set(0.0)


def _passes(controller: Controller) -> float:
    try:
        report = verify(controller)
    except (ValueError, SynthesisError) as error:
        # Only here does the host see the traced sets and weights, and it may refuse them.
        log.info("The vertex layer's arguments are refused. %s", error)
        return 0.0
    if not report.ok:
        log.info("The vertex layer's controller fails verification: %r.", report)
    return float(report.ok)


@full_precision
def _solve(arguments: tuple[Array, Array, Statement], skeleton: Skeleton) -> Solved:
    """The points and their inputs, and the tables of their controller."""
    directions, contraction, (system, cost) = arguments
    nx, nu = system.B.shape
    units = skeleton.units
    stated = _with_fitting_proof(Statement(system, fitted_cost(cost, nx, nu)))
    data = _data(skeleton, directions, contraction, stated)
    valid = (contraction > 0) & (contraction <= 1) & is_admissible(constant(stated))
    pairs = optimal_pairs(skeleton, data._replace(rate=jnp.where(valid, data.rate, jnp.nan)))

    x = pairs[:, :nx] * units.state
    like = [jnp.eye(nx), *jnp.zeros((2, 2 * nx, nx + 1))]
    frame, corners, weights = on_the_host(_frame_and_axes, like, constant(x))
    axes = Combinations(corners.astype(jnp.int32), weights)
    values = _values(skeleton, data, pairs, axes, jnp.where(valid, contraction, 0.0))
    successors = skeleton.links.successors
    rated = Combinations(successors.corners[None], constant(data.rate) * successors.weights[None])
    # These simplices are not M's own, so no search starts from them.
    planes = jnp.zeros((len(x), nx + 1)).at[:, -1].set(NO_START)
    found = assemble(
        PointController,
        system=stated.system,
        cost=stated.cost,
        contraction=contraction,
        vertices=jnp.column_stack([x + system.setpoint, values]),
        vertex_inputs=pairs[:, nx:] * units.input + system.setpoint_input,
        ok=valid,
        internal=PointTables(premises_of(system), rated, axes, frame, planes, np.False_, "tube"),
    )
    found: Any = with_starts(found, skeleton.starts)
    ok = on_the_host(_passes, contraction, constant(found)) > 0
    return Solved({name: getattr(found, name) for name in _NUMBERS}, ok, found.internal)


@jax.jit
@full_precision
def evaluate(
    skeleton: Skeleton, directions: Array, contraction: Array, stated: Statement
) -> PointController:
    skeleton, stated = unfolded((skeleton, stated))
    skeleton = constant(skeleton)
    solved: Any = solved_or_flat(_solve, (directions, contraction, stated), skeleton)
    numbers, ok, tables = solved
    contraction, (system, cost) = constant_unless(ok, (contraction, stated))
    system, cost = _with_fitting_proof(Statement(system, fitted_cost(cost, system.nx, system.nu)))
    numbers = {name: jnp.where(ok, part, jnp.nan) for name, part in numbers.items()}
    others = {"system": system, "cost": cost, "contraction": contraction, "ok": ok}
    return assemble(PointController, internal=constant(tables), **others, **numbers)
