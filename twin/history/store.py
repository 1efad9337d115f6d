"""An HDF5 file that grows in blocks, each of which is committed whole."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from twin.history.journal import JournalledFile
from twin.history.layout import Dataset

_BLOCK_BYTES = 8 << 20
_BLOCK_SECONDS = 2.0  # of wall time: about the most that a kill can lose
_CHUNK_BYTES = 1 << 17


class Store:
    def __init__(self, path: Path) -> None:
        self._disk = JournalledFile(path)
        self.file = h5py.File(self._disk, "w", rdcc_nbytes=0)
        self._datasets: dict[str, Any] = {}
        self._waiting: dict[str, list[Any]] = {}
        self._bytes = 0
        self._due = time.monotonic() + _BLOCK_SECONDS
        self._sound = True

    def put(self, name: str, spec: Dataset, values: Any) -> None:
        """Write a dataset that never changes."""
        self._describe(self.file.create_dataset(name, data=np.array(values, dtype=spec.dtype), dtype=spec.dtype), spec)

    def begin(self, name: str, spec: Dataset, row_shape: tuple[int, ...] = (), expected_rows: int = 64) -> None:
        """Make an empty dataset that grows along its first axis."""
        row_bytes = np.dtype(spec.dtype).itemsize * max(math.prod(row_shape), 1)
        chunk = (max(min(_CHUNK_BYTES // row_bytes, expected_rows), 1), *(max(size, 1) for size in row_shape))
        limits = (None, *(size or None for size in row_shape))
        self._datasets[name] = self.file.create_dataset(
            name, (0, *row_shape), spec.dtype, maxshape=limits, chunks=chunk
        )
        self._describe(self._datasets[name], spec)

    def append(self, name: str, rows: Any) -> None:
        """The rows must not change afterwards."""
        self._waiting.setdefault(name, []).append(rows)
        self._bytes += getattr(rows, "nbytes", 0)

    def finish(self, names: list[str]) -> None:
        """These datasets will not grow again."""
        self.commit()
        for name in names:
            del self._datasets[name]

    @property
    def is_due(self) -> bool:
        return self._bytes >= _BLOCK_BYTES or time.monotonic() >= self._due

    def commit(self) -> None:
        with uninterrupted():
            self._sound = False
            for name, parts in self._waiting.items():
                dataset = self._datasets[name]
                rows = np.concatenate([np.asarray(part, dtype=dataset.dtype) for part in parts])
                dataset.resize(len(dataset) + len(rows), axis=0)
                if rows.size:
                    dataset[-len(rows) :] = rows
            self.file.flush()
            self._disk.commit()
            self._waiting, self._bytes, self._due = {}, 0, time.monotonic() + _BLOCK_SECONDS
            self._sound = True

    def close(self) -> None:
        """Commit what waits, unless a commit has failed: then the file stays as the one before left it."""
        with uninterrupted():
            try:
                if self._sound:
                    self.commit()
            finally:
                self.file.close()
                self._disk.close()

    @staticmethod
    def _describe(dataset: Any, spec: Dataset) -> None:
        dataset.attrs["unit"] = spec.unit
        dataset.attrs["description"] = spec.description


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put Ctrl-C off until the block is over. HDF5 cannot take an exception in the middle of a write."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    pressed = []
    handler = signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if pressed:
        signal.raise_signal(signal.SIGINT)
