"""Recheck a controller from its own numbers, in float64 on the host."""

import itertools

import equinox as eqx
import numpy as np

from .._base.arrays import blocks
from .._base.errors import SynthesisError
from .._base.record import Record
from .._geometry import tolerances
from .._geometry.convex_set import on_host
from .._geometry.epigraph import heights_at
from .._geometry.hull import support
from .._geometry.triangulation import signed_volumes
from .._problem.system import limited
from .._problem.uncertainty import is_additive, worst_rows
from .controller import Controller, host_controller, indexed, successor_bounds
from .interpolation import Charts


class Report(Record):
    """The result of `verify`.

    Attributes:
        residuals: each condition's worst breach, relative to the size of its set or of M.
        tolerance: the largest that passes.
    """

    residuals: dict[str, float]
    tolerance: float = eqx.field(static=True, default=tolerances.VERIFICATION)

    @property
    def failures(self) -> list[str]:
        """The conditions that do not hold."""
        return [name for name, value in self.residuals.items() if not value <= self.tolerance]

    @property
    def ok(self) -> bool:
        """Whether every condition holds."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        shown = self.failures or [max(self.residuals, key=self.residuals.__getitem__)]
        worst = ", ".join(f"{name} {self.residuals[name]:.2g}" for name in shown)
        return f"Report(ok={self.ok}, worst: {worst})"


def _is_well_formed(controller: Controller) -> bool:
    F = controller.template.F
    z = controller.z
    walls = controller.template.walls
    numbers = F, z, controller.vertices, controller.vertex_inputs
    return bool(
        controller.ok
        and all(np.isfinite(array).all() for array in numbers)
        and 0 <= controller.contraction <= 1
        and (F[:walls, -1] == 0).all()
        and (F[walls:, -1] < 0).all()
        and (z[:walls] > F[:walls, :-1] @ controller._centre).all()
        and (controller.template._regions >= walls).all()
    )


def _vertex_conditions(controller: Controller) -> dict[str, float]:
    """The conditions of the paper's Theorems 1 and 2. Convexity carries them to each simplex."""
    system = controller.system
    template = controller.template
    walls = controller.template.walls
    vertices = controller.vertices
    u = controller.vertex_inputs
    x = vertices[:, :-1]
    heights = vertices[:, -1]
    F, z = controller._epigraph()[:2]
    stage = controller.cost._values(x - system.setpoint, u - system.setpoint_input)
    top = max(heights.max(), stage.max()) or 1.0
    depths = z[:walls] - F[:walls, :-1] @ controller._centre
    sizes = np.r_[depths, np.full(len(z) - walls, top)]
    bounds = successor_bounds(controller)
    contraction = []
    descent = []
    for part in blocks(len(x), len(z) * len(system._As)):
        excess = (worst_rows(system, F[:, :-1], x[part], u[part]) - bounds) / sizes
        contraction.append(excess[:, :walls].max())
        descent.append((excess[:, walls:].max(1) + (stage - heights)[part] / top).max())
    regions = template._regions
    off_facet = (
        np.einsum("scn,sn->sc", vertices[template._simplices], F[regions]) - z[regions, None]
    )
    # A steep facet magnifies the rounding of a vertex that lies a hair beyond it.
    spans = np.maximum(sizes, np.abs(F[:, :-1]) @ np.ptp(x, axis=0) / 2)
    # The set-point must be in the domain, and M 0 there unless something pushes the state off it.
    at_rest = 0.0 if is_additive(system) else heights_at(F, z, walls, system.setpoint[None])[0]
    outside = ((F[:walls, :-1] @ system.setpoint - z[:walls]) / depths).max()
    limits = {
        name.replace("_set", " limits"): on_host(region.excess, points).max()
        for name, (region, points) in limited(system, x, u).items()
    }
    return {
        "configuration": max(((support(vertices, F) - z) / spans).max(), -off_facet.min() / top),
        **limits,
        "contraction": np.max(contraction),
        "descent": np.max(descent),
        "zero minimum": max(abs(heights.min()), at_rest, -stage.min(), top * outside) / top,
    }


def _tiling(controller: Controller) -> float:
    """How far the simplices are from covering the domain exactly once.

    If every unpaired side of a simplex lies in a wall, the parity of the cover is the same all
    over the domain; one point shows that it is odd. The volumes then rule out overlaps.
    """
    x = controller.vertices[:, :-1] - controller._centre
    simplices = controller.template._simplices
    nx = x.shape[1]
    normals = controller._normals()
    sides = simplices[:, list(itertools.combinations(range(nx + 1), nx))].reshape(-1, nx)
    sides, counts = np.unique(np.sort(sides), axis=0, return_counts=True)
    rim = x[sides[counts % 2 == 1]]
    volumes = np.abs(signed_volumes(x[simplices]))
    if not len(rim) or not volumes.sum():
        return np.inf
    parts = blocks(len(rim), nx * len(normals))
    off_wall = max((1 - (rim[part] @ normals.T).min(1).max(1)).max() for part in parts)
    cones = np.abs(signed_volumes(np.concatenate([0 * rim[:, :1], rim], axis=1)))
    generic = np.sqrt(np.arange(2, nx + 3))
    probe = generic @ x[simplices[volumes.argmax()]] / generic.sum()
    covers = np.sum(Charts(x, simplices).score(list(probe), None) > 0)
    return max(off_wall, abs(volumes.sum() / cones.sum() - 1), float(covers != 1))


def _tables(controller: Controller, index: bool) -> float:
    """Whether the tables that the feedback reads are those of these vertices."""
    x = controller.vertices[:, :-1] - controller._centre
    stored = controller._charts
    fresh = Charts(x, controller.template._simplices)
    solid = fresh.sensitivity < 1e6
    if not np.allclose(stored.sensitivity[solid], fresh.sensitivity[solid], rtol=1e-6):
        return np.inf
    if (stored.sensitivity[~solid] < 5e5).any():
        return np.inf
    if index and controller._index is not None and controller != indexed(controller):
        return np.inf
    chosen = np.flatnonzero(solid)
    corners = x[controller.template._simplices[chosen]]
    found = np.array(stored.coordinates(list(corners.T), chosen))
    return np.abs(found - np.eye(len(found))[..., None]).max(initial=0.0)


def _check(controller: Controller, index: bool) -> Report:
    if not _is_well_formed(controller):
        return Report({"well formed": np.inf})
    residuals = _vertex_conditions(controller)
    residuals |= {"tiling": _tiling(controller), "tables": _tables(controller, index)}
    return Report({name: float(np.maximum(value, 0.0)) for name, value in residuals.items()})


def verify(controller: Controller) -> Report:
    """Recheck every condition at every vertex and extreme uncertainty, and the regions' tiling.

    It trusts no solver, and works in float64 whatever JAX's precision is.
    """
    return _check(host_controller(controller), index=True)


def certified(controller: Controller, remedy: str) -> Controller:
    """The controller with its index, if it passes verification."""
    report = _check(controller, index=False)
    if not report.ok:
        raise SynthesisError(f"The controller failed verification: {report!r}. {remedy}")
    return indexed(controller)
