"""Rounding must not take a closed loop out of its domain, nor hide a rise of M."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import slow
from truth import INPUTS, A, B, inputs_of, value

import jaxclf
from jaxclf import Polytope, QuadraticCost, System, ZeroCost, design
from jaxclf._control.facets.controller import make_controller
from jaxclf._problem.problem import Statement
from jaxclf._templates.template import Solution

box = Polytope.box
UNSTABLE = System(2, 1, box(-10, 10), box(-1, 1), disturbance=box(-0.2, 0.2))
PLANAR = System(1.3 * A, B, box(-5, 5), box(-1, 1), disturbance=box([-0.02] * 2, 0.02))


@functools.cache
def built(how):
    if how == "planar":
        return design(PLANAR, ZeroCost(), 60)
    if how == "own domain":
        return design(UNSTABLE, ZeroCost(), domain=box(-0.8, 0.8))
    if how == "program":
        template = jaxclf.Template.from_halfspaces([[1, 0], [-1, 0], [0, -1]], [0.8, 0.8, 0])
        return jaxclf.synthesize(UNSTABLE, ZeroCost(), template)
    return design(UNSTABLE, ZeroCost())


@pytest.mark.parametrize("how", ["design", "own domain", "program"])
def test_the_domain_stops_just_short_of_the_maximal_one(how):
    assert 0.99 * 0.8 < built(how).domain.vertices.max() < 0.8 * (1 - 1e-6)
    assert not jaxclf.verify(built(how)).caveats


@pytest.mark.parametrize("dtype", [slow(np.float64), np.float32])
@pytest.mark.parametrize("how", ["design", "planar"])
def test_the_edge_holds_for_100_000_worst_steps(how, dtype):
    controller = built(how)
    system, domain = controller.system, controller.domain
    noise, walls = dtype(system.disturbance.vertices), dtype(domain.H / domain.h[:, None])

    def extremes(start, fixed):
        def step(x, _):
            u = controller(x)
            options = dtype(system.A) @ x + dtype(system.B) @ u + noise
            greedy = (options @ walls.T).max(1).argmax()
            return options[jnp.where(fixed < 0, greedy, fixed)], (
                (walls @ x).max(),
                jnp.abs(u).max(),
            )

        gauges, inputs = jax.lax.scan(step, start, length=100_000)[1]
        return gauges[1:].max(), inputs.max()

    starts = dtype(domain.vertices[:3]).repeat(2, axis=0)
    gauges, inputs = jax.vmap(extremes)(starts, np.resize([-1, 0], len(starts)))
    assert gauges.max() < 1 and inputs.max() <= 1


def on_the_interval(end):
    start = built("design")
    signs = np.sign(start.vertices[:, :1])
    solution = Solution(np.array([end, end, 0]), np.c_[end * signs, 0 * signs], -signs)
    return make_controller(Statement(UNSTABLE, ZeroCost()), start.template, 1.0, solution)


def test_verify_wants_room_for_rounding():
    assert jaxclf.verify(on_the_interval(0.80000000006)).failures == ["clearance"]
    assert jaxclf.verify(on_the_interval(0.8)).failures == ["clearance"]
    narrow = jaxclf.verify(on_the_interval(0.8 - 1e-8))
    assert narrow.ok and "float32" in narrow.caveats[0]


@pytest.mark.slow
def test_m_falls_at_every_scale_under_wide_limits():
    cost = QuadraticCost([1, 0.1], 0.1)
    controller = design(System(A, B, box([-1e4, -2], [1e4, 2]), INPUTS), cost)
    x = np.r_[[[1.99, -1.99]], np.random.default_rng(0).uniform(-1, 1, (500, 2)) ** 3 * [50, 2]]
    u = inputs_of(controller, x)
    now = value(controller, x)
    assert (cost(x, u) + value(controller, x @ A.T + u @ B.T) <= now * (1 + 1e-7)).all()

    # A wrong input at a low vertex is nothing beside the top of M.
    low = np.arange(len(controller.vertices))[:, None] == 1
    wrong = eqx.tree_at(
        lambda c: c.vertex_inputs, controller, np.where(low, 0.5, controller.vertex_inputs)
    )
    assert controller.vertices[1, -1] < 1e-8 * controller.vertices[:, -1].max()
    assert "descent" in jaxclf.verify(wrong).failures


def test_float32_keeps_the_domain_in_slivers():
    """A domain with corners 1e-5 apart, and states on the sides of every simplex."""
    rng, corners = np.random.default_rng(0), Polytope.box([-1] * 3, 1).vertices
    domain = Polytope.from_vertices(
        np.concatenate([corners + 1e-5 * rng.normal(size=(8, 3)) for _ in range(3)])
    )
    system = System(1.5 * np.eye(3), np.eye(3), box(-2, 2), box(-0.5005, 0.5005))
    controller = design(system, ZeroCost(), domain=domain)
    cells = controller.vertices[controller.template.internal.simplices, :-1].repeat(300, axis=0)
    x = np.float32(np.einsum("kc,kcn->kn", rng.dirichlet([0.1] * 4, len(cells)), cells))
    successors = 1.5 * np.float64(x) + inputs_of(controller, x)
    assert controller.domain.excess(successors).max() < 0
