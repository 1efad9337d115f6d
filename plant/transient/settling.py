"""When a window has settled. Only the fundamental counts: a lossless loop keeps its DC offset for ever."""

import numpy as np

_TOLERANCE_PU = 1e-5
_QUIET_CYCLES = 3


class Settling:
    def __init__(self, event_time: float) -> None:
        self._event_time = event_time
        self._last = np.zeros(0, dtype=complex)
        self._quiet = 0

    @property
    def settled(self) -> bool:
        return self._quiet >= _QUIET_CYCLES

    def age(self, time: float) -> float:
        return time - self._event_time

    def observe(self, voltage: np.ndarray) -> bool:
        """Take the live buses' phasors of one more cycle."""
        still = voltage.shape == self._last.shape and np.abs(voltage - self._last).max() < _TOLERANCE_PU
        self._quiet, self._last = self._quiet + 1 if still else 0, voltage
        return self.settled
