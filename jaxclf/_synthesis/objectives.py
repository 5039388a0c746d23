"""What the program minimises: the paper's objectives σ(z), the user's own, or the default."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base import tolerances
from .._base.arguments import as_square, as_vector
from .._base.record import to_host
from .._geometry.solvers import Outcome, cp
from .._templates.template import Solution, Template, row_lengths
from .program import ConvexProgram, Goal, Minimand, RowGeneration
from .setting import Setting, own_point

Objective = Callable[[Any], Any]

# An objective's size is taken from its values at the template's z, and this far to either side.
_NUDGE = 0.1


def user_goal(objective: Objective, setting: Setting, template: Template) -> Goal:
    """The goal of an objective on the z of the user's template."""
    lengths = row_lengths(template, setting.units)
    shifts = template.F @ setting.units.vertex_origin

    def stated(scaled_z: Any) -> Minimand:
        result = objective(cp.multiply(lengths, scaled_z) + shifts)
        expression, constraints = result if isinstance(result, tuple) else (result, [])
        return Minimand(expression, list(constraints))

    if not callable(objective):
        raise ValueError("objective must be a function of z; see jaxclf.objectives.")
    probe = cp.Variable(len(lengths))
    expression, constraints = stated(probe)
    scalar = isinstance(expression, cp.Expression) and expression.is_scalar()
    if not (scalar and expression.is_convex() and all(c.is_dcp() for c in constraints)):
        raise ValueError(
            "objective must return a convex scalar cvxpy expression of z, or that and a list of "
            "convex constraints; it is minimised."
        )
    values = []
    for nudge in (0.0, _NUDGE, -_NUDGE):
        probe.value = setting.template.z + nudge
        with np.errstate(all="ignore"):
            value = expression.value
            values.append(np.nan if value is None else np.sum(np.asarray(value)))
    size = np.ptp(values) if np.isfinite(values).all() and np.ptp(values) else 1.0

    def goal(program: ConvexProgram) -> Minimand:
        found = stated(program.z)
        return Minimand(found.expression / size, found.constraints)

    return goal


def default_solutions(solver: RowGeneration, last_try: bool) -> Iterator[Solution | Outcome]:
    """The lowest M on the template's domain, or else on the largest domain that is feasible."""
    setting = solver.setting
    walls = setting.template.walls
    configuration = setting.template.internal
    on_walls, on_pieces = np.split(setting.shares, [walls])

    def lowest(domain: Callable[[Any], Any]) -> Goal:
        return lambda program: Minimand(-on_pieces @ program.z[walls:], [domain(program.z[:walls])])

    def size(z: Any) -> Any:
        return on_walls.clip(0) @ cp.sqrt(z) + on_walls.clip(max=0) @ z

    # A strategy's reference is arbitrary, and may be far smaller than its intended domain.
    volume = configuration.volumes(configuration.vertices).sum()
    if volume >= tolerances.SHRINKAGE * configuration.intended_volume:
        yield solver.solve(lowest(lambda z: z == setting.template.z[:walls]))
    if configuration.inputs is not None and solver.admits(own_point(setting)):
        # The solver can stall on a program with next to no interior. This point needs no solver.
        yield own_point(setting)
    widest = solver.solve(lambda program: Minimand(-size(program.z[:walls]), []))
    if isinstance(widest, Solution):
        reached = size(widest.z[:walls].clip(0)).value
        # The lowest M gives up a little of the largest domain, to leave the solver an interior.
        found = solver.solve(lowest(lambda z: size(z) >= reached - tolerances.COINCIDENT))
        # That program has a solution, whatever the solver says.
        yield found if isinstance(found, Solution) else Outcome.STALLED
    if last_try or isinstance(widest, Outcome):
        yield widest


def linear(c: Any) -> Objective:
    """Minimise cᵀ z. Negative weights enlarge the epigraph: they widen the domain and lower M."""
    weights = as_vector(c, "c")
    return lambda z: as_vector(weights, "c", z.size) @ z


def frozen_domain(template: Template, z1: Any = None, c: Any = None) -> Objective:
    """Fix the walls at `z1` and minimise cᵀ z₂. The defaults are the template's z₁ and c = -1."""
    walls = template.walls
    own = to_host(template).z
    z1 = as_vector(own[:walls] if z1 is None else z1, "z1", walls)
    weights = as_vector(-np.ones(len(own) - walls) if c is None else c, "c", len(own) - walls)
    size = np.abs(own[:walls]) + np.abs(z1) + np.finfo(float).tiny
    return lambda z: (weights @ z[walls:], [z[:walls] / size == z1 / size])


def distance(zeta: Any, W: Any = None) -> Objective:
    """Minimise ‖W (z - ζ)‖∞ for ζ from `outer_bound`. `W` is a matrix or its diagonal."""
    zeta = as_vector(zeta, "zeta")
    weight = as_square(np.ones(len(zeta)) if W is None else W, "W")
    if len(weight) != len(zeta):
        raise ValueError(f"W has {len(weight)} rows, but zeta has {len(zeta)} entries; match them.")

    def objective(z: Any) -> Any:
        return cp.norm(weight @ (z - as_vector(zeta, "zeta", z.size)), "inf")

    return objective
