import json
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import designed
from truth import (
    INPUTS,
    STATES,
    A,
    B,
    Q,
    R,
    assert_keeps_promises,
    nominal_optimum,
    run_python,
    states_in,
    value,
)

import jaxclf
from jaxclf import Ellipsoid, Polytope, QuadraticCost, System, TargetCost

CIRCLE = np.c_[np.cos(np.arange(200)), np.sin(np.arange(200))]


@pytest.mark.parametrize(("facets", "limit"), [(45, 0.19), (469, 0.02)])
def test_nominal_error_against_the_optimal_cost(facets, limit):
    controller = designed("nominal", facets)
    x = 0.9999 * states_in(controller, 700)
    optimum = nominal_optimum(x)
    excess = (value(controller, x) - optimum) / optimum.max()
    assert len(controller.z) <= facets and excess.min() > -1e-6 and excess.max() < limit
    assert controller.domain.volume == pytest.approx(6.1875)
    assert_keeps_promises(controller)


@pytest.mark.parametrize(("facets", "limit"), [(91, 0.11), (914, 0.015)])
def test_robust_error_against_the_optimal_cost(facets, limit):
    table = json.loads((Path(__file__).parent / "data" / "paper_robust_optimum.json").read_text())
    controller, rows = designed("robust", facets), np.array(table["rows"])
    excess = (value(controller, rows[:, :2]) - rows[:, 2]) / table["largest"]
    assert len(controller.z) <= facets and excess.min() > -1e-6 and excess.max() < limit
    assert controller.domain.volume == pytest.approx(6.028125)
    assert_keeps_promises(controller)


def test_a_contraction_holds_towards_the_target(controller):
    found = jaxclf.design(controller.system, controller.cost, 80, contraction=0.8)
    target = getattr(found.cost, "target", None)
    largest = jaxclf.maximal_contractive_set(found.system, 0.8, target=target)
    assert found.contraction == 0.8 and found.domain.volume > 0.95 * largest.volume
    domain = found.domain
    inner = 0 if target is None else (domain.H @ target.vertices.T).max(1)
    successors = jaxclf.simulate(found, domain.vertices, steps=1).states[:, 1]
    assert (successors @ domain.H.T <= 0.8 * domain.h + 0.2 * inner + 1e-7).all()


def test_deadbeat_contraction_in_closed_form():
    found = jaxclf.design(
        System(2, 1, Polytope.box(-1, 1), INPUTS), QuadraticCost(1, 1), contraction=0
    )
    assert found.domain.volume == pytest.approx(0.5) and found([0.1]) == pytest.approx(-0.2)


def test_a_domain_of_ones_own(nominal):
    own = jaxclf.maximal_contractive_set(nominal.system, 0.7)
    found = jaxclf.design(nominal.system, nominal.cost, 60, domain=own)
    assert found.domain.volume == pytest.approx(own.volume)
    with pytest.raises(jaxclf.SynthesisError, match="domain is not contractive"):
        jaxclf.design(nominal.system, nominal.cost, domain=STATES)


class Quartic(jaxclf.Cost):
    def __call__(self, x, u):
        return jnp.sum(x**4) + jnp.sum(u**2)

    def expression(self, x, u):
        return cp.sum(cp.power(x, 4), axis=1) + cp.sum(cp.square(u), axis=1), []


class FourNormBall(jaxclf.ConvexSet):
    radius: float

    @property
    def dimension(self):
        return 2

    def excess(self, x):
        return jnp.sum((x / self.radius) ** 4, axis=-1) - 1

    def support_point(self, direction):
        point = jnp.cbrt(direction)
        return self.radius * point / jnp.sum(point**4, axis=-1, keepdims=True) ** 0.25

    def constraints(self, x):
        return [cp.sum(cp.power(x / self.radius, 4), axis=1) <= 1]


def with_target(system):
    return system, TargetCost.for_system(system, Q, R)


JOINT = [(A, B, [0.02, 0]), (1.03 * A, 0.9 * B, [-0.02, 0.01]), (0.97 * A, B, [0, -0.02])]
SEGMENT = Polytope.from_vertices([[0.02, 0.02], [-0.02, -0.02]])
PLAIN = System(A, B, STATES, INPUTS)
VARIETY = {
    "ellipsoidal states": lambda: (
        System(A, B, Ellipsoid([0.25, 1], [0.3, 0]), INPUTS),
        QuadraticCost(Q, R),
    ),
    "ellipsoidal inputs": lambda: (
        System(A, np.eye(2), STATES, Ellipsoid([25, 9])),
        QuadraticCost(Q, R),
    ),
    "ellipsoidal noise": lambda: with_target(
        System(A, B, STATES, INPUTS, disturbance=Ellipsoid([2500, 2500]))
    ),
    "joint polytope": lambda: with_target(System(A, B, STATES, INPUTS, JOINT)),
    "models and noise": lambda: with_target(
        System(A, B, STATES, INPUTS, [m[:2] for m in JOINT], SEGMENT)
    ),
    "target without noise": lambda: with_target(PLAIN),
    "1-norm": lambda: (PLAIN, jaxclf.NormCost(Q, R)),
    "infinity norm": lambda: (PLAIN, jaxclf.NormCost(1, 1, np.inf)),
    "zero cost": lambda: (PLAIN, jaxclf.ZeroCost()),
    "zero cost and noise": lambda: (
        System(A, B, STATES, INPUTS, disturbance=SEGMENT),
        jaxclf.ZeroCost(),
    ),
    "semidefinite Q and tiny R": lambda: (PLAIN, QuadraticCost([0, 1], 1e-9)),
    "own cost": lambda: (PLAIN, Quartic()),
    "own set": lambda: (System(A, B, FourNormBall(1.5), INPUTS), QuadraticCost(Q, R)),
}


@pytest.mark.parametrize("case", VARIETY)
def test_every_set_and_cost_through_design_verify_and_simulate(case):
    system, cost = VARIETY[case]()
    controller = jaxclf.design(system, cost, 120)
    assert_keeps_promises(controller, 0.02 * CIRCLE if case == "ellipsoidal noise" else None)
    assert controller.domain.volume > 0.95 * jaxclf.maximal_contractive_set(system, 0.99).volume
    starts = states_in(controller, 300)
    scenarios = jaxclf.sample_scenarios(system, jax.random.key(0), 300, 30, extreme=True)
    rollout = jaxclf.simulate(controller, starts, scenarios)
    assert rollout.ok.all() and (rollout.cost <= value(controller, starts) + 1e-6).all()


@pytest.mark.parametrize(
    ("state", "input", "cost"),
    [([1e4, 1e4], 1e-4, 1e4), ([1e-4, 1e-4], 1e4, 1e-4), ([1e-4, 1e4], 1e-4, 1e4)],
)
def test_units_do_not_matter(nominal, state, input, cost):
    state = np.array(state)
    sets = Polytope.box(-state, 2 * state), Polytope.box(-input / 2, input / 2)
    system = System(A * state[:, None] / state, B * state[:, None] / input, *sets)
    found = jaxclf.design(
        system, QuadraticCost(cost * Q / np.outer(state, state), cost * R / input**2), 45
    )
    x = states_in(nominal, 300)
    assert found.domain.volume / state.prod() == pytest.approx(6.1875, rel=1e-6)
    np.testing.assert_allclose(value(found, x * state) / cost, value(nominal, x), atol=0.02 * 14)
    assert_keeps_promises(found)


@pytest.mark.parametrize("seed", range(12))
def test_random_plants_get_a_verified_controller_or_a_named_refusal(seed):
    rng, nx, kind = np.random.default_rng(seed), 1 + seed % 3, seed // 3 % 4
    dynamics, steering = rng.normal(size=(nx, nx)), rng.normal(size=(nx, rng.integers(1, 3)))
    dynamics *= rng.uniform(0.3, 1.4) / np.abs(np.linalg.eigvals(dynamics)).max()
    sets = (Polytope.box(-rng.uniform(0.5, 5, n), rng.uniform(0.5, 5, n)) for n in steering.shape)
    spread, push = 0.02 * rng.normal(size=(nx, nx)), 0.02 * rng.normal(size=(2, nx))
    models = (
        [(dynamics + spread, steering), (dynamics - spread, 0.9 * steering)] if kind & 1 else None
    )
    noise = Polytope.from_vertices(np.r_[push, -push]) if kind & 2 else None
    system = System(dynamics, steering, *sets, models, noise)
    try:
        cost = TargetCost.for_system(system, 1, 1) if kind & 2 else QuadraticCost(1, 1)
        controller = jaxclf.design(system, cost, (20, 80, 400)[nx - 1])
    except (jaxclf.SynthesisError, ValueError) as refusal:
        assert kind and any(word in str(refusal) for word in ("disturbance", "models", "facets"))
    else:
        assert_keeps_promises(controller, count=500)


def test_the_library_leaves_jax_alone_and_loads_no_heavy_package(tmp_path):
    script = """
import sys, jax, jaxclf, numpy as np
assert not {"cvxpy", "moreau", "matplotlib", "cvxpylayers", "optax"} & set(sys.modules)
system, cost = jaxclf.plants.paper_robust()
controller = jaxclf.design(system, cost, 60)
jaxclf.save(controller, "saved")
assert controller.z.dtype == np.float64 and jaxclf.verify(jaxclf.load("saved")).ok
assert controller([0.5, 0.1]).dtype == np.float32
assert jaxclf.optimality_gap(controller, horizon=3) > 0
try:
    jaxclf.SynthesisLayer(system, cost, controller.template)
except ValueError as error:
    print(error)
assert not jax.config.jax_enable_x64
"""
    assert 'jax.config.update("jax_enable_x64", True)' in run_python("-c", script, cwd=tmp_path)


def test_progress_can_be_shown_and_is_silent_off_a_terminal(nominal, capsys):
    jaxclf.design(nominal.system, nominal.cost, 20)
    assert capsys.readouterr() == ("", "")
    jaxclf.design(nominal.system, nominal.cost, 20, progress=True)
    assert "facets" in capsys.readouterr().err
