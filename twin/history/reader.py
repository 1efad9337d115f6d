"""Opening a history, whatever became of its writer."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from gridmodel.errors import InputError
from gridmodel.files.text import require_file
from twin.history.journal import is_being_written, recover
from twin.history.layout import FORMAT_VERSION, LAYOUT, is_stored

_BLOCK_VALUES = 1 << 18


@contextmanager
def open_history(path: Path) -> Iterator[h5py.File]:
    with open_file(path) as file, reading(path):
        yield file


def open_file(path: Path) -> h5py.File:
    """The caller closes it, and reads it within `reading`."""
    require_file(path)
    with reading(path):
        if is_being_written(path):
            raise InputError(f"{path} is still being written; wait for the run, or stop it")
        recover(path)
        file = h5py.File(path, "r")
    try:
        with reading(path, (Exception,)):  # h5py has no common error for a damaged file
            _verify(file, path)
    except BaseException:
        file.close()
        raise
    return file


@contextmanager
def reading(path: Path, errors: tuple[type[Exception], ...] = (OSError, KeyError, UnicodeError)) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except errors as error:
        raise InputError(f"{path} is not a history, or is damaged: {error}") from error


def _verify(file: h5py.File, path: Path) -> None:
    version = file.attrs.get("format_version")
    if version is None:
        raise InputError(f"{path} is an HDF5 file, but not a gridtwin history")
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, and this release reads {FORMAT_VERSION}; upgrade gridtwin")
    lengths = {"T": len(file["time"])}
    settings = settings_of(file)
    for name, spec in LAYOUT.items():
        if is_stored(name, settings, "truth" in file):
            for axis, length in zip(spec.shape, file[name].shape, strict=True):
                if axis in "TBSD" and lengths.setdefault(axis, length) != length:
                    raise ValueError(f"/{name} has the shape {file[name].shape}, which does not fit the others")
            if file[name].dtype.names != getattr(spec.dtype, "names", None):
                raise ValueError(f"/{name} has other columns")
    if len(file["events"]) != len(file["labels"]) or not origin_of(file)["command"]:
        raise ValueError("/labels does not fit /events")
    dict(file.attrs), list(file["transients"])


def settings_of(file: h5py.File) -> dict[str, Any]:
    return dict(json.loads(file["scenario"][()]))


def origin_of(file: h5py.File) -> dict[str, str]:
    return dict(json.loads(file["origin"][()]))


def table(file: h5py.File, name: str) -> list[tuple[Any, ...]]:
    """The rows of a table, with text as `str`."""
    return [tuple(cell.decode() if isinstance(cell, bytes) else cell for cell in row) for row in file[name][:].tolist()]


def blocks(rows: range, width: int) -> Iterator[slice]:
    """These rows in parts that fit in memory."""
    step = max(_BLOCK_VALUES // max(width, 1), 1)
    return (slice(first, min(first + step, rows.stop)) for first in rows[::step])
