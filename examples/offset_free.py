"""Follow a reference that jumps, and remove the offset of a load that nobody measures."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxclf
from jaxclf import Polytope

jax.config.update("jax_enable_x64", True)

# A cart, with its position and its speed. The load is a force, as on a slope.
A = np.array([[1, 0.2], [0, 1]])
B = np.array([[0.02], [0.2]])
E = B
system = jaxclf.System(A, B, Polytope.box([-2.2, -1], [2.2, 1]), Polytope.box(-1, 1))
tracker = jaxclf.design_tracker(
    system,
    jaxclf.QuadraticCost([1, 0.1], 0.1),
    output=[1, 0],
    references=Polytope.box(-2, 2),
    load=E,
    loads=Polytope.box(-0.4, 0.4),
)
print(tracker, jaxclf.verify(tracker))

LOAD = 0.3
# The last reference lies outside the box, so the cart stops at 2.
references = np.repeat([1.0, -1.5, 3.0], 60)


def closed_loop(learning_rate: float) -> jaxclf.Rollout:
    def step(carry: tuple, r: jax.Array) -> tuple:
        x, estimate = carry
        u = tracker(x, r, estimate)
        later = A @ x + B @ u + E[:, 0] * LOAD
        # The estimator moves towards the load that explains what the model has missed.
        missed = later - A @ x - B @ u - E @ estimate
        return (later, estimate + learning_rate * np.linalg.pinv(E) @ missed), (x, u)

    (last, _), (x, u) = jax.lax.scan(step, (jnp.zeros(2), jnp.zeros(1)), references)
    states = jnp.concatenate([x, last[None]])
    within = system.state_set.contains(states).all()
    return jaxclf.Rollout(states[None], u[None], jnp.zeros(1), within[None])


for name, rate in {"without": 0.0, "with": 0.5}.items():
    rollout = closed_loop(rate)
    print(f"offset {name} the estimator: {abs(rollout.states[0, 60, 0] - references[0]):.1e}")
print(f"limits kept with it: {bool(rollout.ok[0])}")
axes = jaxclf.plot.response(rollout, tracker, references=references, dt=0.2)
axes[0].figure.savefig("offset_free.png", dpi=120)
