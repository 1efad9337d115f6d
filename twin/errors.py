"""The error of a run that began and could not finish."""


class RunError(RuntimeError):
    """The message says why, and what the history holds."""
