"""The standing belief about the network: what telemetry reports, with the corrections that have been confirmed."""

import numpy as np

from estimator.models import Belief
from estimator.revisions import Revision
from gridmodel.telemetry import UNKNOWN, BreakerEvent, Scan


class Beliefs:
    """A status correction holds until telemetry agrees, the switch reports an operation, or evidence undoes it."""

    def __init__(self, closed: np.ndarray) -> None:
        self.current = Belief(closed.copy(), closed.copy())
        self.changed_at = -np.inf  # the last switching that is known of
        self._reported_at = np.full(len(closed), -np.inf)
        self._corrected_at: dict[int, float] = {}
        self._events: list[BreakerEvent] = []

    def receive(self, event: BreakerEvent) -> None:
        self._events.append(event)

    def update(self, scan: Scan) -> Belief:
        """The newest word on each switch counts, from an event or a scan. With none, the last status holds."""
        reported = self.current.reported.copy()
        for time, switch, closed in sorted(event for event in self._events if event.time <= scan.time):
            self.changed_at = max(self.changed_at, time)
            if time >= self._reported_at[switch]:
                reported[switch], self._reported_at[switch] = closed, time
            if time > self._corrected_at.get(switch, np.inf):
                del self._corrected_at[switch]
        self._events = [event for event in self._events if event.time > scan.time]
        known = scan.closed != UNKNOWN
        np.copyto(reported, scan.closed > 0, where=known)
        np.copyto(self._reported_at, scan.time, where=known)
        closed_now = reported.copy()
        for switch in list(self._corrected_at):
            if reported[switch] != self.current.reported[switch]:
                del self._corrected_at[switch]
            else:
                closed_now[switch] = not reported[switch]
        if (closed_now.tobytes(), reported.tobytes()) != (
            self.current.closed.tobytes(),
            self.current.reported.tobytes(),
        ):
            self.current = self.current._replace(closed=closed_now, reported=reported)
        return self.current

    def adopt(self, revision: Revision, time: float) -> bool:
        """Returns whether it is news, and not the end or the refinement of an earlier correction."""
        before, self.current = self.current, revision.belief
        known = set(self._corrected_at)
        wrong = np.flatnonzero(self.current.closed != self.current.reported).tolist()
        self._corrected_at = {switch: self._corrected_at.get(switch, time) for switch in wrong}
        return bool(set(wrong) - known or dict(self.current.reactance).keys() - dict(before.reactance).keys())
