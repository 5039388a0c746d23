"""What is to be tracked, and the equilibrium for each reference and load."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._base.arguments import as_array, as_matrix, require_type
from ..._base.arrays import Numeric
from ..._base.record import replace
from ..._geometry.halfspaces import is_axis_aligned
from ..._geometry.polytope import Polytope, refreshed
from ..._geometry.transforms import box_around
from ..._problem.limits import natural_sizes
from ..._problem.system import System, rest_of
from ..._problem.units import centred_system

# The grid reaches this share of the box's width beyond the box, so that rounding stays inside it.
WIDENING = 1e-4


class Task(NamedTuple):
    """A signal is a reference for y = output x + feedthrough u, and then a load: (r, d)."""

    output: Float[Numeric, "nr nx"]
    feedthrough: Float[Numeric, "nr nu"]
    load: Float[Numeric, "nx nd"]
    # The least and the largest signal.
    box: Float[Numeric, "2 nr+nd"]

    def corners(self, widening: float = 0.0) -> Float[np.ndarray, "corners nr+nd"]:
        spare = widening * (self.box[1] - self.box[0])
        return np.array(list(itertools.product(*(self.box + [-spare, spare]).T)))

    def with_references(self, box: Float[np.ndarray, "2 nr"]) -> "Task":
        return self._replace(box=np.c_[box, self.box[:, len(self.output) :]])


class Equilibria(NamedTuple):
    """Under a signal s the plant rests at (x, u) = base + slopes s."""

    base: Float[Numeric, " nx+nu"]
    slopes: Float[Numeric, "nx+nu nr+nd"]

    def at(self, signals: Float[Numeric, "... nr+nd"]) -> Float[Numeric, "... nx+nu"]:
        return self.base + (self.slopes * signals[..., None, :]).sum(-1)


def _checked_box(region: Any, name: str, size: int, what: str) -> Float[np.ndarray, "2 size"]:
    require_type(region, name, Polytope, "use Polytope.box(lower, upper)")
    region = refreshed(region)
    if region.dimension not in (1, size):
        raise ValueError(f"{name} has dimension {region.dimension}, but {what}; match them.")
    if not is_axis_aligned(region.H) or region.is_empty or not region.is_bounded:
        raise ValueError(f"{name} must be a bounded box; use Polytope.box(lower, upper).")
    box = np.broadcast_to(box_around(region), (2, size))
    for k in np.flatnonzero(box[0] >= box[1]):
        raise ValueError(f"{name} has no width in its entry {k}; widen it.")
    return box


def checked_task(
    system: System, output: Any, feedthrough: Any, references: Any, load: Any, loads: Any
) -> Task:
    nx, nu = system.B.shape
    output = np.atleast_2d(as_array(output, "output"))
    if output.ndim != 2 or output.shape[1] != nx or not len(output):
        raise ValueError(f"output must have a row of {nx} entries for each y; got {output.shape}.")
    direct = np.zeros((len(output), nu))
    if feedthrough is not None:
        direct = as_matrix(feedthrough, "feedthrough", direct.shape)
    box = _checked_box(references, "references", len(output), f"output has {len(output)} rows")
    if (load is None) != (loads is None):
        raise ValueError("load is the matrix E, and loads the box for d; pass both, or neither.")
    if load is None:
        return Task(output, direct, np.zeros((nx, 0)), box)
    load = as_array(load, "load")
    load = load.reshape(-1, 1) if load.ndim < 2 else load
    if load.ndim != 2 or len(load) != nx or not load.size:
        raise ValueError(f"load must have {nx} rows, and a column for each d; got {load.shape}.")
    count = load.shape[1]
    of_loads = _checked_box(loads, "loads", count, f"load has {count} columns")
    return Task(output, direct, load, np.c_[box, of_loads])


def equilibria_of(system: System, task: Task) -> Equilibria:
    """Of several, the nearest to the system's set-point, in units of the limits' sizes."""
    nr, nx = task.output.shape
    sizes = natural_sizes(centred_system(system))
    rows = np.block([[system.A - np.eye(nx), system.B], [task.output, task.feedthrough]]) * sizes
    changes = np.c_[np.eye(nx + nr, nr, -nx), -np.pad(task.load, ((0, nr), (0, 0)))]
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    lengths = np.where(lengths > 0, lengths, 1.0)
    slopes = np.linalg.lstsq(rows / lengths, changes / lengths, rcond=tolerances.FLAT)[0]
    misses = np.abs((rows @ slopes - changes) / lengths).max(0)
    for k in np.flatnonzero(misses > tolerances.INCIDENCE * np.abs(changes / lengths).max(0)):
        if k < nr:
            raise ValueError(
                f"output[{k}] cannot be moved by the inputs, at rest and with any other outputs "
                "held. Drop that row, or add an input."
            )
        raise ValueError(
            f"load[:, {k - nr}] cannot be made up for by the inputs with the outputs held. Drop "
            "that column, or add an input."
        )
    # A state that stays at 0 must do so exactly, or the rounding would count as a drift.
    slopes[np.abs(slopes) < tolerances.ROUNDING * np.abs(slopes).max(0)] = 0.0
    slopes = sizes[:, None] * slopes
    rest = rest_of(system)
    base = rest - slopes[:, :nr] @ task.output @ system.setpoint
    return Equilibria(base - slopes[:, :nr] @ task.feedthrough @ system.setpoint_input, slopes)


def system_at(system: System, task: Task, equilibria: Equilibria, signal: np.ndarray) -> System:
    """The plant under this load, with the equilibrium of this signal for its set-point."""
    x, u = np.split(equilibria.at(signal), [system.nx])
    offset = system.offset + task.load @ signal[len(task.output) :]
    return replace(system, setpoint=x, setpoint_input=u, offset=offset)
