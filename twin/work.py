"""What surrounds the work of every command: its notices, its progress, and a failure as one message."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gridmodel.numerics.compiled import on_first_compilation
from plant.transient.window import UnsteadyStartError
from twin.errors import RunError
from twin.progress import show_progress

log = logging.getLogger("gridtwin")


@contextmanager
def running(
    path: Path | None,
    notices: list[str],
    name: str = "",
    duration: float = 0.0,
    progress: bool = False,
    *,
    can_resume: bool = False,
) -> Iterator[Callable[[float], None]]:
    """Around any work on checked input. Yields a function to be told how far that has come."""
    for notice in notices:
        log.warning(notice)

    def announce() -> None:
        log.warning("compiling the numerical kernels; they are cached, so only a first run waits for this")

    try:
        with on_first_compilation(announce), show_progress(name, duration, enabled=progress) as report:
            yield report
    except OSError as error:
        kept = "the blocks that were written before are kept" + f", and twin resume {path} goes on" * can_resume
        raise RunError(f"{path}: {error.strerror or error}", kept * bool(path and path.exists())) from error
    except UnsteadyStartError as error:
        raise RunError(str(error), f"{path} holds the scans before that") from error
