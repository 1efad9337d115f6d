"""A run from end to end: check the input, open the history, play, and leave the file sound whatever happens."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from gridmodel.compiled import on_first_compilation
from gridmodel.errors import InputError, Problems
from gridmodel.units import format_time
from plant.transient.window import UnsteadyStartError
from scenarios.document import Document
from scenarios.loader import Setup, compose, prepare
from scenarios.operators import OwnOperator
from twin.errors import RunError
from twin.history.checkpoint import Checkpoints
from twin.history.contents import Contents
from twin.history.journal import is_being_written
from twin.history.size import announce_size, event_bytes, scan_bytes
from twin.history.writer import HistoryWriter
from twin.loop import Link, Loop
from twin.operators.room import ControlRoom
from twin.plugins.estimators import new_estimator
from twin.plugins.loading import describe_failure, load, name_of
from twin.progress import show_progress

log = logging.getLogger("gridtwin")


def run_scenario(
    source: Any,
    output: str | Path | None,
    overrides: Mapping[str, Any],
    estimator: Any,
    operators: Sequence[Any],
    *,
    force: bool,
    progress: bool,
) -> Path:
    problems = Problems()
    document = compose(source, overrides, problems)
    path = Path(f"{document.name}.h5" if output is None else output)
    with problems.at():
        check_output(path, force)
    check_own_estimator(estimator, overrides, problems)
    objects = take_objects(document, operators)
    play(prepare(document, problems), document, path, estimator, objects, progress=progress)
    return path


def play(
    setup: Setup,
    document: Document,
    path: Path,
    own_estimator: Any,
    objects: Mapping[int, Any],
    *,
    progress: bool,
    resumes: bool = False,
    link: Link | None = None,
) -> None:
    """`objects` stand in for the `code` of these operators."""
    scenario, network = setup.scenario, setup.inputs.imported.network
    shapes = [pair for pair in zip(network.injections.ids, setup.demand.shapes, strict=True) if pair[1]]
    name, start = name_of(own_estimator or ""), f"{scenario.start}T00:00:00" if scenario.start else ""
    command = "serve" if link else "run"
    contents = Contents(
        command, scenario.as_json(), setup.inputs, scenario.scan_count, scenario.history, name, shapes, start
    )
    announce_size(path, scan_bytes(contents) + event_bytes(setup, contents), path.stat().st_size if resumes else 0)
    code, estimator = (
        _operator_code(setup, document, objects),
        new_estimator(own_estimator, scenario, setup.inputs, start),
    )
    room = ControlRoom(scenario.operators, code, network) if scenario.operators else None
    checkpoints = (
        None
        if code or own_estimator or link
        else Checkpoints(path, contents.scenario + contents.fixed["network/source"])
    )
    if "transients" in scenario.history.omit:
        setup = replace(setup, recorded_buses=[])
    with (
        running(path, setup.notices, document.name, scenario.duration, progress, can_resume=not link) as report,
        HistoryWriter(path, contents, estimator.sigma, resumes=resumes) as history,
    ):
        loop = Loop(setup, estimator, room, history, checkpoints, link)
        if resumes:
            time = loop.restore()
            log.info(
                f"going on from {f'the checkpoint at {format_time(time)}' if time else 'the start, with no checkpoint'}"
            )
        loop.play(report)


def take_objects(document: Document, further: Sequence[Any]) -> dict[int, Any]:
    """Add the `further` operators, and leave the name of each Python object in its place."""
    tables, objects = document.data.setdefault("operators", []), {}
    if isinstance(tables, list):
        tables += [{"kind": "python", "code": code} for code in ([further] if callable(further) else further)]
        for number, table in enumerate(tables):
            if isinstance(table, dict) and callable(table.get("code")):
                objects[number], table["code"] = table["code"], name_of(table["code"])
    return objects


def load_operators(setup: Setup, document: Document, objects: Mapping[int, Any]) -> dict[int, Any]:
    """The class or the function of each Python operator."""
    problems, found = Problems(), {}
    for number, table in enumerate(setup.scenario.operators):
        with problems.at(document.place(key := f"operators.{number}.code")):
            if isinstance(table, OwnOperator):
                found[number] = load(objects.get(number, table.code), document.folder(key))
    problems.raise_any()
    return found


def _operator_code(setup: Setup, document: Document, objects: Mapping[int, Any]) -> dict[int, Callable[..., Any]]:
    problems, code = Problems(), {}
    for number, found in load_operators(setup, document, objects).items():
        with problems.at(document.place(f"operators.{number}.code")):
            try:
                code[number] = found() if isinstance(found, type) else found
            except Exception as error:
                raise InputError(f"{name_of(found)}() failed: {describe_failure(error)}") from error
            if not callable(code[number]):
                raise InputError(f"{name_of(found)} has no method __call__(desk)")
    problems.raise_any()
    return code


def check_own_estimator(estimator: Any, overrides: Mapping[str, Any], problems: Problems) -> None:
    for key in overrides if estimator is not None else ():
        if key.partition(".")[0] == "estimator":
            problems.add(
                f"--set {key}: it is for gridtwin's estimator, and {name_of(estimator)} takes that one's place"
            )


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


def check_output(path: Path, force: bool) -> None:
    if path.is_dir():
        raise InputError(f"the output {path} is a folder; name a file")
    if not path.parent.is_dir():
        raise InputError(f"the output {path} lies in a folder that does not exist")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"the output {path} lies in a folder that cannot be written to")
    if path.suffix.lower() in (".toml", ".json", ".xlsx", ".csv", ".m", ".mat", ".py"):
        raise InputError(f"the output {path} is named like an input; a history ends in .h5")
    if path.exists() and not path.is_file():
        raise InputError(f"the output {path} is not a regular file")
    if path.exists() and not force:
        raise InputError(f"{path} exists; replace it with --force, or name another file with -o")
    if path.exists() and is_being_written(path):
        raise InputError(f"{path} is still being written; wait for that run, or name another file with -o")
