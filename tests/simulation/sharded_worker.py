"""Compare sharded results with those of one device. Arguments: a file [, address, rank]."""

import sys

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils

import jaxclf

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 2:
    jax.distributed.initialize(
        sys.argv[2],
        num_processes=2,
        process_id=int(sys.argv[3]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=sys.argv[2],
        initialization_timeout=120,
    )

controller = jaxclf.load(sys.argv[1])
starts = np.random.default_rng(0).uniform(-0.4, 0.4, (64, 2))
whole = starts, jaxclf.sample_scenarios(controller.system, 0, 64, 10)
split = jaxclf.shard(whole)
one, many = jaxclf.simulate(controller, *whole), jaxclf.simulate(controller, *split)
assert many.states.addressable_shards[0].data.shape[0] == 64 // jax.device_count()
np.testing.assert_allclose(
    multihost_utils.process_allgather(many.states, tiled=True), one.states, atol=1e-12
)


@jax.jit
@jax.value_and_grad
def evaluate(inputs, loss):
    return loss(eqx.tree_at(lambda c: c.vertex_inputs, controller, inputs))


for make in (jaxclf.losses.mean_cost, jaxclf.losses.tail_cost, jaxclf.losses.worst_cost):
    results = (evaluate(controller.vertex_inputs, make(*batch)) for batch in (split, whole))
    for found, expected in zip(*results, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)

if len(sys.argv) == 2:
    mesh, spec = jax.make_mesh((jax.device_count(),), ("batch",)), jax.P("batch")
    spread = jax.device_put(starts, jax.NamedSharding(mesh, spec))

    def costs(x0):
        return jaxclf.simulate(controller, x0, steps=5).cost

    for function in (costs, jax.vmap(controller), jax.vmap(controller.value)):
        mapped = jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec)
        for found in (function(spread), jax.jit(mapped)(spread)):
            np.testing.assert_allclose(found, function(starts), atol=1e-12)

    small = jaxclf.design(*jaxclf.plants.paper_nominal(), 24)
    layer = jaxclf.SynthesisLayer(small.system, small.cost, small.template)
    rates = np.linspace(0.97, 1, jax.device_count())
    volumes = jax.pmap(lambda rate: layer(layer.template.F, rate).domain_volume())(rates)
    assert (np.diff(volumes) > 0).all()
print(f"equal on {jax.device_count()} devices")
