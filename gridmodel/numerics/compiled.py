"""The one way in which a function becomes a compiled kernel."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])
_KERNELS: list[Any] = []


def kernel(function: _Function) -> _Function:
    """Compile on first use and cache on disk. Division by zero gives inf or NaN, as in numpy."""
    _KERNELS.append(numba.njit(cache=True, error_model="numpy", fastmath={"contract"})(function))
    return cast(_Function, _KERNELS[-1])


class _FirstCompilation(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._announce: Callable[[], None] | None = announce

    def on_start(self, started: Any) -> None:
        if self._announce and started.data["dispatcher"] in _KERNELS:
            self._announce()
            self._announce = None

    def on_end(self, ended: Any) -> None:
        """numba requires this method, but only the start matters."""


@contextmanager
def on_first_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if the block needs a kernel that is not in the disk cache."""
    with event.install_listener("numba:compile", _FirstCompilation(announce)):
        yield
