"""The tracker, and its law.

Each of its controllers is for one signal (r, d) of a grid. Their points, with that signal appended,
make one convex function M(x, ρ, d), which is 0 on the equilibria and falls while ρ and d stay. The
law minimises M + price |ρ - r| over ρ, as MPC for tracking does (Limon, Alvarado, Alamo and
Camacho, 2008). The last ρ is always feasible again, whatever r does, so the limits hold.

Under uncertainty all the controllers have one target, each around its own equilibrium. Either they
all list it, and M is 0 on it, or it is one tube around all their points.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from ..._base import tolerances
from ..._base.arguments import as_call_vector
from ..._base.arrays import Numeric, constant, full_precision, joined
from ..._base.record import Record, assemble, cast, replace
from ..._base.tracing import on_any_mesh
from ..._geometry.combinations import Combinations
from ..._geometry.hull import whitening
from ..._geometry.polytope import Polytope
from ..._geometry.transforms import combine
from ..._problem.costs import ZeroCost
from ..._problem.equilibrium import Equilibrium
from ..._problem.problem import Statement
from ..._problem.system import System
from ..._problem.uncertainty import Tube
from ..certificate import Certificate, Points
from ..controller import Feedback, as_state
from ..form import Action
from ..points.controller import (
    PointController,
    certificate_of,
    from_rest,
    make_point_controller,
    own_tube,
    point_law,
)
from ..points.law import PointLaw
from ..points.starts import Hint
from ..points.verification import slopes_of
from .task import WIDENING, Equilibria, Task, equilibria_of

# The price of missing a reference is this multiple of the most that moving ρ can add to M at rest.
_PRICE_FACTOR = 2.0


class Joint(NamedTuple):
    """All that the law reads."""

    task: Task
    equilibria: Equilibria
    # The points of all the controllers, as if for a plant whose state is (x, r, d).
    points: PointController
    # What M is charged for each unit by which ρ misses r.
    prices: Float[Numeric, " nr"]
    # The controllers' own, with zeros for the signal.
    tube: Tube


class TrackerTables(Record):
    signals: Float[Numeric, "grid nr+nd"]
    controllers: tuple[PointController, ...]
    # With a listed target: each controller's weights for its `beside_target` states.
    beside: tuple[Combinations, ...]
    joint: Joint


class Tracker(Feedback):
    """`tracker(x, r, d)` is the input that brings y = C x to the reference r, under the load d.

    `design_tracker` and `load` make one. It is a pytree with no memory, and runs under `jit`,
    `vmap` and `grad`. From a state of its domain, and under a constant load, the limits hold for
    every sequence of references, and a constant one is reached with no offset. Under uncertainty
    they hold for every sequence of that too, and the state comes to the cost's target around the
    equilibrium.

    Attributes:
        system, cost: the problem. The cost is charged on the distance from the equilibrium.
    """

    internal: TrackerTables

    def __call__(
        self, x: Float[Any, " nx"], r: Float[Any, " nr"], d: Float[Any, " nd"] | None = None
    ) -> Float[Array, " nu"]:
        """The input at one state. An r or d outside its box is replaced by the nearest inside."""
        x = as_state(x, self.system.nx)
        return on_any_mesh(_input, self.internal.joint, x, _as_signal(self, r, d).astype(x.dtype))

    def value(
        self, x: Float[Any, " nx"], r: Float[Any, " nr"], d: Float[Any, " nd"] | None = None
    ) -> Float[Array, ""]:
        """The Lyapunov function for a constant r and d; `inf` outside the domain or `loads`."""
        x = as_state(x, self.system.nx)
        return on_any_mesh(_value, self.internal.joint, x, _as_signal(self, r, d).astype(x.dtype))

    def equilibrium(
        self, r: Float[Any, " nr"], d: Float[Any, " nd"] | None = None
    ) -> tuple[Float[Array, " nx"], Float[Array, " nu"]]:
        """The state and the input that it steers to."""
        task, equilibria, *_ = self.internal.joint
        rest = equilibria.at(_as_signal(self, r, d).clip(*task.box))
        return rest[: self.system.nx], rest[self.system.nx :]

    @property
    def output(self) -> Float[Numeric, "nr nx"]:
        """C."""
        return self.internal.joint.task.output

    @property
    def feedthrough(self) -> Float[Numeric, "nr nu"]:
        """D, in y = C x + D u."""
        return self.internal.joint.task.feedthrough

    @property
    def load(self) -> Float[Numeric, "nx nd"]:
        """E, which has no columns if there is no load."""
        return self.internal.joint.task.load

    @property
    def references(self) -> Polytope:
        """The box of the references that are served."""
        return Polytope.box(*self.internal.joint.task.box[:, : len(self.output)])

    @property
    def loads(self) -> Polytope | None:
        """The box of loads, if there is a load."""
        box = self.internal.joint.task.box[:, len(self.output) :]
        return Polytope.box(*box) if box.size else None

    def __repr__(self) -> str:
        points = self.internal.joint.points.vertices.shape[-2]
        sizes = f"outputs={self.output.shape[-2]}, loads={self.load.shape[-1]}"
        return f"Tracker(nx={self.system.B.shape[-2]}, {sizes}, points={points})"


def _as_signal(tracker: Tracker, r: Any, d: Any) -> Float[Array, " nr+nd"]:
    nr = len(tracker.output)
    nd = tracker.load.shape[1]
    if (d is None) != (not nd):
        remedy = "has a load, so pass its d" if nd else "has no load, so leave d out"
        raise ValueError(f"This tracker {remedy}.")
    r = as_call_vector(r, "r", nr)
    d = as_call_vector([] if d is None else d, "d", nd)
    return jnp.concatenate([r, d], dtype=r.dtype)


@full_precision
def joint_law(joint: Joint, dtype: Any) -> PointLaw:
    """Two generators of a zonotope for each reference let ρ miss r, either way, at its price."""
    points = joint.points
    nr, nx = joint.task.output.shape
    # From any r, ρ must reach all of the grid, which is a little wider than the references.
    halves = jnp.ptp(constant(points.vertices[:, nx : nx + nr]), axis=0) / 2
    moves = halves[:, None] * np.eye(nr, points.system.nx, nx)
    tube = joint.tube._replace(generators=jnp.concatenate([moves, -moves, joint.tube.generators]))
    law = point_law(points, dtype, tube)
    costs = jnp.tile(joint.prices * halves / points.vertices[:, -1].max(), 2).astype(dtype)
    generators = law.program.generators
    generators = generators._replace(costs=generators.costs.at[: 2 * nr].set(costs))
    # A distance from an equilibrium is a difference, and has the rounding of the whole domain.
    priced = law.program.priced
    priced = priced._replace(columns=priced.columns._replace(sizes=priced.columns.sizes.clip(1)))
    program = law.program._replace(generators=generators, priced=priced)
    return replace(law, program=program)


class TrackerLaw(NamedTuple):
    """In one precision."""

    law: PointLaw
    task: Task
    equilibria: Equilibria

    def extended(self, x: Array, signal: Array) -> Float[Array, " nx+nr+nd"]:
        """A maximum may pass over NaN, which must reach the law."""
        low, high = self.task.box
        clipped = jnp.where(signal < low, low, jnp.where(signal > high, high, signal))
        return jnp.concatenate([x, clipped])

    def knows_load(self, signal: Array) -> Array:
        low, high = self.task.box
        slack = tolerances.boundary(signal.dtype) * (high - low)
        return ((signal >= low - slack) & (signal <= high + slack))[len(self.task.output) :].all()

    def act(self, x: Array, signal: Array, hint: Hint | None = None) -> Action:
        action = self.law(self.extended(x, signal), hint)
        return action._replace(gauge=jnp.where(self.knows_load(signal), action.gauge, jnp.inf))

    def first_hint(self, x: Array, signal: Array) -> Hint:
        return self.law.first_hint(self.extended(x, signal))

    def rest(self, system: System, signal: Array) -> Equilibrium:
        return Equilibrium(*jnp.split(self.equilibria.at(signal.clip(*self.task.box)), [system.nx]))


def tracker_law(joint: Joint, dtype: Any) -> TrackerLaw:
    return TrackerLaw(joint_law(joint, dtype), *cast((joint.task, joint.equilibria), dtype))


@jax.jit
def _input(joint: Joint, x: Array, signal: Array) -> Float[Array, " nu"]:
    return tracker_law(joint, x.dtype).act(x, signal).input


@jax.jit
def _value(joint: Joint, x: Array, signal: Array) -> Float[Array, ""]:
    tracking = tracker_law(joint, x.dtype)
    law = tracking.law
    state = tracking.extended(x, signal)
    found = law.combination(state)
    misses = jnp.abs(found.in_tube[len(x) : len(x) + len(joint.prices)])
    value = law.value(found) + jnp.sum(joint.prices.astype(x.dtype) * misses)
    inside = tracking.knows_load(signal) & (found.gauge <= 1 + tolerances.boundary(x.dtype))
    return law.unless_nan(state, jnp.where(inside, value, jnp.inf))


def _extended_system(system: System, task: Task, first: System, signal: np.ndarray) -> System:
    """With the signal as constant states. The law reads only its limits on the input."""
    nx, nu = system.B.shape
    count = len(signal)
    A = np.eye(nx + count)
    A[:nx] = np.c_[system.A, np.zeros((nx, len(task.output))), task.load]
    picks = np.delete(np.eye(nx + count + nu), np.s_[nx : nx + count], axis=0)
    return System(
        A,
        np.pad(system.B, ((0, count), (0, 0))),
        input_set=system.input_set,
        joint_set=system.joint_set and combine([system.joint_set], [picks]),
        setpoint=np.r_[first.setpoint, signal],
        setpoint_input=first.setpoint_input,
        offset=np.pad(system.offset, (0, count)),
    )


def _frame(states: Float[np.ndarray, "p nx+nr+nd"], equilibria: Equilibria) -> np.ndarray:
    """Round coordinates for the distance from the equilibrium, and apart from those the signal's.

    A frame that mixed the two would round away, in float32, the points near an equilibrium.
    """
    count = equilibria.slopes.shape[1]
    nx = states.shape[1] - count
    shear = np.eye(nx + count)
    shear[nx:, :nx] = -equilibria.slopes[:nx].T
    errors, signals = np.split(states @ shear, [nx], axis=1)
    return shear @ np.asarray(block_diag(whitening(errors).T, whitening(signals).T))


def _joint_points(
    extended: System,
    equilibria: Equilibria,
    signals: np.ndarray,
    controllers: Sequence[PointController],
) -> PointController:
    """All the controllers' points, each with its signal appended to its state."""
    parts = []
    corners = []
    for signal, each in zip(signals, controllers, strict=True):
        (x, u, values), successors, _ = certificate_of(each)
        corners.append(sum(len(part.values) for part in parts) + successors.corners[0])
        parts.append(Points(np.c_[x, np.tile(signal, (len(x), 1))], u, values))
    points = joined(parts)
    # The law passes over fewer points if they are in the order of their values.
    order = np.argsort(points.values, kind="stable")
    corners = np.argsort(order)[np.concatenate(corners)[order]]
    corners = np.pad(corners, ((0, 0), (0, signals.shape[1])), "edge")
    # These only hint at a search's next points. The proof is that of each controller.
    hints = Combinations(corners[None].astype(np.int32), np.zeros((1, *corners.shape)))
    frame = _frame(points.states - extended.setpoint, equilibria)
    certificate = Certificate(points.take(order), hints)
    stated = Statement(extended, ZeroCost())
    return make_point_controller(stated, 1.0, certificate, hints, False, frame)


def reference_moves(task: Task, equilibria: Equilibria) -> Float[np.ndarray, "nr nx"]:
    """How a state of rest moves with a small step of each reference."""
    nr, nx = task.output.shape
    return (equilibria.slopes[:nx, :nr] * WIDENING * np.ptp(task.box[:, :nr], axis=0)).T


def beside_target(controller: PointController, moves: np.ndarray) -> Float[np.ndarray, "nr k nx"]:
    """Each vertex of a listed target, moved either way by each of these, from the set-point."""
    x = from_rest(controller).states[controller.vertices[:, -1] == 0]
    return np.concatenate([x + moves[:, None], x - moves[:, None]], axis=1)


def _prices(
    task: Task, equilibria: Equilibria, controllers: Sequence[Any], beside: Sequence[Combinations]
) -> Float[np.ndarray, " nr"]:
    """Over the most that a small move of ρ adds to M where that is 0, for each unit of the move."""
    nr, nx = task.output.shape
    slopes = [slopes_of(each) for each in controllers]
    if None in slopes:
        raise ValueError("a controller's set-point is not inside its points")
    steepest = np.max([each.value for each in slopes if each], axis=0)
    rises = [steepest @ np.abs(equilibria.slopes[:nx, :nr])]
    steps = WIDENING * np.ptp(task.box[:, :nr], axis=0)
    for controller, found in zip(controllers, beside, strict=False):
        rises.append(found.of(controller.vertices[:, -1]).max(1) / steps)
    return _PRICE_FACTOR * np.max(rises, axis=0)


def _extended_tube(tube: Tube, count: int) -> Tube:
    return Tube(*(np.pad(part, [(0, 0)] * (part.ndim - 1) + [(0, count)]) for part in tube))


def make_tracker(
    stated: Statement,
    task: Task,
    signals: Float[np.ndarray, "grid nr+nd"],
    controllers: Sequence[Any],
    beside: Sequence[Combinations],
) -> Tracker:
    """One that is not yet verified. The first signal should be a central one."""
    system, cost = stated
    equilibria = equilibria_of(system, task)
    extended = _extended_system(system, task, controllers[0].system, signals[0])
    joint = Joint(
        task,
        equilibria,
        prices=_prices(task, equilibria, controllers, beside),
        points=_joint_points(extended, equilibria, signals, controllers),
        tube=_extended_tube(own_tube(controllers[0]), signals.shape[1]),
    )
    tables = TrackerTables(signals, tuple(controllers), tuple(beside), joint)
    return assemble(Tracker, system=system, cost=cost, internal=tables)
