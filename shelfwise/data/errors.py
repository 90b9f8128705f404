"""The errors and warnings that speak to users."""


class InputError(ValueError):
    """A file, table or option cannot be used. The message says where, and how to mend it."""


class DataWarning(UserWarning):
    """The data was usable only under an assumption that could change the answer."""


class ConvergenceWarning(UserWarning):
    """A result rests on draws or an estimate that cannot be trusted yet."""
