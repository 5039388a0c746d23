"""Save a controller with its plant, its cost and its certificate, and load it back."""

import functools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._base.messages import DomainWarning, SynthesisError, warn
from .._control.controller import Controller, Feedback, starts_of
from .._control.facets.controller import FacetController
from .._control.form import check, hosted, indexed
from .._control.points.controller import PointController, has_quadratic
from .._control.report import is_safe
from .._control.tracking.tracker import Tracker
from .._control.verification import unverified
from .._geometry.convex_set import Ellipsoid
from .._geometry.polytope import Polytope
from .._geometry.transforms import Combined
from .._geometry.zonotope import Zonotope
from .._invariance.target_cost import TargetCost
from .._problem.costs import NormCost, QuadraticCost, ZeroCost
from .._problem.system import SET_NAMES, System, models_of
from .._reductions.input_rate import RateCost
from .._reductions.observer import Observer
from .._templates.template import Template
from .archive import VERSION, read_archive, write_archive
from .reading import ESTIMATE_SETS, TRACKER_REST, Contents

# The name of each kind, and its arrays. Each is a field of the part, or else of its `internal`.
# These names are in users' files: never change one without a migration.
_KINDS = {
    Polytope: ("polytope", "H h vertices"),
    Ellipsoid: ("ellipsoid", "P center"),
    Zonotope: ("zonotope", "center generators transition spread"),
    Combined: ("combined", ""),
    QuadraticCost: ("quadratic", "Q R N"),
    TargetCost: ("target", "Q R gain"),
    NormCost: ("norm", "Q R"),
    RateCost: ("rate", "weight"),
    ZeroCost: ("zero", ""),
    System: ("system", "A B setpoint setpoint_input offset"),
    Template: (
        "template",
        "F z vertices inputs intended_volume incidence edges bases simplices regions",
    ),
    FacetController: ("controller", "z contraction vertices"),
    PointController: ("points", "contraction vertices"),
}


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a string or a Path, got {type(path).__name__}.")
    return Path(path).expanduser()


def _named(prefix: str, record: Any) -> dict[str, np.ndarray]:
    return {prefix + name: array for name, array in record._asdict().items()}


def _parts_of(system: System) -> dict[str, Any]:
    return {"system": system} | {name: getattr(system, name) for name in SET_NAMES}


def _listed(parts: dict[str, Any]) -> Contents:
    """The kind and the arrays of each part, by its name. One of them is the system."""
    kinds = {}
    arrays = _named("system.model_", models_of(parts["system"]))
    waiting = [(name, part) for name, part in parts.items() if part is not None]
    while waiting:
        name, part = waiting.pop(0)
        if isinstance(part, Combined):
            waiting += [(f"{name}.{k}", member) for k, member in enumerate(part.parts)]
            arrays |= {f"{name}.map_{k}": into for k, into in enumerate(part.maps)}
        if type(part) not in _KINDS:
            raise ValueError(
                f"The controller's {name} is a {type(part).__name__}, and only the library's own "
                "sets and costs can be saved; export_c keeps the feedback alone."
            )
        kinds[name], fields = _KINDS[type(part)]
        for field in fields.split():
            owner = part if field in vars(part) else vars(part)["internal"]
            if (value := getattr(owner, field)) is not None:
                arrays[f"{name}.{field}"] = np.asarray(value)
    return Contents({"version": VERSION, "kinds": kinds}, arrays)


@functools.singledispatch
def _contents(controller: Controller) -> Contents:
    if not controller.ok:
        raise ValueError("controller.ok is False, so there is nothing to save; check the solve.")
    cost = controller.cost
    parts = _parts_of(controller.system) | {
        "cost": cost,
        "template": getattr(controller, "template", None),
        "controller": controller,
        "target": cost.target if isinstance(cost, TargetCost) else None,
        "base_cost": cost.original if isinstance(cost, RateCost) else None,
    }
    listed = _listed(parts)
    header, arrays = listed.header, listed.arrays
    tables = controller.internal
    arrays["controller.inputs"] = controller.vertex_inputs
    if isinstance(controller, FacetController):
        header["rule"] = 1 if tables.first_rule else 2
        header["lowest_vertices"] = controller.template.internal.floor
    else:
        arrays |= _named("controller.successors_", tables.successors)
        arrays |= _named("controller.axes_", tables.axes)
    if len(starts_of(controller)):
        arrays["controller.starts"] = starts_of(controller)
    if has_quadratic(controller):
        quadratic, arrays["controller.excess"] = tables.split
        arrays |= _named("quadratic.", quadratic)
    if isinstance(base := parts["base_cost"] or cost, NormCost):
        header["norm"] = f"{base.order:g}"
    return Contents(header, arrays)


@_contents.register
def _(tracker: Tracker) -> Contents:
    """Its controllers differ only in their arrays, which stand under their numbers."""
    if not (report := check(tracker, index=False)).ok:
        raise ValueError(f"The tracker was not saved: it fails verification, {report!r}.")
    tables = tracker.internal
    parts = [_contents(each) for each in tables.controllers]
    arrays = {f"{k}/{name}": a for k, part in enumerate(parts) for name, a in part.arrays.items()}
    own = tables.joint.task._asdict() | {"signals": tables.signals}
    for k, found in enumerate(tables.beside):
        arrays |= _named(f"{k}/controller.beside_", found)
    own |= {name: getattr(tracker.system, name) for name in TRACKER_REST}
    arrays |= {f"tracker.{name}": np.asarray(array) for name, array in own.items()}
    return Contents(parts[0].header | {"tracker": True}, arrays)


@_contents.register
def _(observer: Observer) -> Contents:
    """The sets in which `observer.system` differs from the plant are kept, and not built anew."""
    parts = _parts_of(observer.plant)
    parts |= {name: getattr(observer, name) for name in ("noise", "initial_error")}
    parts |= {f"estimate_{name}": getattr(observer.system, name) for name in ESTIMATE_SETS}
    listed = _listed(parts)
    own = {"observer.sensor": observer.sensor, "observer.gain": observer.gain}
    return Contents(listed.header | {"observer": True}, listed.arrays | own)


def _require_safe(found: Feedback | Observer, path: str | os.PathLike) -> None:
    """Earlier releases saved a design without a check that it holds its starts, and those open."""
    report = check(found, index=False)
    if not is_safe(report):
        raise unverified(report, "")
    if not report.ok:
        warn(
            f"{path} is safe on its domain, but that lacks some of the states that it was "
            f"designed to hold: {report!r}. Design it again.",
            DomainWarning,
        )


def _require_loadable(contents: Contents, given: Feedback | Observer) -> None:
    """Read the contents back, as `load` will."""
    try:
        report = check(contents.feedback(), index=False)
        fault = None if report.ok else f"it fails verification, {report!r}"
    except (ValueError, SynthesisError) as error:
        fault = str(error).rstrip(". ")
    if fault is None:
        return
    remedy = "Save a controller as design or load returned it."
    if any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(given)):
        fault += ". It was rounded to float32, as jit and device_put do with x64 off"
    raise ValueError(f"controller was not saved: {fault}. {remedy}")


def save(controller: Controller | Tracker | Observer, path: str | os.PathLike) -> None:
    """Verify a controller, a tracker or an observer, and write one file, in float64 with no pickle.

    If that fails, any old file is intact. Your own subclasses of `Cost` and `ConvexSet` are code,
    and cannot be saved.
    """
    contents = _contents(hosted(controller))
    _require_loadable(contents, controller)
    write_archive(_as_path(path), contents.header, contents.arrays)


def load(path: str | os.PathLike, *, verify: bool = True) -> Any:
    """Read a file that `save` wrote, and verify what it holds unless `verify` is False.

    Raises `ValueError` for a file that is truncated, foreign, inconsistent or of a newer format.
    """
    header, arrays = read_archive(_as_path(path))
    try:
        found = Contents(header, arrays).feedback()
        if verify:
            _require_safe(found, path)
        return indexed(found)
    except (ValueError, SynthesisError, KeyError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(". ")
        raise ValueError(
            f"{path} is inconsistent: {cause}. Restore it from a copy, or design and save again."
        ) from None
