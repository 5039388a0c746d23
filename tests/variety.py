"""A problem with each kind of set, uncertainty and cost; and controllers of each size."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from conftest import designed, shared
from truth import (
    INPUTS,
    STATES,
    A,
    B,
    Q,
    R,
    controller_at_a_wall,
    larger_controller,
    scalar_controller,
    stated_controller,
)

import jaxclf
from jaxclf import Ellipsoid, Polytope, QuadraticCost, System, TargetCost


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
        QuadraticCost(Q, R[0][0]),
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


@shared
def designed_for(case, facets=120):
    return jaxclf.design(*VARIETY[case](), facets)


KINDS = ["quadratic", "norm", "zero", "models", "disturbance"]


def of_kind(kind, dynamics, steering, states, inputs):
    models = (
        [(dynamics, 0.95 * steering), (dynamics, 1.05 * steering)] if kind == "models" else None
    )
    noise = Polytope.box([-0.02] * len(steering), 0.02) if kind == "disturbance" else None
    system = System(dynamics, steering, states, inputs, models, noise)
    if noise is not None:
        return system, TargetCost.for_system(system, 1, 1)
    return system, {"norm": jaxclf.NormCost(1, 1), "zero": jaxclf.ZeroCost()}.get(
        kind, QuadraticCost(1, 1)
    )


BUILDS = {
    "1": scalar_controller,
    "2": lambda: designed("robust", 91),
    "3": lambda: larger_controller(3),
    "4": lambda: larger_controller(4),
    "stated": stated_controller,
    "wall": controller_at_a_wall,
}
