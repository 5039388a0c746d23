"""Four states on a microcontroller. It needs Debian's gcc-arm-none-eabi."""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import problems
from loops import loops_of
from steps import c_times
from timing import duration, table

import jaxclf

NAME = "two_mass_spring"
POINTS = 600
CORTEX_M4 = "-mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard"


def flash_and_stack(source: Path) -> tuple[int, int]:
    """In bytes. It is linked with no library, so it cannot hide arithmetic in double."""
    program = source.with_suffix(".elf")
    flags = f"{CORTEX_M4} -O2 -ffreestanding -nostdlib -fstack-usage -Wl,--entry=clf_step"
    subprocess.run(["arm-none-eabi-gcc", *flags.split(), source, "-o", program], check=True)
    sizes = subprocess.run(["arm-none-eabi-size", program], check=True, capture_output=True).stdout
    code, data = map(int, sizes.splitlines()[1].split()[:2])
    # No function calls itself, so all their frames together bound any chain of calls.
    (usage,) = source.parent.glob("*.su")
    return code + data, sum(map(int, re.findall(r"\t(\d+)\t", usage.read_text())))


def cortex_m4() -> None:
    controller, states, _ = loops_of(NAME, POINTS)
    coverage, regret = problems.merit(NAME, controller)
    states = states.astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        _, source = jaxclf.export_c(controller, folder, precision="float")
        flash, stack = flash_and_stack(source)
        times = c_times(source, states)
    row = (
        problems.size(controller),
        f"{coverage:.2f}",
        f"{100 * regret:.1f} %",
        f"{flash / 1e3:.1f} kB",
        f"{stack / 1e3:.1f} kB",
        *map(duration, times),
    )
    header = "size", "coverage", "regret", "flash", "stack", "mean step", "worst step"
    table("A Cortex-M4", header, [row])
