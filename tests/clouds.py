"""Controllers in vertex form, and their linear program as SciPy solves it."""

import functools
import warnings
from typing import NamedTuple

import control
import equinox as eqx
import numpy as np
import pytest
from conftest import shared
from scipy.optimize import linprog
from truth import inputs_of, stage_costs, values_of

import jaxclf
from jaxclf import Polytope
from jaxclf._invariance.zonotope_target import invariant_zonotope

TANKS = 0.7 * np.eye(5) + 0.3 * np.eye(5, k=1)
PUMPS = np.eye(5)[:, [2, 4]]


def quietly(*problem, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxclf.DomainWarning)
        return jaxclf.design(*problem, **options)


@shared
def certain():
    """Five tanks, with a set-point, uneven limits and a joint limit."""
    inflow = np.array([0.1, 0.2])
    levels = np.linalg.solve(np.eye(5) - TANKS, PUMPS @ inflow)
    system = jaxclf.System(
        TANKS,
        PUMPS,
        Polytope.box(0, [2, 2, 2, 1.5, 1.5]),
        Polytope.box([-0.2, 0], [0.4, 0.5]),
        joint_set=Polytope([[0, 0, 0, 0, 0.2, 1, 1]], [0.8]),
        setpoint=levels,
    )
    return quietly(system, jaxclf.QuadraticCost(1, 0.5), points=600, starts=[1.5, 1.5, 1, 1, 0.2])


@shared
def with_polytope():
    """With λ below 1 no corners are listed, so its target is a tube."""
    return quietly(*jaxclf.plants.paper_robust(), points=400, contraction=0.999)


def varied(noise=None):
    """Three states whose A and B vary together by 5 %."""
    A = np.array([[1, 0.5, 0], [0, 1, 0.5], [0, 0, 0.5]])
    B = np.array([0, 0.1, 1])
    limits = Polytope.box([-3, -2, -2], [4, 2, 2]), Polytope.box(-1, 1)
    models = [(0.95 * A, 0.95 * B), (1.05 * A, 1.05 * B)]
    return jaxclf.System(A, B, *limits, models=models, disturbance=noise)


@shared
def with_models():
    return quietly(varied(), jaxclf.QuadraticCost(0.1, 0.1), points=400, starts=[2.5, 0.5, 0])


@shared
def with_corners():
    """Two models and four corners, with a target that takes much of the input."""
    system = varied(Polytope.box([-0.02, 0, -0.03], [0.02, 0, 0.08]))
    cost = jaxclf.TargetCost.for_system(system, 1, 1)
    return quietly(system, cost, points=1500, tolerance=0.3)


@shared
def with_zonotope():
    pushes = np.array([[2, 0, 1, 0, 3], [0, 2, 0, 2, -1], [1, -1, 2, 1, 1]]) / 100
    noise = Polytope.from_vertices([*pushes, *-pushes / 2])
    limits = Polytope.box(-2, 2), Polytope.box(-0.5, 0.5)
    system = jaxclf.System(TANKS, PUMPS, *limits, disturbance=noise)
    # `for_system` would take a polytope, as this plant is quick enough for one.
    gain = -control.dlqr(TANKS, PUMPS, np.eye(5), np.eye(2))[0]
    cost = jaxclf.TargetCost(1, 1, gain, invariant_zonotope(system, gain))
    return quietly(system, cost, points=1000, tolerance=0.3, starts=[1.5, 1.5, 1, 1, 0.2])


CLOUDS = {
    "certain": certain,
    "polytope": with_polytope,
    "zonotope": with_zonotope,
    "models": with_models,
    "corners": with_corners,
}
# Each further shape of controller compiles its law anew.
CLOUD_NAMES = [
    pytest.param(name, marks=[pytest.mark.slow] * (name in ("polytope", "models", "corners")))
    for name in CLOUDS
]


def without_core(controller):
    """Its law searches for every state."""
    return eqx.tree_at(lambda c: c.internal.core, controller, None, is_leaf=lambda n: n is None)


def successors_of(controller, x, u):
    """Under every model and corner."""
    system = controller.system
    drifts = [x @ A.T + u @ B.T + sum(w) + system.offset for A, B, *w in system.models]
    return [y + w for y in drifts for w in pushes_of(controller)]


def pushes_of(controller):
    noise = controller.system.disturbance
    return np.zeros((1, controller.system.nx)) if noise is None else noise.vertices


class Solved(NamedTuple):
    value: float
    # Without a target's share.
    input: np.ndarray | None


def by_scipy(controller, x):
    points, nx = controller.vertices, len(x)
    columns, costs = np.c_[points[:, :-1], np.ones(len(points))].T, points[:, -1]
    errors = points[:, :-1] - controller.system.setpoint
    costs = costs - np.sum(errors @ controller.quadratic * errors, axis=1)
    right, bounds, walls = np.r_[x, 1], [(0, None)] * len(points), {}
    target = getattr(controller.cost, "target", None)
    # A target's vertices may be points of their own, and then it is no tube.
    target = None if np.sum(points[:, -1] == 0) > 1 else target
    if isinstance(target, Polytope):
        more, bounds = np.eye(nx), bounds + [(None, None)] * nx
        walls = {"A_ub": np.c_[np.zeros((len(target.h), len(points))), target.H], "b_ub": target.h}
    elif target is not None:
        more, bounds = target.generators.T, bounds + [(-1, 1)] * len(target.generators)
        right[:nx] -= target.center
    if target is not None:
        columns = np.c_[columns, np.r_[more, 0 * more[:1]]]
        costs = np.r_[costs, 0 * more[0]]
    exact = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = linprog(costs, A_eq=columns, b_eq=right, bounds=bounds, options=exact, **walls)
    if not found.success:
        return Solved(np.inf, None)
    error = x - controller.system.setpoint
    return Solved(
        found.fun + error @ controller.quadratic @ error,
        found.x[: len(points)] @ controller.vertex_inputs,
    )


def states_in(controller, count, seed=0):
    """A quarter are extreme points of the domain. The others mix three, at all depths."""
    rng, system = np.random.default_rng(seed), controller.system
    rays = rng.normal(size=(3, count, system.nx)) / np.ptp(controller.vertices[:, :-1], axis=0)
    corners = np.asarray(controller.domain.support_point(rays)) - system.setpoint
    mixes = np.einsum("kc,ckn->kn", rng.dirichlet(np.ones(3), count), corners)
    mixes *= rng.choice([1, 1, 0.5, 0.1, 1e-3], (count, 1))
    return system.setpoint + np.where(np.arange(count)[:, None] % 4, mixes, corners[0])


def assert_keeps_promises(controller, count=120):
    system, x = controller.system, states_in(controller, count)
    u, value = inputs_of(controller, x), functools.partial(values_of, controller)
    later = np.max([value(y) for y in successors_of(controller, x, u)], 0)
    stage = stage_costs(controller, x, u)
    now = np.asarray(value(x))
    assert system.state_set.contains(x).all() and system.input_set.contains(u).all()
    assert system.joint_set is None or system.joint_set.contains(np.c_[x, u]).all()
    assert np.isfinite(now).all() and (stage + later <= now + 1e-10 * now.max()).all()
    assert jaxclf.verify(controller).ok


TASK = {
    "output": [1, 0],
    "references": Polytope.box(-0.9, 1.9),
    "load": [0.5, 1],
    "loads": Polytope.box(-0.15, 0.15),
}


@shared
def tracker():
    return jaxclf.design_tracker(*jaxclf.plants.paper_nominal(), **TASK, points=1000)
