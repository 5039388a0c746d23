"""Run each law with XLA's optimiser on, and save what it gives. The caller compares that."""

import pickle
import sys
from pathlib import Path

import jax
from jax.interpreters import mlir

import jaxclf
from jaxclf._base import kernels


def outcomes(laws, states):
    found = {}
    for name, law in laws.items():
        x = states[name]
        if isinstance(law, jaxclf.Tracker):
            run = jaxclf.simulate(law, x, references=1.5, loads=0.1, steps=30)
            found[name] = run.inputs, run.ok
        else:
            safe = jaxclf.SafetyFilter(law)
            filtered = jax.vmap(safe)(x, 3 * jax.vmap(law)(x[::-1]))
            found[name] = jax.vmap(law)(x), jax.vmap(law.value)(x), filtered
    return jax.device_get(found)


if __name__ == "__main__":
    path, branch = Path(sys.argv[1]), sys.argv[2]
    if branch == "accelerator":
        mlir.register_lowering(kernels._ROWS, mlir.lower_fun(kernels._side_by_side), platform="cpu")
    path.write_bytes(pickle.dumps(outcomes(*pickle.loads(path.read_bytes()))))
