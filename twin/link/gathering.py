"""From single points to scans. The protocol has no scans: each point comes when the outstation sends it."""

import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gridmodel.telemetry import UNKNOWN, BreakerEvent, Scan
from twin.link.frames import Item
from twin.link.points import Points

_LEAST_STEP = 0.001


class Gap(NamedTuple):
    """The start or the end of a time with no readings."""

    time: float
    kind: str
    detail: str


class _Moment(NamedTuple):
    time: float  # in the history
    tag: float
    wall: float


News = Iterator[Scan | BreakerEvent | Gap]


class Gatherer:
    """`wall` is seconds on a steady clock. The history's time follows the tags while they rise, and else that."""

    def __init__(self, points: Points, switches: int, period: float, stale: float) -> None:
        self._points, self._period, self._stale = points, period, stale
        count = len(points.meters)
        self._values, self._tags, self._taken = (np.full(count, np.nan) for _ in range(3))
        self._came = np.full(count, -np.inf)  # by the wall
        self._is_new, self._is_renewed = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        self._closed, self._unheard = np.full(switches, UNKNOWN, dtype=np.int8), set(points.statuses)
        self._seen: set[int] = set()  # every address that has come, listed or not
        self._opened = math.inf  # when the first reading of the next scan came
        self._last: _Moment | None = None
        self._newest_tag, self._in_gap = math.nan, False
        self.start = math.nan  # of time 0, in POSIX seconds

    def take(self, items: Sequence[Item], wall: float) -> News:
        for item in items:
            self._seen.add(item.address)
            if item.is_status and item.address in self._points.statuses:
                yield from self._take_status(item, wall)
            elif not item.is_status and item.address in self._points.meters:
                yield from self._take_reading(item, wall)
        if not self._unheard and self._is_renewed.all():
            yield from self._cut()

    def look(self, wall: float) -> News:
        """What the passing of time brings."""
        if wall >= self._opened + self._period:
            yield from self._cut()
        if wall > self._came.max() + self._stale:
            yield from self._begin_gap("stale", "no reading is renewed")

    def lose(self) -> News:
        yield from self._cut_if_mostly_there()
        yield from self._begin_gap("link-lost", "the connection is closed")
        self._values[:], self._tags[:], self._closed[:] = np.nan, np.nan, UNKNOWN
        self._is_new[:], self._is_renewed[:] = False, False
        self._opened, self._newest_tag, self._unheard = math.inf, math.nan, set(self._points.statuses)

    def is_lacking(self, wall: float) -> bool:
        """Whether a point has not come at all, or will soon be stale."""
        return bool(self._unheard) or wall > self._came.min() + self._stale / 2

    def misfits(self) -> tuple[list[int], list[int]]:
        """The addresses that are listed and have never come, and those that have come and are not listed."""
        listed = self._points.meters.keys() | self._points.statuses.keys()
        return sorted(listed - self._seen), sorted(self._seen - listed)

    def _take_reading(self, item: Item, wall: float) -> News:
        meter = self._points.meters[item.address]
        if 0 <= self._tags[meter] - item.tag <= self._stale:  # It is known already, but its flags may have changed.
            if math.isnan(item.value) and item.tag == self._tags[meter]:
                self._values[meter] = np.nan
            return
        if self._is_renewed[meter]:
            yield from self._cut_if_mostly_there()
        self._values[meter], self._tags[meter], self._came[meter] = item.value, item.tag, wall
        self._is_new[meter] = True
        if not 0 <= self._newest_tag - item.tag <= self._stale:  # Else it is late for a scan that has been made.
            self._is_renewed[meter], self._opened = True, min(self._opened, wall)

    def _take_status(self, item: Item, wall: float) -> News:
        switch, status = self._points.statuses[item.address], int(item.value)
        if item.address not in self._unheard and status != self._closed[switch]:
            yield from self._cut_if_mostly_there()
            if self._last and UNKNOWN not in (status, self._closed[switch]):
                yield BreakerEvent(self._time(item.tag, wall, early=self._stale), switch, bool(status))
        self._unheard.discard(item.address)
        self._closed[switch] = status

    def _cut_if_mostly_there(self) -> News:
        if 2 * np.count_nonzero(self._is_renewed) > len(self._is_renewed):
            yield from self._cut()

    def _cut(self) -> News:
        new, wall = self._is_new, float(self._came.max())
        tag = float(self._tags[self._is_renewed].max())
        when = max(self._time(tag, wall), self._last.time + _LEAST_STEP) if self._last else 0.0
        self._taken[new] = when - np.nan_to_num(np.fmax.reduce(self._tags) - self._tags[new])
        values = np.where(when - self._taken <= self._stale, self._values, np.nan)
        self._is_new[:], self._is_renewed[:], self._opened, self._newest_tag = False, False, math.inf, tag
        if np.isnan(values).all() and (self._in_gap or not self._last):
            return
        if not self._last:
            self.start = time.time() if math.isnan(tag) else tag
        if self._in_gap:
            yield Gap(when, "restored", "readings come again")
        self._last, self._in_gap = _Moment(when, tag, wall), False
        yield Scan(when, values, self._closed.copy())

    def _begin_gap(self, kind: str, detail: str) -> News:
        """A scan with nothing in it marks the gap, just after the last one with readings."""
        if self._last and not self._in_gap:
            self._in_gap, self._last = True, self._last._replace(time=round(self._last.time + _LEAST_STEP, 3))
            self._last = self._last._replace(tag=self._last.tag + _LEAST_STEP, wall=self._last.wall + _LEAST_STEP)
            yield Gap(self._last.time, kind, detail)
            yield Scan(self._last.time, np.full_like(self._values, np.nan), np.full_like(self._closed, UNKNOWN))

    def _time(self, tag: float, wall: float, early: float = 0.0) -> float:
        """A tag may lie up to `early` seconds before the last scan's."""
        assert self._last
        step = tag - self._last.tag if tag > self._last.tag - early else wall - self._last.wall
        return round(self._last.time + step, 3)
