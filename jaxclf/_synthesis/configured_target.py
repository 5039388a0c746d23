"""The configuration-constrained robust control invariant set, by one linear program."""

from typing import Any

import numpy as np

from .._base.arguments import as_matrix, as_rows
from .._base.errors import SynthesisError
from .._base.progress import progress_bar
from .._geometry import tolerances
from .._geometry.polytope import Polytope
from .._invariance.targets import target_problem
from .._problem.costs import ZeroCost
from .._problem.scaling import centred, checked_system
from .._problem.system import System
from .._problem.uncertainty import worst_rows
from .._templates.template import Template
from .setting import coefficients, make_setting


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
    from .row_generation import RowGeneration

    system = centred(checked_system(system))
    G = as_rows(directions, "directions")
    if G.shape[1] != system.nx or not G.any(1).all():
        raise ValueError(f"directions must be non-zero rows of length {system.nx}, got {G.shape}.")
    if not Polytope(G, np.ones(len(G))).is_bounded:
        raise ValueError("directions leave the set unbounded; add directions on the open side.")
    G = G / np.linalg.norm(G, axis=1, keepdims=True)
    F = np.r_[np.c_[G, np.zeros(len(G))], -np.eye(system.nx + 1)[-1:]]
    size = target_problem(system, ZeroCost()).units.state.min()
    template = Template.from_halfspaces(F, np.r_[np.full(len(G), size), 0.0])
    setting, norms = make_setting(system, ZeroCost(), template)
    units = setting.units
    gain = None if gain is None else as_matrix(gain, "gain", (system.nu, system.nx))

    def goal(program: Any) -> tuple[Any, list[Any]]:
        total = norms[:-1] @ program.z[:-1] / norms[:-1].sum()
        if gain is None:
            return total, [program.z >= 0]
        scaled_gain = gain * units.state / units.input[:, None]
        return total, [program.z >= 0, program.inputs == program.vertices[:, :-1] @ scaled_gain.T]

    data = coefficients(setting, setting.template.F, 1.0)
    found = RowGeneration(setting, data, progress_bar("", None, False)).solve(goal)
    if found is not None:
        x = found.vertices[:, :-1]
        u = found.inputs
        excess = worst_rows(setting.system, data.F[:-1, :-1], x, u) - found.z[:-1]
        if excess.max() <= tolerances.VERIFICATION * max(found.z.max(), 1e-2):
            return Polytope(G, (found.z * norms)[:-1].clip(0))
    raise SynthesisError(
        "No set with these directions is robustly invariant within the limits. Add directions, or "
        "use robust_invariant_target."
    )
