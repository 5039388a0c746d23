"""What the user is told: errors, warnings, the log and progress bars."""

import inspect
import logging
import warnings
from pathlib import Path

import equinox
from tqdm import tqdm

_PACKAGE = Path(__file__).parents[1]
_EQUINOX = Path(equinox.__file__).parent

log = logging.getLogger("jaxclf")


class SynthesisError(RuntimeError):
    """A well-formed problem has no answer. The message gives the cause and a remedy."""


class DomainWarning(UserWarning):
    """A controller is valid, but on a smaller domain than its template was built for."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the line from which the user called the library."""
    files = [Path(frame.filename) for frame in inspect.stack(context=0)]
    outermost = max(depth for depth, file in enumerate(files) if file.is_relative_to(_PACKAGE))
    # Equinox stands between a user and the constructor of a class.
    callers = range(outermost + 1, len(files))
    own = (depth for depth in callers if not files[depth].is_relative_to(_EQUINOX))
    warnings.warn(message, category, stacklevel=next(own, outermost) + 1)


def progress_bar(label: str, total: int | None, show: bool | None) -> tqdm:
    """A bar on standard error. With `show=None` it appears on a terminal, after a second."""
    if show is None:
        return tqdm(desc=label, total=total, disable=None, delay=1.0, leave=False)
    return tqdm(desc=label, total=total, disable=not show, leave=False)
