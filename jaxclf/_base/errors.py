"""The library's own exception and warning."""


class SynthesisError(RuntimeError):
    """A well-formed problem has no answer. The message gives the cause and a remedy."""


class DomainWarning(UserWarning):
    """A controller is valid, but on a smaller domain than its template was built for."""
