"""A run from end to end: check the input, open the history, play, and leave the file sound whatever happens."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridmodel.compiled import on_first_compilation
from gridmodel.errors import InputError, Problems
from plant.transient.window import UnsteadyStartError
from scenarios.loader import compose, prepare
from twin.errors import RunError
from twin.history.writer import HistoryWriter
from twin.loop import Loop
from twin.progress import show_progress

log = logging.getLogger("gridtwin")


def run_scenario(
    source: Any, output: str | Path | None, overrides: Mapping[str, Any], *, force: bool, progress: bool
) -> Path:
    problems = Problems()
    document = compose(source, overrides, problems)
    path = Path(f"{document.name}.h5" if output is None else output)
    with problems.at():
        _check_output(path, force)
    setup = prepare(document, problems)
    for notice in setup.notices:
        log.warning(notice)

    def announce() -> None:
        log.warning("compiling the numerical kernels; they are cached, so only a first run waits for this")

    try:
        with (
            HistoryWriter(path, setup) as history,
            on_first_compilation(announce),
            show_progress(document.name, setup.scenario.duration, enabled=progress) as report,
        ):
            Loop(setup, history, report).play()
    except OSError as error:
        raise RunError(f"{path}: {error.strerror or error}; the blocks that were written before are kept") from error
    except UnsteadyStartError as error:
        raise RunError(f"{error}; {path} holds the scans before that") from error
    return path


def _check_output(path: Path, force: bool) -> None:
    if path.is_dir():
        raise InputError(f"the output {path} is a folder; name a file")
    if not path.parent.is_dir():
        raise InputError(f"the output {path} lies in a folder that does not exist")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"the output {path} lies in a folder that cannot be written to")
    if path.suffix.lower() in (".toml", ".json", ".xlsx", ".csv", ".m", ".mat"):
        raise InputError(f"the output {path} is named like an input; a history ends in .h5")
    if path.exists() and not path.is_file():
        raise InputError(f"the output {path} is not a regular file")
    if path.exists() and not force:
        raise InputError(f"{path} exists; replace it with --force, or name another file with -o")
