"""The objective of both differentiable engines: keep the domain, lower M, and be unique.

It is  -rewards z + Z_WEIGHT mean (z - z̄)² + INPUT_WEIGHT mean |u|²,  in scaled units. The domain
is rewarded and not fixed, since it has to shrink when λ or the slopes fall.
"""

from jaxtyping import Float

from .._base.arrays import Numeric, namespace
from .._synthesis.setting import Setting

# A share of the domain is worth this many times the same share of M.
DOMAIN_WEIGHT = 4.0
# Enough for a unique solution, and too little to bias it.
Z_WEIGHT = 1e-2
INPUT_WEIGHT = 1e-2


def rewards(setting: Setting) -> Float[Numeric, " f"]:
    xp = namespace(setting)
    is_wall = xp.arange(len(setting.shares)) < setting.template.walls
    return setting.shares * xp.where(is_wall, DOMAIN_WEIGHT, 1.0)
