"""Whether a scan may have caught a fault or a switching, judged from telemetry alone."""

import numpy as np

from estimator.revisions import Revision
from estimator.solve.fit import Fit, Problem
from estimator.topology import DEAD_VOLTAGE_PU, collapsed_buses

# A fault with its aftermath is over within this time. What lasts longer is the new normal.
_TRANSIENT_TIME = 1.0
# Lessons are this far apart at least, so that fast scans cannot make a short fault look lasting.
_LESSON_SPACING = 0.5
_SLACK = 1e-6
_SAGGED_PU = 0.8


def shows_short_circuit(fit: Fit, offered: Problem) -> bool:
    """However long that lasts, it is not the new normal. A voltmeter that has failed leaves the estimate unmoved."""
    lowest = np.abs(fit.state[: fit.model.topology.node_count]).min()
    return bool(lowest < _SAGGED_PU and (lowest < DEAD_VOLTAGE_PU or len(collapsed_buses(fit.model, offered))))


class Disturbances:
    def __init__(self, patient: bool) -> None:
        self._patient = patient
        self._since: float | None = None
        self._scans = 0
        self._last_lesson = -float("inf")
        self._proposed: dict[int, float] = {}

    def is_passing(self, time: float, troubled: bool) -> bool:
        """Take one scan. A `troubled` one is a passing disturbance until three in a row outlast any fault."""
        if not (troubled and self._patient):
            self._since, self._scans = None, 0
            return False
        self._since = time if self._since is None else self._since
        self._scans += 1
        return self._scans < 3 or time - self._since < _TRANSIENT_TIME - _SLACK

    def confirmed(self, time: float, revisions: list[Revision]) -> list[Revision]:
        """The leading revisions that every scan has called for, for longer than a fault lasts."""
        self._proposed = {revision.path: self._proposed.get(revision.path, time) for revision in revisions}
        confirmed = []
        for revision in revisions:
            if self._patient and time - self._proposed[revision.path] < _TRANSIENT_TIME - _SLACK:
                break
            confirmed.append(revision)
        return confirmed

    def may_learn(self, time: float, last_switching: float) -> bool:
        if time - last_switching < _LESSON_SPACING or time - self._last_lesson < _LESSON_SPACING - _SLACK:
            return False
        self._last_lesson = time
        return True
