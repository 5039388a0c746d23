"""The library's own exception and warning."""

import inspect
import warnings
from pathlib import Path

import equinox

_PACKAGE = Path(__file__).parents[1]
_EQUINOX = Path(equinox.__file__).parent


class SynthesisError(RuntimeError):
    """A well-formed problem has no answer. The message gives the cause and a remedy."""


class DomainWarning(UserWarning):
    """A controller is valid, but on a smaller domain than its template was built for."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the line from which the user called the library."""
    files = [frame.filename for frame in inspect.stack(context=0)]
    outermost = max(
        depth for depth, file in enumerate(files) if Path(file).is_relative_to(_PACKAGE)
    )
    # Equinox stands between a user and the constructor of a class.
    callers = range(outermost + 1, len(files))
    own = (depth for depth in callers if not Path(files[depth]).is_relative_to(_EQUINOX))
    warnings.warn(message, category, stacklevel=next(own, outermost) + 1)
