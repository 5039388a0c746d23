"""Export a controller as C99."""

import os
import re
import string
import textwrap
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..._base import tolerances
from ..._base.arguments import require_choice
from ..._control.controller import Controller, Feedback
from ..._control.facets.controller import FacetController
from ..._control.form import hosted, require_runnable, signals_of
from ..._control.observer_check import require_fitting_observer
from ..._control.points.controller import PointController
from ..._control.report import NOT_IN_FLOAT32
from ..._control.tracking.tracker import Tracker
from ..._control.verification import passing_report
from ..._reductions.observer import Observer, sensing_of
from .facets import facets_in_c
from .law import CLaw, input_tables
from .points import points_in_c, tracker_in_c

_C_LAWS = {FacetController: facets_in_c, PointController: points_in_c, Tracker: tracker_in_c}

_LINE_WIDTH = 96
_TITLE_WIDTH = 20
# A compiler may inline a function twice, and adds spills, alignment and return addresses.
_STACK_COPIES = 2
_STACK_OVERHEAD = 2048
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
    literals = [_literal(number) for number in table.ravel()]
    across = _LINE_WIDTH // (max(map(len, literals)) + 2)
    lines = (", ".join(literals[k : k + across]) for k in range(0, len(literals), across))
    numbers = ",\n    ".join(lines)
    return f"static const {kind} {name}[{table.size}] = {{\n    {numbers}\n}};"


def _tables(law: CLaw, controller: Controller, dtype: type) -> dict[str, np.ndarray]:
    reals = law.reals | input_tables(controller, dtype)
    sizes = [np.abs(numbers).max() for numbers in (reals | law.constants).values()]
    if max(sizes) > float(np.finfo(dtype).max):
        raise ValueError("precision='float' cannot hold this controller's numbers; use 'double'.")
    tables = {name: table.astype(dtype) for name, table in reals.items()}
    for name, table in law.indices.items():
        tables[name] = table.astype(np.min_scalar_type(table.max()))
    return tables


def _comment(facts: list[tuple[str, str]]) -> str:
    """Lines of a C comment: a title, and a text beside it."""
    lines = []
    for title, text in facts:
        first = f" * {title}:".ljust(_TITLE_WIDTH)
        later = " *".ljust(_TITLE_WIDTH)
        lines += textwrap.wrap(text, _LINE_WIDTH, initial_indent=first, subsequent_indent=later)
    return "\n".join([*lines, " *\n"])


def _filled(template: str, fields: dict[str, Any]) -> str:
    text = (resources.files("jaxclf._outputs.c") / template).read_text()
    return string.Template(text).substitute(fields)


def _with_observer(
    law: CLaw, feedback: Feedback, observer: Observer | None, precision: str
) -> CLaw:
    if observer is None:
        return law._replace(code=law.code | {"estimator": "", "estimator_header": ""})
    system = feedback.system
    require_fitting_observer(observer, system)
    _, sensor, _, gain, _ = sensing_of(observer)
    load = signals_of(feedback, system.nx).load
    model = np.c_[system.A, system.B, load, system.offset]
    tables = {"observer_model": model, "observer_sensor": sensor, "observer_gain": gain}
    templates = {"estimator": "observer.c.in", "estimator_header": "observer.h.in"}
    code = {"load_argument": "0", "load_parameter": ""}
    if load.size:
        code = {"load_argument": "d", "load_parameter": f", const {precision} *d"}
    return law._replace(
        templates=law.templates | templates,
        constants=law.constants | {"sensors": len(sensor), "known_loads": load.shape[1]},
        reals=law.reals | tables,
        stacked=law.stacked + system.nx + len(sensor),
        code=law.code | code,
    )


def export_c(
    controller: Controller | Tracker,
    directory: str | os.PathLike,
    name: str = "clf",
    *,
    precision: str = "double",
    observer: Observer | None = None,
) -> tuple[Path, Path]:
    """Verify the controller, write `NAME.h` and `NAME.c`, and return their paths.

    The code is C99 with no heap, no header and bounded loops. The header documents
    `NAME_control`, `NAME_step` and `NAME_value`, and states the memory, the worst-case work and
    any caveat of `verify`.

    Args:
        controller: the controller, or a tracker, whose functions also take r and d.
        directory: made if it is missing.
        name: a C identifier.
        precision: "double" or "float", for the arguments and all the arithmetic.
        observer: adds `NAME_estimate`. The controller must be one for `observer.system`.
    """
    require_choice(precision, "precision", ("double", "float"))
    is_identifier = isinstance(name, str) and name.isascii() and name.isidentifier()
    if not is_identifier or _KEYWORDS.fullmatch(name):
        raise ValueError(
            f"name must be a C identifier, got {name!r}: use ASCII letters, digits and _, with no "
            "digit first, and no keyword."
        )
    if not isinstance(directory, str | os.PathLike) or Path(directory).expanduser().is_file():
        raise ValueError(f"directory must be the path of a directory, got {directory!r}.")
    directory = Path(directory).expanduser()
    dtype = np.float64 if precision == "double" else np.float32
    feedback = hosted(controller)
    report = passing_report(feedback, "Only a verified controller is exported.")
    require_runnable(feedback)
    with jax.enable_x64(True):
        law = _C_LAWS[type(feedback)](feedback, dtype)
    law = _with_observer(law, feedback, observer, precision)
    states = feedback.system.nx
    naming = {"linkage": "", "inner": name}
    if law.wrapped is not None:
        naming = {"linkage": "static ", "inner": f"{name}_extended"}
    acting: Controller = law.wrapped or feedback
    caveats = [each for each in report.caveats if precision == "float" or each != NOT_IN_FLOAT32]
    tables = _tables(law, acting, dtype)
    system = acting.system
    memory = sum(table.nbytes for table in tables.values())
    stacked = law.stacked + system.nx + system.nu
    stack = _STACK_COPIES * stacked * np.dtype(dtype).itemsize + _STACK_OVERHEAD
    facts = [
        ("Plant", f"{states} states, {system.nu} inputs. {law.size}"),
        ("Memory", f"{memory} bytes of constant tables, and at most {stack} bytes on the stack."),
        ("Worst-case work", string.Template(law.work).substitute(name=name)),
        *(("Caveat", caveat) for caveat in caveats),
    ]
    constants = law.constants | {
        "flat_limits": len(tables["flat_limits"]),
        "curved_limits": len(tables["curved_limits"]),
        "nx": system.nx,
        "states": states,
        "nu": system.nu,
        "boundary": 1 + tolerances.boundary(np.dtype(dtype)),
        "largest": np.sqrt(np.finfo(dtype).max),
    }
    fields = {key: n if isinstance(n, int) else _literal(dtype(n)) for key, n in constants.items()}
    fields |= {"name": name, "real": precision, "facts": _comment(facts)} | naming | law.code
    fields["tables"] = "\n\n".join(_declaration(*item) for item in tables.items())
    for gap, template in ({"functions": "controller.h.in"} | law.templates).items():
        fields[gap] = _filled(template, fields)
    directory.mkdir(parents=True, exist_ok=True)
    header = directory / f"{name}.h"
    source = directory / f"{name}.c"
    header.write_text(_filled("header.h.in", fields))
    source.write_text(_filled("source.c.in", fields))
    return header, source
