"""What each second mechanism buys, for the table in docs/architecture.md."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from timing import side_by_side, table

import jaxclf
from jaxclf._base import kernels
from jaxclf._base.record import replace_internal
from jaxclf._control.facets.controller import epigraph_of, index_of, walk_of
from jaxclf._design.growth.locator import Locator
from jaxclf._geometry.distance import Summands, squared_distance
from jaxclf._geometry.epigraph import Mesh, locate
from jaxclf._geometry.hull import Cells

COUNT = 5000


def seconds(function: Callable, *arguments: Any) -> float:
    return side_by_side(lambda: function(*arguments), repeats=3)[0].warm


def states_in(controller: jaxclf.Controller) -> np.ndarray:
    rng = np.random.default_rng(0)
    pairs = rng.choice(controller.vertices[:, :-1], (COUNT, 2))
    return np.einsum("kc,kcn->kn", rng.dirichlet([1, 1], COUNT), pairs)


def law_time(controller: jaxclf.Controller) -> float:
    jax.clear_caches()
    return seconds(
        jax.jit(jax.vmap(lambda c, x: c(x), (None, 0))), controller, states_in(controller)
    )


def with_index(controller: jaxclf.Controller, index: Any) -> jaxclf.Controller:
    return replace_internal(controller, index=index)


def integrator(nx: int) -> tuple[jaxclf.System, jaxclf.Cost]:
    box = jaxclf.Polytope.box
    system = jaxclf.System(np.eye(nx) + np.eye(nx, k=1), np.eye(nx)[-1], box(-5, 5), box(-1, 1))
    return system, jaxclf.QuadraticCost(1, 1)


def kernel_ratio(controller: jaxclf.Controller) -> float:
    tried = kernels.TRIED_VERSIONS
    kernels.TRIED_VERSIONS = ()
    plain = law_time(controller)
    kernels.TRIED_VERSIONS = tried
    return plain / law_time(controller)


def rows() -> list[tuple[str, float]]:
    planar = jaxclf.design(*jaxclf.plants.paper_nominal())
    solid = jaxclf.design(*integrator(3))
    points = jaxclf.design(*integrator(3), points=2000)
    listed = law_time(with_index(planar, index_of(planar)))
    x = states_in(solid)
    states, values = solid.vertices[:, :-1], solid.vertices[:, -1]
    by_mesh = seconds(lambda: Mesh(states, values).locate(x))
    cells = Cells(solid.template.internal.simplices, solid.template.internal.regions)
    cost = jaxclf.plants.paper_robust()[1]
    near = np.random.default_rng(0).normal(size=(COUNT, 2))
    by_faces = seconds(jax.jit(cost.internal.squared_distance), near)
    hull = Summands(cost.target.vertices.T, np.zeros((2, 0)))
    by_wolfe = seconds(jax.jit(lambda x: squared_distance(hull, cost.Q, x)), near)
    return [
        ("a walk over lists, 2 states", law_time(with_index(planar, walk_of(planar))) / listed),
        ("a scan over a walk, 3 states", law_time(with_index(solid, None)) / law_time(solid)),
        ("Locator over Mesh", seconds(lambda: Locator(states, values).locate(x)) / by_mesh),
        ("locate over Mesh", seconds(locate, epigraph_of(solid), cells, x) / by_mesh),
        ("Wolfe's method over faces", by_wolfe / by_faces),
        ("a plain loop over one kernel, a walk", kernel_ratio(solid)),
        ("a plain loop over one kernel, points", kernel_ratio(points)),
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    found = [(name, f"{ratio:.3g}") for name, ratio in rows()]
    table(f"Ratios of times, JAX {jax.__version__}", ("mechanisms", "ratio"), found)
