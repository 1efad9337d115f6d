"""Opening a history, whatever became of its writer."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from gridmodel.errors import InputError
from gridmodel.text import require_file
from twin.history.journal import recover, try_lock
from twin.history.layout import FORMAT_VERSION


@contextmanager
def open_history(path: Path) -> Iterator[h5py.File]:
    require_file(path)
    try:
        with path.open("rb") as probe:
            if not try_lock(probe, exclusive=False):
                raise InputError(f"{path} is still being written; wait for the run, or stop it")
            recover(path)
        with h5py.File(path, "r") as file:
            version = file.attrs.get("format_version")
            if version is None:
                raise InputError(f"{path} is an HDF5 file, but not a gridtwin history")
            if version != FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {version}, and this release reads {FORMAT_VERSION}; upgrade gridtwin"
                )
            yield file
    except (OSError, KeyError) as error:
        raise InputError(f"{path} is not a history, or is damaged: {error}") from error


def table(file: h5py.File, name: str) -> list[tuple[Any, ...]]:
    """The rows of a table, with text as `str`."""
    return [tuple(cell.decode() if isinstance(cell, bytes) else cell for cell in row) for row in file[name][:].tolist()]
