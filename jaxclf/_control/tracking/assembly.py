"""Join the controllers of a grid of signals into a tracker."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from ..._base.record import assemble
from ..._geometry.combinations import Combinations
from ..._geometry.hull import whitening
from ..._geometry.transforms import combine
from ..._problem.costs import ZeroCost
from ..._problem.statement import Statement
from ..._problem.system import System
from ..points.assembly import make_point_controller
from ..points.point_controller import PointController, Proof
from ..points.verification import slopes_of
from .task import Equilibria, Task, equilibria_of
from .tracker import Joint, Tracker, TrackerTables

# The price of missing a reference is this multiple of the most that moving ρ can add to M at rest.
_DEARNESS = 2.0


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
    vertices = np.concatenate(
        [
            np.c_[
                each.vertices[:, :-1],
                np.tile(signal, (len(each.vertices), 1)),
                each.vertices[:, -1],
            ]
            for signal, each in zip(signals, controllers, strict=True)
        ]
    )
    inputs = np.concatenate([each.vertex_inputs for each in controllers])
    firsts = np.cumsum([0, *(len(each.vertices) for each in controllers)])
    pairs = zip(firsts, controllers, strict=False)
    corners = np.concatenate(
        [first + each.internal.proof.successors.corners[0] for first, each in pairs]
    )
    # The law passes over fewer points if they are in the order of their values.
    order = np.argsort(vertices[:, -1], kind="stable")
    corners = np.pad(np.argsort(order)[corners[order]], ((0, 0), (0, signals.shape[1])), "edge")
    # These only hint at a search's next points. The proof is that of each controller.
    hints = Combinations(corners[None].astype(np.int32), np.zeros((1, *corners.shape)))
    stated = Statement(extended, ZeroCost())
    frame = _frame(vertices[:, :-1] - extended.setpoint, equilibria)
    return make_point_controller(
        stated, 1.0, vertices[order], inputs[order], Proof(hints, hints), frame
    )


def make_tracker(
    stated: Statement,
    task: Task,
    signals: Float[np.ndarray, "grid nr+nd"],
    controllers: Sequence[Any],
) -> Tracker:
    """One that is not yet verified. The first signal should be a central one."""
    system, cost = stated
    equilibria = equilibria_of(system, task)
    extended = _extended_system(system, task, controllers[0].system, signals[0])
    slopes = [slopes_of(each) for each in controllers]
    if None in slopes:
        raise ValueError("a controller's set-point is not inside its points")
    steepest = np.max([each.value for each in slopes if each], axis=0)
    prices = _DEARNESS * steepest @ np.abs(equilibria.slopes[: system.nx, : len(task.output)])
    joint = Joint(
        task, equilibria, _joint_points(extended, equilibria, signals, controllers), prices
    )
    tables = TrackerTables(signals, tuple(controllers), joint)
    return assemble(Tracker, system=system, cost=cost, internal=tables)
