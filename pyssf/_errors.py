"""The warnings and errors that callers may want to catch by kind."""


class IdentificationWarning(UserWarning):
    """The data do not determine some of the diffuse initial states."""


class PrecisionWarning(UserWarning):
    """Cancellation may have cost some results most of their digits."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it reached a maximum."""


class SizeLimitError(ValueError, MemoryError):
    """A job is beyond a size limit, and was refused before any work was done."""
