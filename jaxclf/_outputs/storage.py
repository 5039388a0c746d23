"""Save a controller with its plant, cost and template, and load it back."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import SynthesisError
from .._base.record import assemble
from .._control.controller import Controller, host_controller, indexed, make_controller
from .._control.verification import certified
from .._geometry import tolerances
from .._geometry.ellipsoid import Ellipsoid
from .._geometry.hull import support
from .._geometry.polytope import Polytope, from_both
from .._geometry.transforms import Combined
from .._invariance.input_rate import RateCost
from .._invariance.target_cost import TargetCost
from .._problem.costs import Cost, NormCost, QuadraticCost, ZeroCost
from .._problem.scaling import checked_problem
from .._problem.system import System
from .._templates.template import Template, count_walls
from .archive import read_archive, write_archive

# These names are in users' files: never change one without a migration.
_KINDS: dict[type, tuple[str, dict[str, str]]] = {
    Polytope: ("polytope", {"H": "H", "h": "h", "vertices": "_vertices"}),
    Ellipsoid: ("ellipsoid", {"P": "P", "center": "center"}),
    QuadraticCost: ("quadratic", {"Q": "Q", "R": "R", "N": "N"}),
    RateCost: ("rate", {"weight": "weight"}),
    Combined: ("combined", {}),
    TargetCost: ("target", {"Q": "Q", "R": "R", "gain": "gain"}),
    NormCost: ("norm", {"Q": "Q", "R": "R"}),
    ZeroCost: ("zero", {}),
    System: (
        "system",
        {"A": "A", "B": "B", "model_A": "_As", "model_B": "_Bs", "model_w": "_ws"}
        | {"setpoint": "setpoint", "setpoint_input": "setpoint_input"},
    ),
    Template: (
        "template",
        {"F": "F", "z": "z"}
        | {name: f"_{name}" for name in ("vertices", "inputs", "intended_volume", "incidence")}
        | {name: f"_{name}" for name in ("edges", "bases", "simplices", "regions")},
    ),
    Controller: (
        "controller",
        {"z": "z", "contraction": "contraction", "vertices": "vertices", "inputs": "vertex_inputs"},
    ),
}
_SETS = ("state_set", "input_set", "disturbance", "joint_set")


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a string or a Path, got {type(path).__name__}.")
    return Path(path).expanduser()


def save(controller: Controller, path: str | os.PathLike) -> None:
    """Write one file, in float64 and with no pickle. If that fails, any old file is intact.

    Your own subclasses of `Cost` and `ConvexSet` are code, and cannot be saved.
    """
    controller = host_controller(controller)
    if not controller.ok:
        raise ValueError("controller.ok is False, so there is nothing to save; check the solve.")
    system = controller.system
    cost = controller.cost
    template = controller.template
    parts = {"system": system, "cost": cost, "template": template, "controller": controller}
    parts |= {name: getattr(system, name) for name in _SETS}
    parts["target"] = cost.target if isinstance(cost, TargetCost) else None
    parts["base_cost"] = cost.original if isinstance(cost, RateCost) else None
    kinds = {}
    arrays = {}
    waiting = list(parts.items())
    while waiting:
        name, part = waiting.pop(0)
        if part is None:
            continue
        if isinstance(part, Combined):
            waiting += [(f"{name}.{k}", member) for k, member in enumerate(part.parts)]
            arrays |= {f"{name}.map_{k}": into for k, into in enumerate(part.maps)}
        if type(part) not in _KINDS:
            raise ValueError(
                f"The controller's {name} is a {type(part).__name__}, and only the library's own "
                "sets and costs can be saved; export_c keeps the feedback alone."
            )
        kinds[name], fields = _KINDS[type(part)]
        values = {f"{name}.{key}": getattr(part, field) for key, field in fields.items()}
        arrays |= {key: np.asarray(value) for key, value in values.items() if value is not None}
    header = {"kinds": kinds, "lowest_vertices": template._floor}
    if isinstance(base := parts["base_cost"] or cost, NormCost):
        header["norm"] = f"{base.order:g}"
    write_archive(_as_path(path), header, arrays)


class _Contents:
    """A file's arrays, each checked as it is taken."""

    def __init__(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self.header = header
        self.kinds = header["kinds"]
        self.arrays = arrays

    def take(self, name: str, *shape: int | None, below: Any = None) -> np.ndarray:
        """An array of this shape, where None is any length; of indices if `below` is given."""
        array = self.arrays[name]
        lengths = zip(shape, array.shape, strict=False)
        if array.ndim != len(shape) or any(wanted not in (None, got) for wanted, got in lengths):
            raise ValueError(f"{name} has the shape {array.shape}, which does not fit the rest")
        if array.dtype.kind != ("f" if below is None else "i") or not np.isfinite(array).all():
            raise ValueError(f"{name} has the wrong type or is not finite")
        if below is not None and not ((array >= 0) & (array < below)).all():
            raise ValueError(f"{name} has an index out of range")
        return array

    def region(self, name: str, n: int) -> Any:
        if name not in self.kinds:
            return None
        if self.kinds[name] == "combined":
            count = sum(key.startswith(f"{name}.map_") for key in self.arrays)
            maps = [self.take(f"{name}.map_{k}", None, n) for k in range(max(count, 1))]
            parts = [self.region(f"{name}.{k}", len(into)) for k, into in enumerate(maps)]
            if None in parts:
                raise ValueError(f"{name} lacks one of its parts")
            return Combined(tuple(parts), tuple(maps))
        if self.kinds[name] == "ellipsoid":
            return Ellipsoid(self.take(f"{name}.P", n, n), self.take(f"{name}.center", n))
        H = self.take(f"{name}.H", None, n)
        h = self.take(f"{name}.h", len(H))
        fresh = Polytope(H, h)
        if n > tolerances.MAX_ENUMERATED_DIMENSION or not fresh.is_bounded:
            # Version 1 kept bounds of 1e15 and more, with the vertices that they give.
            finite = h < tolerances.NO_LIMIT
            return from_both(H[finite], h[finite], None)
        stored = from_both(H, h, self.take(f"{name}.vertices", None, n))
        rows = np.r_[H, Polytope.from_vertices(stored.vertices).H]
        apart = np.abs(support(stored.vertices, rows) - support(fresh.vertices, rows))
        if (
            apart > tolerances.VERIFICATION * np.abs(rows) @ np.abs(fresh.vertices).max(0) + 1e-15
        ).any():
            raise ValueError(f"the vertices of {name} are not those of its inequalities")
        return stored

    def system(self) -> System:
        B = self.take("system.B", None, None)
        nx, nu = B.shape
        if max(nx, nu) > tolerances.MAX_STATES:
            raise ValueError(f"system.B has the shape {B.shape}, over the size limit")
        As = self.take("system.model_A", None, nx, nx)
        Bs = self.take("system.model_B", len(As), nx, nu)
        ws = self.take("system.model_w", len(As), nx)
        dimensions = nx, nu, nx, nx + nu
        given = {name: self.region(name, n) for name, n in zip(_SETS, dimensions, strict=True)}
        if self.header["version"] > 1:
            given["setpoint"] = self.take("system.setpoint", nx)
            given["setpoint_input"] = self.take("system.setpoint_input", nu)
        models = list(zip(As, Bs, ws, strict=True))
        return System(self.take("system.A", nx, nx), B, models=models, **given)

    def cost(self, nx: int, nu: int, name: str = "cost") -> Cost:
        if (kind := self.kinds[name]) == "zero":
            return ZeroCost()
        if kind == "rate" and name == "cost":
            return RateCost(self.cost(nx - nu, nu, "base_cost"), self.take("cost.weight", nu, nu))
        Q = self.take(f"{name}.Q", None, nx)
        R = self.take(f"{name}.R", None, nu)
        if kind == "target":
            return TargetCost(Q, R, self.take(f"{name}.gain", nu, nx), self.region("target", nx))
        if kind == "norm":
            return NormCost(Q, R, float(self.header["norm"]))
        if kind != "quadratic":
            raise ValueError(f"the kind of cost {kind!r} is unknown")
        crossed = f"{name}.N" in self.arrays
        return QuadraticCost(Q, R, self.take(f"{name}.N", nx, nu) if crossed else None)

    def template(self, n: int, nu: int) -> Template:
        F = self.take("template.F", None, n)
        vertices = self.take("template.vertices", None, n)
        f = len(F)
        v = len(vertices)
        simplices = self.take("template.simplices", None, n, below=v)
        floor = self.header["lowest_vertices"]
        if not isinstance(floor, int) or not 0 < floor <= v:
            raise ValueError("lowest_vertices is out of range")
        known = "template.inputs" in self.arrays
        return assemble(
            Template,
            F=F,
            z=self.take("template.z", f),
            walls=count_walls(F),
            _vertices=vertices,
            _floor=floor,
            _incidence=self.take("template.incidence", None, 2, below=[v, f]),
            _edges=self.take("template.edges", None, 2, below=[v, f]),
            _bases=self.take("template.bases", v, n, below=f),
            _simplices=simplices,
            _regions=self.take("template.regions", len(simplices), below=f),
            _intended_volume=self.take("template.intended_volume"),
            _inputs=self.take("template.inputs", v, nu) if known else None,
        )

    def controller(self) -> Controller:
        system = self.system()
        system, cost = checked_problem(system, self.cost(system.nx, system.nu))
        template = self.template(system.nx + 1, system.nu)
        vertices = self.take("controller.vertices", *template._vertices.shape)
        inputs = self.take("controller.inputs", len(vertices), system.nu)
        solution = self.take("controller.z", len(template.F)), vertices, inputs
        return make_controller(
            system, cost, template, self.take("controller.contraction"), solution
        )


def load(path: str | os.PathLike, *, verify: bool = True) -> Controller:
    """Read a file that `save` wrote, and verify the controller unless `verify` is False.

    Raises `ValueError` for a file that is truncated, foreign, inconsistent or of a newer format.
    """
    contents = read_archive(_as_path(path))
    try:
        controller = _Contents(*contents).controller()
        return certified(controller, "") if verify else indexed(controller)
    except (ValueError, SynthesisError, KeyError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(". ")
        raise ValueError(
            f"{path} is inconsistent: {cause}. Restore it from a copy, or design and save again."
        ) from None
