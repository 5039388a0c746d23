"""The configuration-constrained robust control invariant set, by one linear program."""

from typing import Any

import numpy as np

from .._base import tolerances
from .._base.arguments import as_matrix, as_rows
from .._base.messages import SynthesisError, progress_bar
from .._geometry.polytope import Polytope
from .._geometry.solvers import Outcome
from .._invariance.targets import near_target
from .._problem.costs import ZeroCost, scaled_gain
from .._problem.problem import admit, checked_system
from .._problem.successors import worst_rows
from .._problem.system import System
from .._templates.template import Solution, Template, row_lengths
from .program import ConvexProgram, Minimand, RowGeneration
from .setting import around_template, coefficients, make_setting


def configured_target(system: System, directions: Any, gain: Any = None) -> Polytope:
    """The smallest robust control invariant {directions x <= z} of one configuration.

    It minimises the sum of z over unit directions, with the vertex inputs as variables: the min-max
    program for a zero cost. The set is measured from the set-point and holds it, and its
    configuration is that of z = 1.

    Args:
        system: a plant with an additive disturbance.
        directions: the facet normals, one a row.
        gain: tie the vertex inputs to u = gain x, so that the set can be a `TargetCost`'s target.
    """
    system = checked_system(system)
    G = as_rows(directions, "directions")
    if G.shape[1] != system.nx or not G.any(1).all():
        raise ValueError(f"directions must be non-zero rows of length {system.nx}, got {G.shape}.")
    if not Polytope(G, np.ones(len(G))).is_bounded:
        raise ValueError("directions leave the set unbounded; add directions on the open side.")
    G = G / np.linalg.norm(G, axis=1, keepdims=True)
    F = np.r_[np.c_[G, np.zeros(len(G))], -np.eye(system.nx + 1)[-1:]]
    problem = admit(system, ZeroCost())
    size = near_target(problem).units.state.min()
    z = np.r_[size + G @ system.setpoint, 0.0]
    template = Template.from_halfspaces(F, z)
    setting = make_setting(around_template(problem, template), template)
    # A target is no domain, and needs no room for rounding.
    setting = setting._replace(clearance=np.array(0.0))
    lengths = row_lengths(template, setting.units)[:-1]
    gain = None if gain is None else as_matrix(gain, "gain", (system.nu, system.nx))

    def goal(program: ConvexProgram) -> Minimand:
        constraints = [program.z >= 0]
        if gain is not None:
            linear = program.vertices[:, :-1] @ scaled_gain(gain, setting.units).T
            constraints.append(program.inputs == linear)
        return Minimand(lengths @ program.z[:-1] / lengths.sum(), constraints)

    data = coefficients(setting, setting.template.F, 1.0)
    found = RowGeneration(setting, data, progress_bar("", None, False)).solve(goal)
    if isinstance(found, Solution):
        x = found.vertices[:, :-1]
        u = found.inputs
        excess = worst_rows(setting.system, data.F[:-1, :-1], x, u) - found.z[:-1]
        if excess.max() <= tolerances.VERIFICATION * max(found.z.max(), tolerances.COLLAPSE):
            return Polytope(G, (found.z[:-1] * lengths).clip(0))
    if found is not Outcome.INFEASIBLE:
        raise SynthesisError("The solver stalled on these directions; use robust_invariant_target.")
    raise SynthesisError(
        "No set with these directions is robustly invariant within the limits. Add directions, or "
        "use robust_invariant_target."
    )
