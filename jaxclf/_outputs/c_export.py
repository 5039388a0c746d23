"""Export a controller as C99."""

import os
import re
import string
import textwrap
from importlib import resources
from pathlib import Path

import numpy as np

from .._base.arguments import require_choice
from .._control.controller import Controller
from .._control.facets.backstop import MOST_WEIGHT
from .._control.facets.law import GAUGE_ROUNDINGS
from .._control.form import drawing_passes
from .._control.hosting import host_controller
from .._control.report import NOT_IN_FLOAT32
from .._control.verification import passing_report
from .._geometry import tolerances
from .c_tables import c_tables

_LINE_WIDTH = 96
# By their size in bytes. A freestanding compiler needs no header for these.
_INDEX_TYPES = {1: "unsigned char", 2: "unsigned short", 4: "wide_index"}
_KEYWORDS = re.compile(
    "auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if|"
    "inline|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|typedef|"
    "union|unsigned|void|volatile|while|_Bool|_Complex|_Imaginary"
)


def _literal(number: np.generic) -> str:
    if isinstance(number, np.floating):
        return np.format_float_scientific(number, trim="0") + "f" * (number.dtype == np.float32)
    return str(number)


def _declaration(name: str, table: np.ndarray) -> str:
    kind = "real" if table.dtype.kind == "f" else _INDEX_TYPES[table.itemsize]
    numbers = textwrap.fill(
        ", ".join(map(_literal, table.ravel())), _LINE_WIDTH, break_on_hyphens=False
    )
    return f"static const {kind} {name}[{table.size}] = {{\n{textwrap.indent(numbers, '    ')}\n}};"


def _multiplications(tables: dict[str, np.ndarray], nx: int, nu: int) -> int:
    """The most that one call of the law takes."""
    gauge = nx * (nx + 3 + tables["wall_lists"].shape[1])
    backstop = nx * (len(tables["stop_normals"]) + 2) + nu + gauge * tables["stop_normals"].any()
    cell = nx + 3 + int(tables["shape"][-1]).bit_length()
    chart = nx**2 + nx * (nx - 1) // 2
    simplex = (tables["simplex_lists"].shape[1] + 1) * chart
    simplex += drawing_passes(nx, tables["charts"].dtype) * (nx + 3) * chart
    return int(gauge + backstop + cell + simplex + (nx + 3) * nu)


def export_c(
    controller: Controller,
    directory: str | os.PathLike,
    name: str = "clf",
    *,
    precision: str = "double",
) -> tuple[Path, Path]:
    """Verify the controller, write `NAME.h` and `NAME.c`, and return their paths.

    The code is C99 with no heap, no header and bounded loops. The header documents
    `NAME_control` and `NAME_value`, and states the memory, the worst-case work and any caveat of
    `verify`.

    Args:
        controller: the controller.
        directory: made if it is missing.
        name: a C identifier.
        precision: "double" or "float", for the arguments and all the arithmetic.
    """
    require_choice(precision, "precision", ("double", "float"))
    if (
        not isinstance(name, str)
        or not re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", name)
        or _KEYWORDS.fullmatch(name)
    ):
        raise ValueError(
            f"name must be a C identifier, got {name!r}: use ASCII letters, digits and _, with no "
            "digit first, and no keyword."
        )
    if not isinstance(directory, str | os.PathLike) or Path(directory).expanduser().is_file():
        raise ValueError(f"directory must be the path of a directory, got {directory!r}.")
    directory = Path(directory).expanduser()
    controller = host_controller(controller)
    report = passing_report(controller, "Only a verified controller is exported.")
    caveats = [
        caveat for caveat in report.caveats if precision == "float" or caveat != NOT_IN_FLOAT32
    ]
    notes = [f"Caveat: {caveat}" for caveat in caveats]
    dtype = np.float64 if precision == "double" else np.float32
    tables = c_tables(controller, dtype)
    nx = controller.system.nx
    nu = controller.system.nu
    fields = {
        "name": name,
        "real": precision,
        "caveats": "".join(
            f" * {line}\n" for note in notes for line in textwrap.wrap(note, _LINE_WIDTH)
        ),
        "rim": _literal(dtype(1 + GAUGE_ROUNDINGS * np.finfo(dtype).eps)),
        "nx": nx,
        "nu": nu,
        "walls": len(tables["normals"]),
        "passes": drawing_passes(nx, dtype),
        "stops": len(tables["stop_normals"]),
        "most_weight": _literal(dtype(MOST_WEIGHT)),
        "pieces": len(tables["pieces"]),
        "wall_list": tables["wall_lists"].shape[1],
        "simplex_list": tables["simplex_lists"].shape[1],
        "levels": int(tables["shape"][-1]),
        "boundary": _literal(dtype(1 + tolerances.boundary(np.dtype(dtype)))),
        "largest": _literal(np.sqrt(np.finfo(dtype).max)),
        "bytes": sum(table.nbytes for table in tables.values()),
        "control_work": _multiplications(tables, nx, nu),
        "value_work": len(controller.z) * nx,
        "tables": "\n\n".join(_declaration(*item) for item in tables.items()),
    }
    directory.mkdir(parents=True, exist_ok=True)
    header, source = (directory / f"{name}.{suffix}" for suffix in "hc")
    for path in (header, source):
        form = (resources.files("jaxclf._outputs") / f"controller{path.suffix}.in").read_text()
        path.write_text(string.Template(form).substitute(fields))
    return header, source
