"""The smoothed program of one configuration in cvxpy, with everything else as parameters."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Numeric
from .._base.record import Record
from .._synthesis.program import Minimand, Program, Terms, state_program
from .._synthesis.setting import Coefficients, Setting
from .._templates.template import reconfigured
from .layer_objective import INPUT_WEIGHT, Z_WEIGHT, rewards
from .machinery import trimmed_setting

# Where facets are nearly parallel a vertex slides far for next to nothing, from kink to kink. This
# pull towards its place in the template does what the native engine's barrier does.
_VERTEX_WEIGHT = 10.0


class Layout(Record):
    """All that is constant in a program. It compares by value."""

    # Its system and cost are None.
    setting: Setting
    rows: Int[Numeric, "moving rows"]
    constants: Terms
    smoothing: Float[Numeric, ""]


class Values(NamedTuple):
    """All that is a parameter."""

    data: Coefficients
    terms: Terms


class Parametrised(NamedTuple):
    problem: Any
    # For each leaf of `Values`, its parameter; None if the problem has no use for it.
    parameters: list[Any]
    # z, and the vertices and inputs that move.
    variables: list[Any]


def _softened(program: Program, margin: float) -> Minimand:
    """A charge for coming within `margin` of a row, and the constraints.

    Far more rows are active than there are unknowns, so the plain optimum sits on a kink. The
    quadratic charge makes the duals unique. The rows still hold exactly.
    """
    import cvxpy as cp

    charge = cp.Constant(0.0)
    constraints = list(program.constraints)
    for slack in program.slacks:
        used = cp.Variable(slack.shape)
        constraints += [slack + margin <= used, used <= margin]
        charge += cp.sum_squares(used) / margin
    return Minimand(charge, constraints)


def parametrised(layout: Layout, shapes: Values) -> Parametrised:
    import cvxpy as cp

    setting = trimmed_setting(layout.setting)
    template = setting.template
    fixed = len(setting.anchors)
    # A moving vertex is fixed by its basis. Further equalities would make the duals ambiguous.
    bases = template.internal.bases[fixed:]
    incidence = np.c_[np.repeat(fixed + np.arange(len(bases)), bases.shape[1]), bases.ravel()]
    setting = setting._replace(template=reconfigured(template, incidence=incidence))
    values = jax.tree.map(
        lambda part: cp.Parameter(part.shape) if part.size else np.zeros(part.shape), shapes
    )
    data = values.data._replace(pinned_z=values.data.pinned_z[: len(setting.pinned)])
    terms = eqx.combine(values.terms, layout.constants)
    facet, model = np.divmod(layout.rows[: len(bases)], len(terms.A))
    vertex = np.repeat(np.arange(len(bases)), facet.shape[1])
    program = state_program(setting, terms, data, np.array([model.ravel(), vertex, facet.ravel()]))

    objective, constraints = _softened(program, float(layout.smoothing) / 2)
    objective += Z_WEIGHT * cp.sum_squares(program.z - template.z) / len(template.F)
    objective -= rewards(setting) @ program.z
    own = _VERTEX_WEIGHT * cp.sum_squares(program.moving - template.internal.vertices[fixed:])
    own += INPUT_WEIGHT * (cp.sum_squares(program.moving_inputs) + cp.sum_squares(program.later))
    problem = cp.Problem(cp.Minimize(objective + own / len(bases)), constraints)
    used = {id(parameter) for parameter in problem.parameters()}
    parameters = [part if id(part) in used else None for part in jax.tree.leaves(values)]
    return Parametrised(problem, parameters, [program.z, program.moving, program.moving_inputs])
