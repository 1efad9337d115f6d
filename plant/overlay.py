"""Arrays that events override for a while."""

from collections.abc import Callable, Sequence

import numpy as np

Undo = Callable[[], None]


class Overlay:
    """`value` is the base with every standing override laid over it, the latest on top."""

    def __init__(self, base: np.ndarray) -> None:
        self._base = base
        self._overrides: dict[object, tuple[list[int], object]] = {}
        self.value = base.copy()

    @property
    def active(self) -> bool:
        return bool(self._overrides)

    def impose(self, positions: Sequence[int], value: object) -> Undo:
        key = object()
        self._overrides[key] = (list(positions), value)
        self._refresh()

        def undo() -> None:
            del self._overrides[key]
            self._refresh()

        return undo

    def _refresh(self) -> None:
        self.value = self._base.copy()
        for positions, value in self._overrides.values():
            self.value[positions] = value
