"""A quadrotor with twelve states: from its matrices to a batch of rollouts, and to C."""

import argparse

import numpy as np
from scipy.linalg import expm

import jaxclf
from jaxclf import Polytope

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=12_000)
parser.add_argument("--reach", type=float, default=1.0, help="of the region, in metres")
options = parser.parse_args()

# Near hover, in SI units. The state is position, roll, pitch and yaw, and the rates of all six.
# The inputs are the rotors' thrusts, less what holds the weight.
GRAVITY = 9.81
MASS = 1.0
ARM = 0.2
DRAG = 0.03
INERTIA = np.array([0.01, 0.01, 0.02])
STEP = 0.1

rates = np.zeros((16, 16))
rates[:6, 6:12] = np.eye(6)
rates[6, 4] = GRAVITY
rates[7, 3] = -GRAVITY
rates[8, 12:] = 1 / MASS
torques = np.array([[0, ARM, 0, -ARM], [-ARM, 0, ARM, 0], [DRAG, -DRAG, DRAG, -DRAG]])
rates[9:12, 12:] = torques / INERTIA[:, None]
A, B = np.split(expm(STEP * rates)[:12], [12], axis=1)

# It stays above the ground and tilts by 0.4 rad at most, and should hover at a height of 1 m.
hover = np.eye(12)[2]
lower = [None, None, 0, -0.4, -0.4, *[None] * 7]
upper = [None, None, None, 0.4, 0.4, *[None] * 7]
thrusts = Polytope.box(-MASS * GRAVITY / 4, 2.0)
system = jaxclf.System(A, B, Polytope.box(lower, upper), thrusts, setpoint=hover)
cost = jaxclf.QuadraticCost(Q=[10, 10, 10, 1, 1, 5, 1, 1, 1, 0.1, 0.1, 0.5], R=0.1)

reach = options.reach * np.array([1, 1, 0.8, 0.2, 0.2, 0.5, *[0.5] * 6])
region = Polytope.box(hover - reach, hover + reach)
controller = jaxclf.design(system, cost, points=options.points, region=region)
print(controller)
print(jaxclf.verify(controller))

starts = hover + reach * np.random.default_rng(0).uniform(-1, 1, (500, 12))
rollout = jaxclf.simulate(controller, starts, steps=60)
errors = np.abs(rollout.states[rollout.ok, -1] - hover)
print(f"starts held, within all limits   {rollout.ok.sum()} of {len(starts)}")
print(f"largest error after 6 s          {errors.max():.1e}")

header, source = jaxclf.export_c(controller, "generated", "quadrotor")
print(f"saved {header} and {source}")
