"""The controller, point location, verification and the implicit law."""

# Each registers its form.
from .facets import form as _facets  # noqa: F401
from .points import form as _points  # noqa: F401
from .tracking import form as _tracking  # noqa: F401
