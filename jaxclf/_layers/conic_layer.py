"""The program as a `CvxpyLayer`, solved by Moreau."""

import jax
import jax.numpy as jnp
import numpy as np

from .._base.record import to_host
from .._geometry import tolerances
from .._invariance.target_cost import TargetCost
from .._problem.costs import QuadraticCost
from .._synthesis.program import Minimand, Program, state_program
from .._synthesis.row_generation import tightest_rows
from .._synthesis.setting import Coefficients, Setting, coefficients, own_point
from .._templates.solution import Solution
from .._templates.template import reconfigured
from .conic_adjoint import use_exact_adjoint
from .layer_objective import INPUT_WEIGHT, Z_WEIGHT, Attempt, rewards

# Beyond this many successor rows, only those near the template's own solution are stated.
_ALL_ROWS = 6000
# That is this many times as many as row generation starts with.
_DEPTH = 4
# Where facets are nearly parallel a vertex slides far for next to nothing, from kink to kink. This
# pull towards its place in the template does what the native engine's barrier does.
_VERTEX_WEIGHT = 10.0
# Covers the error of a solve that ends just short of its accuracy, where M is small.
_SPARE_DESCENT = 1e-4


class ConicLayer:
    """The cvxpy problem and its layer. It compares by identity, so it can be a static field."""

    def __init__(self, setting: Setting, smoothing: float) -> None:
        import cvxpy as cp

        try:
            import moreau  # noqa: F401  # pyright: ignore[reportMissingImports]
            from cvxpylayers.jax import CvxpyLayer
        except ImportError:
            raise ValueError(
                "engine='cvxpylayers' needs cvxpylayers and Moreau, which has no Windows build; "
                "use engine='native'."
            ) from None
        template = setting.template
        fixed = len(setting.anchors)
        # A moving vertex is fixed by its basis. Further equalities would make the duals ambiguous.
        bases = template.internal.bases[fixed:]
        incidence = np.c_[np.repeat(fixed + np.arange(len(bases)), bases.shape[1]), bases.ravel()]
        # Under a norm, a smaller state gains no descent, so fixed slopes may have none to spare.
        spare = _SPARE_DESCENT * isinstance(setting.cost, QuadraticCost | TargetCost)
        setting = setting._replace(
            template=reconfigured(template, incidence=incidence), spare_descent=spare
        )
        data = to_host(coefficients(setting, template.F, 1.0))
        parameters = Coefficients(
            *(cp.Parameter(part.shape) if part.size else part for part in data)
        )
        depth = len(template.F) if len(bases) * data.offsets.size <= _ALL_ROWS else _DEPTH
        rows = tightest_rows(setting, data, own_point(setting), depth=depth).rows
        program = state_program(setting, parameters, rows)
        objective, constraints = _softened(program, smoothing / 2)
        objective += Z_WEIGHT * cp.sum_squares(program.z - template.z) / len(template.F)
        objective -= rewards(setting) @ program.z
        own = _VERTEX_WEIGHT * cp.sum_squares(program.moving - template.internal.vertices[fixed:])
        own += INPUT_WEIGHT * (
            cp.sum_squares(program.moving_inputs) + cp.sum_squares(program.later)
        )
        self.problem = cp.Problem(cp.Minimize(objective + own / len(bases)), constraints)
        self.live = [k for k, part in enumerate(parameters) if isinstance(part, cp.Parameter)]
        accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerances.SOLVER)
        self.layer = CvxpyLayer(
            self.problem,
            [parameters[k] for k in self.live],
            [program.z, program.moving, program.moving_inputs],
            solver="MOREAU",
            # The solver "auto" gives zero gradients under scan.
            solver_args={
                "solver": "ipm",
                # The linear solver below has no GPU version.
                "device": "cpu",
                "ipm_settings": accuracy | {"direct_solve_method": "qdldl"},
            },
        )
        use_exact_adjoint(self.layer)

    def __call__(self, setting: Setting, data: Coefficients) -> Attempt:
        z, vertices, inputs = self.layer(*(data[k] for k in self.live))
        if len(setting.anchors):
            # M must be 0 on the anchors exactly, and not just to the solver's accuracy.
            least = (setting.anchors @ data.F.T).max(0)
            z += jax.lax.stop_gradient(jnp.maximum(least - z, 0))
            z = z.at[setting.pinned].set(data.pinned_z)
        vertices = jnp.concatenate([setting.anchors, vertices])
        inputs = jnp.concatenate([setting.anchor_inputs, inputs])
        return Attempt(Solution(z, vertices, inputs), jnp.isfinite(z).all())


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
