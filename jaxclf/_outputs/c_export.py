"""Export a controller as C99."""

import os
import re
import string
import textwrap
from importlib import resources
from pathlib import Path

import numpy as np

from .._base.arguments import require_choice
from .._control.assembly import backstop_of, index_of
from .._control.backstop import MOST_WEIGHT, Backstop
from .._control.certification import passing_report
from .._control.controller import Controller, host_controller, input_bounds, wall_normals
from .._control.law import GAUGE_ROUNDINGS
from .._control.verification import NOT_IN_FLOAT32
from .._geometry import tolerances
from .._geometry.convex_set import on_host
from .._geometry.epigraph import affine_pieces
from .._geometry.polytope import Polytope

# Far fewer than in JAX: on a small target the memory counts for more than a few tests.
_CELLS = 1024
_LINE_WIDTH = 96
# Interpolating an input rounds it so many times.
_INPUT_ROUNDINGS = 4
# By their size in bytes. A freestanding compiler needs no header for these.
_INDEX_TYPES = {1: "unsigned char", 2: "unsigned short", 4: "wide_index"}
_KEYWORDS = re.compile(
    "auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if|"
    "inline|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|typedef|"
    "union|unsigned|void|volatile|while|_Bool|_Complex|_Imaginary"
)


def _input_tables(controller: Controller, dtype: type) -> dict[str, np.ndarray]:
    """What keeps a rounded input within its limits: bounds, and a pull towards a point inside."""
    limits = controller.system.input_set
    inputs = controller.vertex_inputs
    largest = float(np.finfo(dtype).max)
    middle = inputs.mean(0)
    pull = 0.0
    is_box = isinstance(limits, Polytope) and ((limits.H != 0).sum(1) == 1).all()
    if not is_box and (depth := -on_host(limits.excess, middle)) > 0:
        rounding = _INPUT_ROUNDINGS * np.finfo(dtype).eps * np.diag(np.abs(inputs).max(0))
        excess = on_host(limits.excess, inputs[:, None] + np.r_[rounding, -rounding]).max()
        pull = min(max(len(middle) * excess / depth, 0.0), tolerances.boundary(np.dtype(dtype)))
    return {
        "input_middle": middle,
        "input_pull": np.array([pull]),
        "input_bounds": input_bounds(controller.system, dtype).clip(-largest, largest),
    }


def _tables(controller: Controller, dtype: type) -> dict[str, np.ndarray]:
    template = controller.template
    charts = controller.internal.charts
    index = index_of(controller, max_cells=_CELLS)
    # Flat simplices are on no list, so their rows are never read.
    errors = np.finfo(dtype).eps * np.nan_to_num(charts.sensitivity, posinf=0.0)
    setpoint = controller.system.setpoint
    slopes, offsets = affine_pieces(template.F, controller.z, template.walls)
    reals = {
        "centre": controller.internal.centre,
        "setpoint": setpoint,
        "setpoint_input": controller.system.setpoint_input,
        "rounding": index.rounding,
        "normals": wall_normals(controller),
        "pieces": np.c_[slopes, offsets + slopes @ setpoint],
        "charts": np.c_[errors, charts.origins.T, charts.maps.reshape(-1, len(errors)).T],
        "vertex_inputs": controller.vertex_inputs,
    }
    # With no backstop, one wall that nothing is ever beyond stands in.
    stop = backstop_of(controller) or Backstop(
        0 * setpoint[None], setpoint, setpoint, controller.system.setpoint_input
    )
    reals |= {"stop_normals": stop.normals, "stop_state": stop.state, "stop_input": stop.input}
    reals |= _input_tables(controller, dtype)
    indices = {
        "shape": np.array(index.shape),
        "wall_lists": index.walls.T,
        "cell_lists": index.lists,
        "simplex_lists": index.simplices.T,
        "corners": template.internal.simplices,
    }
    if max(np.abs(table).max() for table in reals.values()) > float(np.finfo(dtype).max):
        raise ValueError("precision='float' cannot hold this controller's numbers; use 'double'.")
    tables = {name: table.astype(dtype) for name, table in reals.items()}
    return tables | {
        name: table.astype(np.min_scalar_type(table.max())) for name, table in indices.items()
    }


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
    tables = _tables(controller, dtype)
    nx = controller.system.nx
    nu = controller.system.nu
    wall_list = tables["wall_lists"].shape[1]
    simplex_list = tables["simplex_lists"].shape[1]
    levels = int(tables["shape"][-1])
    gauging = nx * (nx + 3 + wall_list)
    stopping = nx * (len(tables["stop_normals"]) + 2) + nu
    locating = (2 if tables["stop_normals"].any() else 1) * gauging + stopping + nx + 3
    locating += levels.bit_length()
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
        "stops": len(tables["stop_normals"]),
        "most_weight": _literal(dtype(MOST_WEIGHT)),
        "pieces": len(tables["pieces"]),
        "wall_list": wall_list,
        "simplex_list": simplex_list,
        "levels": levels,
        "boundary": _literal(dtype(1 + tolerances.boundary(np.dtype(dtype)))),
        "largest": _literal(np.sqrt(np.finfo(dtype).max)),
        "bytes": sum(table.nbytes for table in tables.values()),
        "control_work": locating + (simplex_list + 1) * nx**2 + (nx + 3) * nu,
        "value_work": len(controller.z) * nx,
        "tables": "\n\n".join(_declaration(*item) for item in tables.items()),
    }
    directory.mkdir(parents=True, exist_ok=True)
    header, source = (directory / f"{name}.{suffix}" for suffix in "hc")
    for path in (header, source):
        form = (resources.files("jaxclf._outputs") / f"controller{path.suffix}.in").read_text()
        path.write_text(string.Template(form).substitute(fields))
    return header, source
