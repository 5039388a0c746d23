"""Costs and sets in forms whose numbers can be cvxpy parameters, and so have derivatives."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.record import Record
from .._geometry.convex_set import ConvexSet
from .._geometry.ellipsoid import Ellipsoid, ellipsoid_root
from .._geometry.linear import Halfspaces
from .._geometry.nearest import padded_root
from .._geometry.polytope import Polytope
from .._problem.costs import Cost, NormCost, QuadraticCost
from .._problem.target_cost import TargetCost
from .._problem.weights import joint_weight
from .._synthesis.program import Terms, rows_beyond, terms_of
from .._synthesis.setting import Setting


class _Squares(Record):
    """L = |(x, u) root|², or with a target the least |(x, u, ξ) root|² over its points ξ."""

    root: Any
    target: Halfspaces | None = None
    gain: Any = None

    def expression(self, x: Any, u: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        if self.target is None:
            return cp.sum(cp.square(cp.hstack([x, u]) @ self.root), axis=1), []
        nearest = cp.Variable(x.shape)
        values = cp.sum(cp.square(cp.hstack([x, u, nearest]) @ self.root), axis=1)
        return values, [rows_beyond(self.target, nearest) <= 0]


class _Norms(Record):
    Q: Any
    R: Any
    order: float = eqx.field(static=True)

    def expression(self, x: Any, u: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        order = 1 if self.order == 1 else "inf"
        return cp.norm(x @ self.Q.T, order, axis=1) + cp.norm(u @ self.R.T, order, axis=1), []


class _Ball(Record):
    """The points with |x root - shift| <= 1."""

    root: Any
    shift: Any

    def constraints(self, x: Any) -> list[Any]:
        import cvxpy as cp

        return [cp.norm(x @ self.root - np.ones((x.shape[0], 1)) @ self.shift, 2, axis=1) <= 1]


def _cost_form(cost: Any) -> Any:
    if type(cost) is NormCost:
        return _Norms(cost.Q, cost.R, cost.order)
    if type(cost) not in (QuadraticCost, TargetCost):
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
    return type(part) in (QuadraticCost, TargetCost, NormCost, Polytope, Ellipsoid)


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
        return isinstance(node, ConvexSet | Cost)

    chosen = jax.tree.map(lambda node: not is_foreign(node), terms, is_leaf=is_foreign)
    return SplitTerms(*eqx.partition(terms, chosen))
