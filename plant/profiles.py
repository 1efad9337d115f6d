"""Load profiles: the share of the network's power that is drawn at each time."""

from bisect import bisect_right
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator

from gridmodel.catalogue import Catalogue
from gridmodel.errors import InputError, Problems, nearest
from gridmodel.tables import Row, read_table
from gridmodel.timestamps import read_times

_DAY = 86400.0
# From midnight, hour by hour: a trough at 4, a morning plateau, and the peak at 19.
_HOURLY = (
    *(0.70, 0.655, 0.625, 0.607, 0.60, 0.62, 0.69, 0.79, 0.875, 0.92, 0.94, 0.95),
    *(0.94, 0.92, 0.905, 0.90, 0.91, 0.945, 0.985, 1.00, 0.975, 0.92, 0.845, 0.765),
)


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
    stamps, factors = [], []
    for row in table.rows():
        stamps.append(Row(row.place, [row.cells[table.column("time")]]))
        with problems.at(row.place):
            factors.append([table.number(row, title) if title else 1.0 for title in (system, *own)])
    with problems.at():
        times = read_times(table, stamps).seconds
    problems.raise_any()
    return Profile(times, np.array(factors), own_column)
