"""A file's arrays as a controller, each checked as it is taken."""

from typing import Any

import numpy as np

from .._base import tolerances
from .._base.record import assemble, replace, replace_internal
from .._control.certificate import Certificate, Points, Quadratic
from .._control.controller import Controller, Feedback, starts_of, with_starts
from .._control.facets.controller import make_controller
from .._control.points.controller import certificate_of, make_point_controller
from .._control.tracking.task import Task, equilibria_of, system_at
from .._control.tracking.tracker import Tracker, make_tracker
from .._geometry.combinations import Combinations
from .._geometry.convex_set import Ellipsoid
from .._geometry.halfspaces import minimize_linear
from .._geometry.hull import support
from .._geometry.polytope import Polytope, from_both
from .._geometry.transforms import Combined
from .._geometry.zonotope import Invariance, Zonotope
from .._invariance.target_cost import TargetCost
from .._problem.costs import Cost, NormCost, QuadraticCost, ZeroCost
from .._problem.problem import Statement, checked_statement, lacks_facets
from .._problem.system import SET_NAMES, System, rest_of
from .._reductions.input_rate import RateCost
from .._reductions.observer import Observer, checked_sensing, restored_observer
from .._templates.template import Configuration, Solution, Template, count_walls

# The fields in which a tracker's system differs from those of its controllers.
TRACKER_REST = ("setpoint", "setpoint_input", "offset")
# Those in which an observer's system differs from its plant.
ESTIMATE_SETS = ("state_set", "disturbance", "joint_set")


def _flat_polytope(name: str, H: np.ndarray, h: np.ndarray, vertices: np.ndarray) -> Polytope:
    """In many dimensions, only a polytope made from its vertices has any."""
    fresh = Polytope.from_vertices(vertices)
    rows = np.r_[H, fresh.H]
    farthest = [minimize_linear(-row, H, h) for row in rows]
    reached = [row @ x.point if x.solved else np.inf for row, x in zip(rows, farthest, strict=True)]
    noise = tolerances.SOLVER * np.abs(vertices).max()
    _require_same(name, rows, vertices, np.array(reached), noise)
    return from_both(H, h, vertices)


def _require_same(
    name: str, rows: np.ndarray, vertices: np.ndarray, reached: np.ndarray, noise: float
) -> None:
    """The vertices must reach as far along each row as the inequalities do."""
    rounding = tolerances.VERIFICATION * np.abs(rows) @ np.abs(vertices).max(0)
    if not (np.abs(support(vertices, rows) - reached) <= rounding + noise).all():
        raise ValueError(f"the vertices of {name} are not those of its inequalities")


def _for_system(controller: Controller, system: System) -> Controller:
    """Its first point may differ from that system's set-point by another machine's rounding."""
    certificate = certificate_of(controller)
    x, u, values = certificate.points
    pairs = np.c_[x, u]
    rest = rest_of(system)
    if (np.abs(pairs[0] - rest) <= tolerances.NEGLIGIBLE * np.abs(pairs).max(0)).all():
        pairs[0] = rest
    points = Points(pairs[:, : system.nx], pairs[:, system.nx :], values)
    parts = controller.contraction, certificate._replace(points=points), controller.internal.axes
    stated = Statement(system, controller.cost)
    exact = make_point_controller(stated, *parts, controller.internal.is_listed)
    return with_starts(exact, starts_of(controller))


class Contents:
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
        if self.kinds[name] == "zonotope" and name == "target":
            generators = self.take("target.generators", None, n)
            count = len(generators)
            # Before version 3 there was one model, and no axis for it.
            models = [None] * (self.header["version"] > 2)
            transition = self.take("target.transition", *models, count, count)
            if not transition.size:
                raise ValueError("target.transition is empty")
            spread = self.take("target.spread", count, n)
            invariance = Invariance(transition.reshape(-1, count, count), spread)
            return Zonotope(self.take("target.center", n), generators, invariance)
        H = self.take(f"{name}.H", None, n)
        h = self.take(f"{name}.h", len(H))
        fresh = Polytope(H, h)
        if n > tolerances.MAX_ENUMERATED_DIMENSION and f"{name}.vertices" in self.arrays:
            return _flat_polytope(name, H, h, self.take(f"{name}.vertices", None, n))
        if n > tolerances.MAX_ENUMERATED_DIMENSION or not fresh.is_bounded:
            # Version 1 kept bounds of 1e15 and more, with the vertices that they give.
            finite = h < tolerances.NO_LIMIT
            return from_both(H[finite], h[finite], None)
        stored = from_both(H, h, self.take(f"{name}.vertices", None, n))
        rows = np.r_[H, Polytope.from_vertices(stored.vertices).H]
        reached = support(fresh.vertices, rows)
        _require_same(name, rows, stored.vertices, reached, tolerances.LAST_DIGIT)
        return stored

    def system(self) -> System:
        B = self.take("system.B", None, None)
        nx, nu = B.shape
        if max(nx, nu) > tolerances.MAX_STATES:
            raise ValueError(f"system.B has the shape {B.shape}, over the size limit")
        As = self.take("system.model_A", None, nx, nx)
        Bs = self.take("system.model_B", len(As), nx, nu)
        ws = self.take("system.model_w", len(As), nx)
        dimensions = nx, nu, nx + nu, nx
        given = {name: self.region(name, n) for name, n in zip(SET_NAMES, dimensions, strict=True)}
        if self.header["version"] > 1:
            given["setpoint"] = self.take("system.setpoint", nx)
            given["setpoint_input"] = self.take("system.setpoint_input", nu)
        given["offset"] = np.zeros(nx)
        if self.header["version"] > 2:
            given["offset"] = self.take("system.offset", nx)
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
        internal = assemble(
            Configuration,
            vertices=vertices,
            floor=floor,
            incidence=self.take("template.incidence", None, 2, below=[v, f]),
            edges=self.take("template.edges", None, 2, below=[v, f]),
            bases=self.take("template.bases", v, n, below=f),
            simplices=simplices,
            regions=self.take("template.regions", len(simplices), below=f),
            intended_volume=self.take("template.intended_volume"),
            inputs=self.take("template.inputs", v, nu) if known else None,
            unpadded=None,
        )
        z = self.take("template.z", f)
        return assemble(Template, F=F, z=z, walls=count_walls(F), internal=internal)

    def observer(self) -> Observer:
        plant = self.system()
        nx, nu = plant.B.shape
        sensor = self.take("observer.sensor", None, nx)
        gain = self.take("observer.gain", nx, len(sensor))
        noise = self.region("noise", len(sensor))
        sensing = checked_sensing(plant, sensor, noise, gain, self.region("initial_error", nx))
        sizes = zip(ESTIMATE_SETS, (nx, nx, nx + nu), strict=True)
        sets = {name: self.region(f"estimate_{name}", n) for name, n in sizes}
        return restored_observer(sensing, replace(plant, internal=None, **sets))

    def feedback(self) -> Feedback | Observer:
        if self.header.get("observer"):
            return self.observer()
        return self.tracker() if self.header.get("tracker") else self.controller()

    def controller(self) -> Controller:
        system = self.system()
        stated = checked_statement(system, self.cost(system.nx, system.nu))
        is_points = self.kinds.get("controller") == "points"
        found = self.in_vertex_form(stated) if is_points else self.with_facets(stated)
        if "controller.starts" in self.arrays:
            return with_starts(found, self.take("controller.starts", None, system.nx))
        return found

    def tracker(self) -> Tracker:
        signals = self.take("tracker.signals", None, None)
        if not signals.size or self.kinds["controller"] != "points":
            raise ValueError("tracker.signals is empty, or its controllers have no points")
        controllers = [self._numbered(k).controller() for k in range(len(signals))]
        system = controllers[0].system
        if any(each.system.B.shape != system.B.shape for each in controllers):
            raise ValueError("the tracker's controllers are for different plants")
        sizes = zip(TRACKER_REST, (system.nx, system.nu, system.nx), strict=True)
        rest = {name: self.take(f"tracker.{name}", size) for name, size in sizes}
        output = self.take("tracker.output", None, system.nx)
        load = self.take("tracker.load", system.nx, signals.shape[1] - len(output))
        feedthrough = np.zeros((len(output), system.nu))
        if "tracker.feedthrough" in self.arrays:
            feedthrough = self.take("tracker.feedthrough", *feedthrough.shape)
        task = Task(output, feedthrough, load, self.take("tracker.box", 2, signals.shape[1]))
        if not len(output) or (task.box[0] >= task.box[1]).any():
            raise ValueError("tracker.output or tracker.box is empty")
        stated = Statement(replace(system, **rest), controllers[0].cost)
        # Reading a system rounds its set-point anew, so each is given the exact one.
        equilibria = equilibria_of(stated.system, task)
        exact = [system_at(stated.system, task, equilibria, signal) for signal in signals]
        controllers = [_for_system(*pair) for pair in zip(controllers, exact, strict=True)]
        shape = len(output), None, system.nx + 1
        beside = [
            self._numbered(k).combinations("beside", len(each.vertices), *shape)
            for k, each in enumerate(controllers)
            if each.internal.is_listed
        ]
        return make_tracker(stated, task, signals, controllers, beside)

    def _numbered(self, number: int) -> "Contents":
        prefix = f"{number}/"
        own = [name for name in self.arrays if name.startswith(prefix)]
        return Contents(self.header, {name.removeprefix(prefix): self.arrays[name] for name in own})

    def combinations(self, name: str, points: int, *shape: int | None) -> Combinations:
        corners = self.take(f"controller.{name}_corners", *shape, below=points)
        return Combinations(corners, self.take(f"controller.{name}_weights", *corners.shape))

    def quadratic(self, nx: int, nu: int) -> Quadratic:
        return Quadratic(
            self.take("quadratic.matrix", nx, nx),
            self.take("quadratic.gain", nu, nx),
            self.take("quadratic.curvature", nu, nu),
        )

    def in_vertex_form(self, stated: Statement) -> Controller:
        nx, nu = stated.system.B.shape
        vertices = self.take("controller.vertices", None, nx + 1)
        points = len(vertices)
        successors = self.combinations("successors", points, None, points, nx + 1)
        if not len(successors.corners):
            raise ValueError("controller.successors_corners is empty")
        inputs = self.take("controller.inputs", points, nu)
        values = vertices[:, -1]
        quadratic = None
        if any(name.startswith(("quadratic.", "controller.excess")) for name in self.arrays):
            values = self.take("controller.excess", points)
            quadratic = self.quadratic(nx, nu)
        if points <= nx or not values.max() > 0:
            raise ValueError("controller.vertices has too few points, or no values")
        certificate = Certificate(Points(vertices[:, :-1], inputs, values), successors, quadratic)
        axes = self.combinations("axes", points, 2 * nx, nx + 1)
        # A listed target's vertices follow the set-point, at its value.
        is_listed = vertices[1, -1] == 0
        contraction = self.take("controller.contraction")
        found = make_point_controller(stated, contraction, certificate, axes, is_listed)
        return replace(found, vertices=vertices)

    def with_facets(self, stated: Statement) -> Controller:
        system = stated.system
        if (lack := lacks_facets(stated)) is not None:
            raise ValueError(lack)
        template = self.template(system.nx + 1, system.nu)
        vertices = self.take("controller.vertices", *template.internal.vertices.shape)
        inputs = self.take("controller.inputs", len(vertices), system.nu)
        solution = Solution(self.take("controller.z", len(template.F)), vertices, inputs)
        found = make_controller(stated, template, self.take("controller.contraction"), solution)
        rule = self.header.get("rule", 1)
        if rule not in (1, 2):
            raise ValueError(f"the rule of verification {rule!r} is unknown")
        return replace_internal(found, first_rule=rule == 1)
