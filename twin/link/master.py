"""The control centre's end of the link. c104 keeps the connection, and tries again every second while it is lost."""

import logging
import math
import queue
import time
from collections.abc import Callable, Iterator
from typing import Self

import c104

from gridmodel.telemetry import BreakerEvent, Scan
from twin.link.frames import FrameError, items_of
from twin.link.gathering import Gap, Gatherer, News

log = logging.getLogger("gridtwin")
_LOOK_SECONDS = 0.05
_OPEN = (c104.ConnectionState.OPEN, c104.ConnectionState.OPEN_MUTED)


class Master:
    """A context manager, within which it connects. It sends interrogations, and never a command."""

    def __init__(self, host: str, port: int, station: int, gatherer: Gatherer, stale: float) -> None:
        self._station, self._gatherer, self._pause = station, gatherer, stale / 2
        self._client = c104.Client()
        # c104 would begin the transfer and interrogate by itself, but not again after a lost link.
        connection = self._client.add_connection(host, port, c104.Init.MUTED)
        assert connection
        self._connection, self._place = connection, f"{host}:{port}"
        self._inbox = queue.SimpleQueue[tuple[float, bytes | c104.ConnectionState]]()
        self._is_open, self._asked = False, -math.inf
        self.troubles: list[str] = []
        self.has_connected = False
        connection.on_receive_raw(self._on_frame)
        connection.on_state_change(self._on_state)

    def __enter__(self) -> Self:
        self._client.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._client.stop()

    def news(self, is_over: Callable[[], bool]) -> Iterator[tuple[Scan | BreakerEvent | Gap | None, float]]:
        """Each with the seconds that it has waited here. None comes whenever all is quiet."""
        end = math.inf
        while True:
            end = min(end, time.monotonic()) if is_over() else end
            try:
                wall, message = self._inbox.get(timeout=_LOOK_SECONDS)
            except queue.Empty:
                wall, message = time.monotonic(), b""
                yield None, 0.0
            if wall > end:
                return
            for one in self._handle(message, wall):
                yield one, time.monotonic() - wall

    def _handle(self, message: bytes | c104.ConnectionState, wall: float) -> News:
        yield from self._gatherer.look(wall)
        if isinstance(message, bytes):
            try:
                yield from self._gatherer.take(items_of(message, self._station), wall)
            except FrameError as error:
                if str(error) not in self.troubles:
                    self.troubles.append(str(error))
                    log.warning(str(error))
        elif message == c104.ConnectionState.OPEN_MUTED:
            self._is_open, self._asked, self.has_connected = True, -math.inf, True
            log.info(f"connected to {self._place}")
            self._connection.unmute()
        elif message not in _OPEN and self._is_open:
            self._is_open = False
            yield from self._gatherer.lose()
        is_due = self._asked == -math.inf or (wall > self._asked + self._pause and self._gatherer.is_lacking(wall))
        if self._is_open and is_due and self._connection.state == c104.ConnectionState.OPEN:
            self._connection.interrogation(self._station, wait_for_response=False)
            self._asked = time.monotonic()

    # c104 calls these from its own thread, and insists on their parameters' names and annotations.

    def _on_frame(self, connection: c104.Connection, data: bytes) -> None:
        self._inbox.put((time.monotonic(), data))

    def _on_state(self, connection: c104.Connection, state: c104.ConnectionState) -> None:
        self._inbox.put((time.monotonic(), state))
