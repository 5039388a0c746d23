"""Recheck, with no solver, that what is proven of an observer's estimate holds for the true state.

The estimate must obey the plant that the controller was designed for, and that plant's limits must
leave room for the error.
"""

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from .._base import tolerances
from .._base.arguments import require_type
from .._base.arrays import are_finite
from .._base.record import to_host
from .._geometry.hull import support
from .._geometry.polytope import Polytope
from .._geometry.transforms import extent, inner_polytope, with_fresh_polytopes
from .._problem.system import System, inconsistency
from .._reductions.estimation_error import Sensing, horizon_of, innovation_reach
from .._reductions.observer import (
    Observer,
    has_one_model,
    limits_and_errors,
    restored_observer,
    sensing_of,
)
from . import form
from .report import Report, report_of

_REMEDY = "Design for observer.system, and apply any with_input_rate before you build the Observer."


def require_observer(observer: Observer) -> None:
    require_type(observer, "observer", Observer, "build one with jaxclf.Observer")


def require_same_sizes(observer: Observer, system: System) -> None:
    if observer.plant.B.shape != system.B.shape:
        raise ValueError(f"observer is for {observer.plant}, but the loop for {system}. {_REMEDY}")


def _is_well_formed(sensing: Sensing, system: System) -> bool:
    plant = sensing.plant
    return bool(
        are_finite(sensing)
        and inconsistency(plant) is None
        and all(np.array_equal(getattr(plant, n), getattr(system, n)) for n in ("A", "B", "offset"))
        and has_one_model(plant)
        and system.internal is None
        and plant.input_set == system.input_set
    )


def _reach_of(region: Polytope | None, rows: Float[np.ndarray, "m n"]) -> Float[np.ndarray, " m"]:
    """A bound along each row: by the vertices, or else by the set's own equal row."""
    if isinstance(region, Polytope) and region.internal.vertices is not None:
        return support(region.vertices, rows)
    if not isinstance(region, Polytope) or not len(region.h):
        return np.full(len(rows), np.inf)
    is_same = cdist(rows, region.H, "chebyshev") <= tolerances.ROUNDING
    return np.where(is_same, region.h, np.inf).min(1)


def _correction_breach(sensing: Sensing, system: System) -> float:
    """The most by which L times an innovation leaves the disturbance, as a share of its size."""
    axes = np.eye(system.nx)
    if system.disturbance is None:
        reach = innovation_reach(sensing, np.r_[axes, -axes] @ sensing.gain)
        return np.inf if (reach > 0).any() else 0.0
    inside = inner_polytope(system.disturbance)
    sizes = extent(inside)
    # Where the set is flat, there is only rounding.
    sizes = np.abs(inside.H) @ (sizes + tolerances.NUDGE * sizes.max()) + tolerances.TINY
    return ((innovation_reach(sensing, inside.H @ sensing.gain) - inside.h) / sizes).max()


def check_observer(observer: Observer, system: System) -> Report:
    """For a controller that was designed for `system`, which is on the host."""
    sensing = sensing_of(observer)
    if not _is_well_formed(sensing, system):
        return Report({"observer's plant": np.inf})
    if horizon_of(sensing.loop) is None:
        return Report({"error decays": np.inf})
    residuals = {"corrections": _correction_breach(sensing, system)}
    for name, (limit, reach, room) in limits_and_errors(sensing).items():
        beyond = _reach_of(getattr(system, name), limit.H) + reach - limit.h
        sizes = np.where(room > 0, np.minimum(room, limit.internal.sizes), limit.internal.sizes)
        residuals[f"room for the error in {name}"] = (beyond / sizes).max(initial=0.0)
    return report_of(residuals)


@form.hosted.register
def _(observer: Observer) -> Observer:
    return restored_observer(sensing_of(observer), with_fresh_polytopes(to_host(observer.system)))


@form.check.register
def _(observer: Observer, index: bool) -> Report:
    return check_observer(observer, observer.system)


@form.require_runnable.register
def _(observer: Observer) -> None:
    raise ValueError("controller is an Observer; pass a controller, and this as observer=.")


def require_fitting_observer(observer: Observer, system: System) -> None:
    require_observer(observer)
    if not (report := check_observer(observer, system)).ok:
        raise ValueError(f"controller and observer do not fit together: {report!r}. {_REMEDY}")
