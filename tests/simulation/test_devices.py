import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from truth import run_python

import jaxclf

KEY = jax.random.key(0)


@pytest.mark.slow
def test_everything_lowers_without_a_host_callback(robust):
    layer = jaxclf.SynthesisLayer(robust.system, robust.cost, robust.template, "native")
    scenarios, x = jaxclf.sample_scenarios(robust.system, KEY, 4, 5), np.zeros(2)
    programs = [
        (lambda x: (robust(x), robust.value(x)), x),
        (lambda x: jaxclf.simulate(robust, x, scenarios).cost, np.float32(x)),
        (
            jax.value_and_grad(lambda F: jaxclf.simulate(layer(F), x, scenarios).cost.sum()),
            layer.template.F,
        ),
    ]
    for function, argument in programs:
        compiled = jax.jit(function)
        for platform in ("cpu", "cuda"):
            exported = jax.export.export(compiled, platforms=[platform])(argument)
            assert exported.platforms == (platform,)
            assert "callback" not in exported.mlir_module().split("#loc")[0]
        assert "callback" not in str(compiled.trace(argument).jaxpr)


WORKER = Path(__file__).with_name("sharded_worker.py")


@pytest.mark.slow
def test_several_devices_equal_one(robust, tmp_path):
    jaxclf.save(robust, tmp_path / "saved")
    assert "equal on 4 devices" in run_python(WORKER, tmp_path / "saved", JAX_NUM_CPU_DEVICES="4")


@pytest.mark.slow
def test_two_processes_over_loopback_equal_one(robust, tmp_path):
    jaxclf.save(robust, tmp_path / "saved")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with ThreadPoolExecutor(2) as pool:
        outputs = list(
            pool.map(lambda rank: run_python(WORKER, tmp_path / "saved", address, rank), (0, 1))
        )
    assert all("equal on 2 devices" in output for output in outputs)
