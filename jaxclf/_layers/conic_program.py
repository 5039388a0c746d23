"""The smoothed program of one configuration in cvxpy, with everything else as parameters."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Numeric
from .._base.record import Record, replace_internal
from .._geometry.convex_set import ConvexSet, Ellipsoid, ellipsoid_root
from .._geometry.halfspaces import Halfspaces
from .._geometry.nearest import padded_root
from .._geometry.polytope import Polytope
from .._geometry.solvers import cp
from .._problem.costs import Cost, NormCost, QuadraticCost, has_plain_weights, joint_weight
from .._synthesis.program import (
    ConvexProgram,
    Minimand,
    Terms,
    rows_beyond,
    state_program,
    terms_of,
)
from .._synthesis.setting import Coefficients, Setting
from .layer_program import INPUT_WEIGHT, Z_WEIGHT, rewards, trimmed_setting

# Where facets are nearly parallel a vertex slides far for next to nothing, from kink to kink. This
# pull towards its place in the template does what the native engine's barrier does.
_VERTEX_WEIGHT = 10.0


class _Squares(Record):
    """L = |(x, u) root|², or with a target the least |(x, u, ξ) root|² over its points ξ."""

    root: Any
    target: Halfspaces | None = None
    gain: Any = None

    def expression(self, x: Any, u: Any) -> tuple[Any, list[Any]]:
        if self.target is None:
            return cp.sum(cp.square(cp.hstack([x, u]) @ self.root), axis=1), []
        nearest = cp.Variable(x.shape)
        values = cp.sum(cp.square(cp.hstack([x, u, nearest]) @ self.root), axis=1)
        return values, [rows_beyond(self.target, nearest) <= 0]


class _Ball(Record):
    """The points with |x root - shift| <= 1."""

    root: Any
    shift: Any

    def constraints(self, x: Any) -> list[Any]:
        return [cp.norm(x @ self.root - np.ones((x.shape[0], 1)) @ self.shift, 2, axis=1) <= 1]


def _cost_form(cost: Any) -> Any:
    if not has_plain_weights(cost):
        return cost
    root = padded_root(joint_weight(cost))
    if type(cost) is QuadraticCost:
        return _Squares(root)
    nu, nx = cost.gain.shape
    x, u, xi = np.split(np.eye(2 * nx + nu), [nx, nx + nu])
    errors = jnp.concatenate([x - xi, u - cost.gain @ x])
    return _Squares(errors.T @ root, Halfspaces(cost.target.H, cost.target.h), cost.gain)


def _set_form(region: Any) -> Any:
    if type(region) is not Ellipsoid:
        return region
    root = ellipsoid_root(region)
    return _Ball(root, region.center[None] @ root)


def has_conic_form(part: Any) -> bool:
    """Whether the conic engine has derivatives in the numbers of this cost or set of limits."""
    return has_plain_weights(part) or type(part) in (NormCost, Polytope, Ellipsoid)


class SplitTerms(NamedTuple):
    """Each has None where the other has the numbers."""

    parameters: Terms
    # Those of a user's own classes, which only their own code can state.
    constants: Terms


def conic_terms(setting: Setting) -> SplitTerms:
    terms = terms_of(setting)
    limits = {name: _set_form(region) for name, region in terms.limits.items()}
    terms = terms._replace(limits=limits, cost=_cost_form(terms.cost))

    def is_foreign(node: Any) -> bool:
        return isinstance(node, ConvexSet | Cost) and type(node) is not NormCost

    chosen = jax.tree.map(lambda node: not is_foreign(node), terms, is_leaf=is_foreign)
    return SplitTerms(*eqx.partition(terms, chosen))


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


def _softened(program: ConvexProgram, margin: float) -> Minimand:
    """A charge for coming within `margin` of a row, and the constraints.

    Far more rows are active than there are unknowns, so the plain optimum sits on a kink. The
    quadratic charge makes the duals unique. The rows still hold exactly.
    """
    charge = cp.Constant(0.0)
    constraints = list(program.constraints)
    for slack in program.slacks:
        used = cp.Variable(slack.shape)
        constraints += [slack + margin <= used, used <= margin]
        charge += cp.sum_squares(used) / margin
    return Minimand(charge, constraints)


def parametrised(layout: Layout, shapes: Values) -> Parametrised:
    setting = trimmed_setting(layout.setting)
    template = setting.template
    fixed = len(setting.anchors)
    # A moving vertex is fixed by its basis. Further equalities would make the duals ambiguous.
    bases = template.internal.bases[fixed:]
    incidence = np.c_[np.repeat(fixed + np.arange(len(bases)), bases.shape[1]), bases.ravel()]
    setting = setting._replace(template=replace_internal(template, incidence=incidence))
    values = jax.tree.map(lambda a: cp.Parameter(a.shape) if a.size else np.zeros(a.shape), shapes)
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
