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


class Answers(NamedTuple):
    status: np.ndarray
    inputs: np.ndarray
    values: np.ndarray


def c_law(controller, directory, precision="double"):
    """A function from states, one a row, to what `law_control` and `law_value` give."""
    _, source = jaxclf.export_c(controller, directory, "law", precision=precision)
    command = ["cc", *FLAGS.split(), "-Wl,-z,defs", source, "-o", directory / "law.so"]
    subprocess.run(command, check=True)
    library, real = ctypes.CDLL(directory / "law.so"), getattr(ctypes, f"c_{precision}")
    library.law_value.restype = real

    def call(state):
        x, u = (real * len(state))(*state), (real * controller.system.nu)()
        return library.law_control(x, u), u[:], library.law_value(x)

    return lambda states: Answers(*map(np.array, zip(*map(call, states), strict=True)))
