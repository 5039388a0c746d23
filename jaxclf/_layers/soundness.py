"""The vertex conditions of `verify`, traced."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._base import tolerances
from .._control.facets.assembly import inner_point
from .._problem.system import limited, models_of
from .._synthesis.setting import Coefficients, Setting
from .._templates.solution import Solution


def conditions_hold(setting: Setting, data: Coefficients, solution: Solution) -> Bool[Array, ""]:
    """Whether every row holds, and the domain is not lost."""
    system = setting.system
    template = setting.template
    z, vertices, u = solution
    x = vertices[:, :-1]
    values = vertices[:, -1]
    walls = template.walls
    drifts = models_of(system).drifts(x, u)
    excess = (drifts @ data.F[:, :-1].T + data.offsets[:, None]).max(0) - data.factors * z
    stage = jax.vmap(setting.cost.__call__)(x, u)
    top = jnp.maximum(values.max(), stage.max())
    depths = z - data.F[:, :-1] @ inner_point(x, data.F[:walls, :-1], z[:walls], 0.0)
    top = jnp.where(top > tolerances.INCIDENCE, top, 1.0)
    sizes = jnp.where(jnp.arange(len(z)) < walls, depths, top)
    # Around a single anchor, M has no size but its own.
    local = jnp.where((values > 0) & (len(setting.anchors) == 1), values, top)
    outside = vertices @ data.F.T - z
    breaches = [
        outside / sizes,
        -jnp.take_along_axis(outside / sizes, template.internal.bases, axis=1),
        excess[:, :walls] / depths[:walls],
        (excess[:, walls:].max(1) + stage - values) / local,
        *(region.excess(points) for _, region, points in limited(system, x, u)),
    ]
    share = template.internal.volumes(vertices).sum() / template.internal.intended_volume
    solid = (share >= tolerances.COLLAPSE**system.nx) & (depths[:walls].min() > 0)
    # A maximum may pass over NaN, so every number is looked at.
    finite = jnp.array([jnp.isfinite(part).all() for part in (*solution, stage, data.offsets)])
    holding = jnp.array([(part <= tolerances.VERIFICATION).all() for part in breaches])
    return solid & finite.all() & jnp.isfinite(drifts).all() & holding.all()
