"""A whole loop: a noisy sensor, an unknown load, references that jump, no offset, a plot, and C."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxclf
from jaxclf import Polytope

jax.config.update("jax_enable_x64", True)

# A cart, with its position and its speed. The load is a force that nobody measures, as on a slope.
A = np.array([[1, 0.2], [0, 1]])
B = np.array([0.02, 0.2])
LOAD = 0.1
limits = Polytope.box([-2.2, -1], [2.2, 1]), Polytope.box(-1, 1)
plant = jaxclf.System(A, B, *limits, disturbance=Polytope.from_vertices([LOAD * B, -LOAD * B]))

# Only the position is measured, to 5 mm.
observer = jaxclf.Observer(plant, sensor=[1, 0], noise=Polytope.box(-0.005, 0.005))
cost = jaxclf.TargetCost.for_system(observer.system, Q=[1, 0.1], R=0.1)
references = Polytope.box(-1.9, 1.9)
tracker = jaxclf.design_tracker(observer.system, cost, output=[1, 0], references=references)
print(tracker, jaxclf.verify(tracker, observer))

wanted = np.repeat([1.0, -1.5, 0.5], 100)
# The load stays at its largest, and the sensor's noise is drawn.
noise = jaxclf.sample_scenarios(observer, key=0, count=1, steps=len(wanted)).v
scenarios = jaxclf.Scenarios(w=np.tile(LOAD * B, (1, len(wanted), 1)), v=noise)


def closed_loop(rate: float) -> jaxclf.Rollout:
    """The limits hold for every sequence of references, so an integrator may move them."""

    def policy(estimate: jax.Array, memory: tuple, now: jaxclf.Scenarios) -> tuple:
        step, shift, prediction = memory
        r = jnp.asarray(wanted)[step]
        # The load biases the estimate, so it sums the measurement, as the last correction shows it.
        error = r - (prediction[0] + (estimate - prediction)[0] / observer.gain[0, 0])
        # It rests while the cart is far away, so that it does not wind up.
        shift += jnp.where(jnp.abs(error) < 0.2, rate * error, 0)
        u = tracker(estimate, r + shift)
        return u, (step + 1, shift, A @ estimate + B * u)

    first = 0, 0, np.zeros(2)
    return jaxclf.simulate(policy, [0, 0], scenarios, observer=observer, cost=cost, memory=first)


for name, rate in {"without": 0.0, "with": 0.1}.items():
    rollout = closed_loop(rate)
    offset = rollout.states[0, -40:, 0].mean() - wanted[-1]
    print(f"offset {name} the integrator: {abs(offset):.4f}")
print(f"the true state kept the limits: {bool(rollout.ok[0])}")

axes = jaxclf.plot.response(rollout, tracker, references=wanted, dt=0.2)
axes[0].figure.savefig("offset_free.png", dpi=120)
print(*jaxclf.export_c(tracker, "generated", "cart", observer=observer))
