"""A controller's C code, compiled and called."""

import ctypes
import shutil
import subprocess
from typing import NamedTuple

import numpy as np
import pytest

import jaxclf

needs_compiler = pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
FLAGS = "-std=c99 -Wall -Wextra -Werror -pedantic -O2 -shared -fPIC -nostdlib -fno-stack-protector"
# Those that have been compiled, by their source.
_LIBRARIES = {}


class Answers(NamedTuple):
    status: np.ndarray
    inputs: np.ndarray
    values: np.ndarray


def c_library(controller, directory, precision, **options):
    _, source = jaxclf.export_c(controller, directory, "law", precision=precision, **options)
    text = source.read_text()
    if text not in _LIBRARIES:
        command = ["cc", *FLAGS.split(), "-Wl,-z,defs", source, "-o", directory / "law.so"]
        subprocess.run(command, check=True)
        _LIBRARIES[text] = ctypes.CDLL(directory / "law.so")
    return _LIBRARIES[text]


def raises_flags(call):
    """Whether the call raises a floating-point flag other than inexact and underflow.

    NumPy reads the flags after the loop of a ufunc.
    """
    with np.errstate(all="raise", under="ignore"):
        try:
            np.frompyfunc(lambda _: call() and None, 1, 1)(0)
        except FloatingPointError:
            return True
    return False


def c_law(controller, directory, precision="double"):
    """A function from states, one a row, to what `law_control` and `law_value` give.

    With a workspace for each state, it calls `law_step`.
    """
    library, real = c_library(controller, directory, precision), getattr(ctypes, f"c_{precision}")
    library.law_value.restype = real

    def call(state, work):
        x, u = (real * len(state))(*state), (real * controller.system.nu)()
        if work is None:
            return library.law_control(x, u), u[:], library.law_value(x)
        return library.law_step(work.ctypes, x, u), u[:], np.nan

    def answers(states, workspaces=None):
        pairs = zip(states, [None] * len(states) if workspaces is None else workspaces, strict=True)
        return Answers(*map(np.array, zip(*(call(*pair) for pair in pairs), strict=True)))

    return answers


def workspace():
    """A zeroed one, with room for that of any controller."""
    return np.zeros(32, np.ulong)


def assert_any_workspace_gives_the_same(call, x, most, tolerance):
    """One that is kept, and ones overwritten in part or whole, with numbers up to `most` or any."""
    rng = np.random.default_rng(0)
    cold = call(x)

    class Damaged:
        kept = workspace()

        @property
        def ctypes(self):
            self.kept[rng.integers(3)] = rng.integers(most)
            return self.kept.ctypes

    kept = workspace()
    highs = most, 2**32
    overwritten = (rng.integers(high, size=(len(x), len(kept)), dtype=np.ulong) for high in highs)
    for workspaces in ([kept] * len(x), [Damaged()] * len(x), *overwritten):
        warm = call(x, workspaces)
        np.testing.assert_array_equal(warm.status, cold.status)
        np.testing.assert_allclose(warm.inputs, cold.inputs, atol=tolerance)
    assert kept.any()
