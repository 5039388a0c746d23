"""Carry a design's quadratic and inputs from its own plant to a nearby one.

Held as they were, they would still be made safe, but at the price of much of the domain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base import tolerances
from ..._base.arrays import Numeric, constant, largest, namespace
from ..._control.certificate import Quadratic
from ..._design.quadratic import in_sizes
from ..._design.valid_points import PointPlant
from ..._problem.costs import joint_weight
from ..._problem.problem import Statement
from ..._problem.system import Models, models_of
from .plant import nearest_rows

# Newton's method on the Riccati equation doubles its digits at each step.
_NEWTON_STEPS = 6
# An input this share inside a limit follows it halfway, and one on the limit in full.
_NEAR_A_LIMIT = 0.05
# An input's change has this weight beside the most that it could move the successor.
_RELUCTANCE = 1e-3


def _mean_later(models: Models, matrix: Array) -> Float[Array, "nx+nu nx+nu"]:
    """The matrix on (x, u) of the quadratic at the successor, on average over the models."""
    return (models.steps.mT @ matrix @ models.steps).mean(0)


def _riccati_solution(models: Models, weight: Array, first: Quadratic) -> Quadratic:
    """That for a model drawn anew at each step, by Hewer's method from a stabilising gain."""
    nx = len(first.matrix)

    def improved(quadratic: Quadratic, _: None) -> tuple[Quadratic, None]:
        feedback = jnp.concatenate([jnp.eye(nx), quadratic.gain])
        loops = models.loops(quadratic.gain).mT
        lyapunov = jnp.eye(nx**2) - jax.vmap(jnp.kron)(loops, loops).mean(0)
        stage = feedback.T @ weight @ feedback
        matrix = jnp.linalg.solve(lyapunov, stage.ravel()).reshape(nx, nx)
        both = weight + _mean_later(models, matrix)
        curvature = both[nx:, nx:]
        return Quadratic(matrix, -jnp.linalg.solve(curvature, both[nx:, :nx]), curvature), None

    return jax.lax.scan(improved, first, length=_NEWTON_STEPS)[0]


def _raised(quadratic: Quadratic, share: Numeric) -> Quadratic:
    """The curvature rises more than the matrix, so that every step has more to spare."""
    matrix, gain, curvature = quadratic
    return Quadratic((1 + share) * matrix, gain, (1 + 2 * share) * curvature)


def _lack(quadratic: Quadratic, models: Models, weight: Numeric) -> Float[Numeric, ""]:
    """The least share by which it must be raised to fall under every model; NaN if none will do."""
    xp = namespace(quadratic, models)
    spare = quadratic.spare_falls(models.steps, weight)
    gained = _raised(quadratic, 1.0).spare_falls(models.steps, weight) - spare
    # The top eigenvector is optimal, so it needs no derivative. It has none where values tie.
    inverse_root = xp.linalg.inv(xp.linalg.cholesky(constant(gained))).mT
    _, vectors = xp.linalg.eigh(constant(inverse_root.mT @ spare @ inverse_root))
    top = inverse_root @ vectors[..., :1]
    return largest(xp.ravel(-(top.mT @ spare @ top) / (top.mT @ gained @ top)))


def _symmetric(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """To the last digit, which the mean with its transpose need not be once XLA has fused it."""
    rows, columns = jnp.indices(matrix.shape)
    return matrix[jnp.minimum(rows, columns), jnp.maximum(rows, columns)]


class Riccati(NamedTuple):
    """A design's quadratic solves its plant's Riccati equation, for a weight with a surplus."""

    # The units of (x, u) in which the rest is given.
    sizes: Float[Numeric, " nx+nu"]
    quadratic: Quadratic
    # Over the weight's trace.
    surplus: Float[Numeric, "nx+nu nx+nu"]
    # The share by which the quadratic is higher than the worst model needs.
    room: Float[Numeric, ""]


def riccati_of(quadratic: Quadratic, stated: Statement) -> Riccati:
    sizes = np.diag(quadratic.on_both()) ** -0.5
    quadratic = quadratic.in_units(sizes)
    models, weight = in_sizes(models_of(stated.system), joint_weight(stated.cost), sizes)
    surplus = quadratic.on_pairs() - _mean_later(models, quadratic.matrix) - weight
    room = np.asarray(max(-_lack(quadratic, models, weight), 0.0))
    return Riccati(sizes, quadratic, surplus / np.trace(weight), room)


def carried_quadratic(own: Riccati, stated: Statement) -> Quadratic:
    """The solution with the same surplus, which for one model is LQR's again.

    It is then raised until it has the same room. If that fails, all but its gain is NaN.
    """
    models, weight = in_sizes(models_of(stated.system), joint_weight(stated.cost), own.sizes)
    found = _riccati_solution(models, weight + jnp.trace(weight) * own.surplus, own.quadratic)
    raised = _raised(found, _lack(found, models, weight) + own.room)
    matrix, gain, curvature = raised.in_units(1 / own.sizes)
    return Quadratic(_symmetric(matrix), gain, _symmetric(curvature))


def matched_limits(
    limits: Float[Numeric, "m n"], like: Float[Numeric, "k n"], sizes: Float[Numeric, " n"]
) -> Float[Numeric, "k n"]:
    """For each row of `like`, the limit that faces the same way; zeros if there is none."""

    def normals(rows: Numeric) -> Numeric:
        return rows * sizes / (abs(rows * sizes).sum(1, keepdims=True) + tolerances.TINY)

    found = limits[nearest_rows(normals(like), normals(limits))]
    return found * constant(abs(normals(found) - normals(like)).sum(1, keepdims=True) < 1)


class Layout(NamedTuple):
    """A layer's points on its own plant."""

    plant: PointPlant
    pairs: Float[Numeric, "p nx+nu"]
    # It makes their hull round.
    frame: Float[Numeric, "nx nx"]
    # Those whose inputs are the quadratic's gain's.
    in_core: Bool[Numeric, " p"]


def input_changes(
    own: Layout,
    plant: PointPlant,
    pairs: Float[Numeric, "p nx+nu"],
    own_quadratic: Quadratic | None,
    quadratic: Quadratic | None,
) -> Float[Array, "p nx+nu"]:
    """In the core inputs follow the gain. Elsewhere they keep the successors, by least squares.

    An input on a limit stays on it, since that counts as an equation of great weight.
    """
    nx = len(own.frame)
    sizes = jnp.abs(own.pairs).max(0) + tolerances.TINY**0.5
    steps = plant.cases.steps.mean(0)
    effects = own.frame.T @ steps[:, nx:] * sizes[nx:]
    drifts = pairs @ (steps - own.plant.cases.steps.mean(0)).T @ own.frame
    strengths = jnp.sum(effects**2, axis=0) + tolerances.FLAT

    before = matched_limits(own.plant.limits, plant.limits, sizes)
    uses = own.pairs @ before.T
    rows = plant.limits[:, nx:] * sizes[nx:]
    weights = (_NEAR_A_LIMIT * uses.clip(0) / (1 - uses).clip(tolerances.NUDGE)) ** 2
    weights *= (rows**2 @ strengths) / (jnp.sum(rows**2, axis=1) ** 2 + tolerances.FLAT)
    overuses = pairs @ (plant.limits - before).T

    hessians = jnp.einsum("pm,mi,mj->pij", weights, rows, rows)
    hessians += effects.T @ effects + _RELUCTANCE * jnp.diag(strengths)
    slopes = drifts @ effects + (weights * overuses) @ rows
    changes = -jnp.linalg.solve(hessians, slopes[..., None])[..., 0] * sizes[nx:]
    if own_quadratic and quadratic:
        gain_change = quadratic.gain - own_quadratic.gain
        changes = jnp.where(own.in_core[:, None], pairs[:, :nx] @ gain_change.T, changes)
    return jnp.pad(changes, ((0, 0), (nx, 0)))
