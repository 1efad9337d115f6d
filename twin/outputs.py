"""Output files: whether one may be written, and writing it whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gridmodel.errors import InputError
from twin.errors import RunError
from twin.history.journal import is_being_written


def check_file(path: Path, suffixes: tuple[str, ...], force: bool) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"the output {path} should end in {suffixes[0]}")
    _check_place(path, force)


def check_history(path: Path, force: bool) -> None:
    if path.suffix.lower() in (".toml", ".json", ".xlsx", ".csv", ".m", ".mat", ".dss", ".py"):
        raise InputError(f"the output {path} is named like an input; a history ends in .h5")
    _check_place(path, force)
    if path.exists() and is_being_written(path):
        raise InputError(f"{path} is still being written; wait for that run, or name another file with -o")


def _check_place(path: Path, force: bool) -> None:
    if path.is_dir():
        raise InputError(f"the output {path} is a folder; name a file")
    if not path.parent.is_dir():
        raise InputError(f"the output {path} lies in a folder that does not exist")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"the output {path} lies in a folder that cannot be written to")
    if path.exists() and not path.is_file():
        raise InputError(f"the output {path} is not a regular file")
    if path.exists() and not force:
        raise InputError(f"{path} exists; replace it with --force, or name another file with -o")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a draft, which takes the file's place if the block ends well."""
    draft = path.with_name(f".{path.name}.new")
    try:
        try:
            yield draft
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise RunError(f"{path}: {error.strerror or error}") from error
