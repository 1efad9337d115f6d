"""Load profiles: the share of the network's power that is drawn at each time."""

import re
from bisect import bisect_right
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator

from gridmodel.catalogue import Catalogue
from gridmodel.errors import InputError, Problems, nearest
from gridmodel.tables import Row, Table, read_table
from gridmodel.units import parse_time

_DAY = 86400.0
# From midnight, hour by hour: a trough at 4, a morning plateau, and the peak at 19.
_HOURLY = (
    *(0.70, 0.655, 0.625, 0.607, 0.60, 0.62, 0.69, 0.79, 0.875, 0.92, 0.94, 0.95),
    *(0.94, 0.92, 0.905, 0.90, 0.91, 0.945, 0.985, 1.00, 0.975, 0.92, 0.845, 0.765),
)
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?")


@dataclass(frozen=True, eq=False)
class Profile:
    """Straight lines between its rows. Column 0 is the level of the whole system."""

    times: list[float]
    factors: np.ndarray
    own_column: dict[int, int] = field(default_factory=dict)  # for the injections that have one
    period: float = np.inf

    def at(self, time: float) -> np.ndarray:
        """The factors at this time. Before the first row and after the last, that row holds."""
        time %= self.period
        after = bisect_right(self.times, time)
        if after in (0, len(self.times)):
            return self.factors[max(after - 1, 0)]
        share = (time - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        return self.factors[after - 1] + share * (self.factors[after] - self.factors[after - 1])


def load_profile(name: str, folder: Path, catalogue: Catalogue) -> Profile:
    if name == "flat":
        return Profile([0.0], np.ones((1, 1)))
    if name == "daily":
        curve = PchipInterpolator(np.arange(-24, 48) * 3600.0, np.tile(_HOURLY, 3))
        minutes = np.linspace(0, _DAY, 24 * 60 + 1)
        return Profile(minutes.tolist(), np.clip(curve(minutes), 0.6, 1.0)[:, None], period=_DAY)
    if not Path(name).suffix:
        raise InputError(f"'{name}' is not 'daily', 'flat' or a CSV file{nearest(name, ['daily', 'flat'])}")
    return _read(folder / name, catalogue)


def _read(path: Path, catalogue: Catalogue) -> Profile:
    """The columns are `time`, then `factor` for the whole system or the ids of loads and generators."""
    table = read_table(path, required=("time",))
    titles = [title for title in table.header if title and title.casefold() != "time"]
    system = next((title for title in titles if title.casefold() == "factor"), None)
    own = [title for title in titles if title != system]
    problems = Problems()
    own_column: dict[int, int] = {}
    for column, title in enumerate(own, start=1):
        with problems.at(f"{path}, column '{title}' (the column for all loads is called 'factor')"):
            own_column |= dict.fromkeys(catalogue.injections(title), column)
    if not titles:
        problems.add(f"{path} needs a column 'factor', or columns with the ids of loads")
    problems.raise_any()
    times: list[float] = []
    factors = []
    for row in table.rows:
        with problems.at(row.place):
            time = _time(table, row)
            if times and time <= times[-1]:
                raise InputError("the times must rise from row to row")
            factors.append([table.number(row, title) if title else 1.0 for title in (system, *own)])
            times.append(time)
    problems.raise_any()
    return Profile(times, np.array(factors), own_column)


def _time(table: Table, row: Row) -> float:
    """Seconds, a time with a unit, a time of day, or an ISO timestamp, counted from the first row's midnight."""
    text = row.cells[table.column("time")]
    if clock := _CLOCK.fullmatch(text):
        return 3600.0 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0)
    if re.match(r"\d{4}-\d\d-\d\d", text):
        try:
            first = datetime.fromisoformat(table.rows[0].cells[table.column("time")])
            return (datetime.fromisoformat(text) - first.replace(hour=0, minute=0, second=0)).total_seconds()
        except (ValueError, TypeError):
            raise InputError(f"write '{text}' and the first row's time both as 2024-01-31 08:00") from None
    return parse_time(text) if text[-1:].isalpha() else table.number(row, "time")
