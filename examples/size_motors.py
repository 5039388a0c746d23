"""Size a quadrotor's motors by gradient: their price and weight against the closed-loop cost."""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import expm

import jaxclf
from jaxclf import Polytope

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=4)
parser.add_argument("--points", type=int, default=2000)
options = parser.parse_args()

# Near hover, in SI units. The state is position, roll, pitch and yaw, and the rates of all six.
# The inputs are the rotors' thrusts, less what holds the weight.
GRAVITY = 9.81
ARM = 0.2
DRAG = 0.03
STEP = 0.1
# A motor weighs so much for each newton of thrust that it has to spare, and costs so much.
MOTOR_MASS = 0.02
PRICE = 0.05
TILTS = Polytope.box([None] * 3 + [-0.4] * 2 + [None] * 7, [None] * 3 + [0.4] * 2 + [None] * 7)
COST = jaxclf.QuadraticCost(Q=[10, 10, 10, 1, 1, 5, 1, 1, 1, 0.1, 0.1, 0.5], R=0.1)
REACH = np.array([0.5, 0.5, 1, 0.1, 0.1, 0.3, *[0.2] * 6])
STARTS = REACH * np.random.default_rng(0).uniform(-1, 1, (12, 12))


def quadrotor(thrust: jax.Array) -> jaxclf.System:
    motors = 4 * MOTOR_MASS * thrust
    inertia = jnp.array([0.01, 0.01, 0.02]) + motors * ARM**2 * jnp.array([0.5, 0.5, 1])
    torques = np.array([[0, ARM, 0, -ARM], [-ARM, 0, ARM, 0], [DRAG, -DRAG, DRAG, -DRAG]])
    rates = jnp.zeros((16, 16)).at[:6, 6:12].set(np.eye(6))
    rates = rates.at[6, 4].set(GRAVITY).at[7, 3].set(-GRAVITY)
    rates = rates.at[8, 12:].set(1 / (1 + motors)).at[9:12, 12:].set(torques / inertia[:, None])
    A, B = jnp.split(expm(STEP * rates)[:12], [12], axis=1)
    return jaxclf.System(A, B, TILTS, Polytope.box(-thrust, thrust))


@jax.jit
@jax.value_and_grad
def loss(thrust: jax.Array, layer: jaxclf.VertexLayer) -> jax.Array:
    controller = layer(system=quadrotor(thrust))
    return PRICE * thrust + jnp.log(jaxclf.simulate(controller, STARTS, steps=40).cost.mean())


thrust = jnp.array(0.5)
# Only the starts matter here, so the region is small, and the domain is mostly their trajectories.
near = Polytope.box(-REACH / 20, REACH / 20)
with warnings.catch_warnings(action="ignore", category=jaxclf.DomainWarning):
    start = jaxclf.design(
        quadrotor(thrust), COST, points=options.points, tolerance=0.05, region=near, starts=STARTS
    )
layer = jaxclf.VertexLayer(start)
optimizer = optax.adam(optax.cosine_decay_schedule(0.15, options.steps))
state = optimizer.init(thrust)
for step in range(options.steps):
    value, gradient = loss(thrust, layer)
    print(f"step {step}: {thrust:.3f} N to spare, loss {value:.4f}")
    update, state = optimizer.update(gradient, state)
    thrust = thrust + update
    # Without this, the regret of points that stay put would hide what stronger motors gain.
    layer = layer.follow(system=quadrotor(thrust))
print(jaxclf.verify(layer()))
