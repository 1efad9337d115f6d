"""The error of a run that began and could not finish."""


class RunError(RuntimeError):
    """The message gives the `cause`, and then what is `kept`."""

    def __init__(self, cause: str, kept: str = "") -> None:
        super().__init__(f"{cause}; {kept}" if kept else cause)
        self.cause = cause
