"""A campaign's tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.text import Text

from twin.campaigns.intervals import Figure, rate, ratio, share
from twin.printing import Printable, new_table, number

Row = dict[str, Any]
FIGURES = ("events", "detected", "delay_s", "false_findings", "state_error_pu", "failed_scans", "missed_expectations")
_SHOWN = {
    "detection_rate": "detected, %",
    "delay_s": "delay, s",
    "false_findings": "false findings a run",
    "state_error_pu": "state error, pu",
}
_MOST_FAILURES = 10


def run_row(labels: Row, seed: int, outcome: Mapping[str, Any]) -> Row:
    figures = outcome.get("figures", {})
    known = {name: np.nan if figures.get(name) is None else figures[name] for name in FIGURES}
    return labels | {"seed": seed} | known | {"error": outcome.get("error", "")}


def summary_row(labels: Row, runs: Sequence[Row]) -> Row:
    finished = [run for run in runs if not run["error"]]
    events, detected, delay, false, error, failed_scans, missed = (
        np.array([run[name] for run in finished], dtype=float) for name in FIGURES
    )
    figures = {
        "detection_rate": share(detected, events),
        "delay_s": ratio(np.nan_to_num(delay) * detected, detected),
        "false_findings": rate(false),
        "state_error_pu": ratio(np.nan_to_num(error), np.isfinite(error) * 1.0),
    }
    row = labels | {"runs": len(finished), "failed_runs": len(runs) - len(finished), "events": int(events.sum())}
    for name, figure in figures.items():
        row |= dict(zip(_columns(name), map(float, figure), strict=True))
    return row | {"failed_scans": int(failed_scans.sum()), "missed_expectations": int(missed.sum())}


def _columns(name: str) -> tuple[str, str, str]:
    return name, f"{name}_low", f"{name}_high"


@dataclass(frozen=True, eq=False, repr=False)
class Campaign(Printable):
    """`summary` is a DataFrame with a row for each combination, and `runs` one with a row for each run."""

    summary: Any
    runs: Any
    played: int  # this time; the other runs were in the folder
    folder: Path

    @property
    def failed(self) -> int:
        return int(self.summary.failed_runs.sum())

    def __bool__(self) -> bool:
        return not self.failed

    def __repr__(self) -> str:
        return f"<Campaign: {len(self.summary)} combinations, {len(self.runs)} runs, {self.failed} failed>"

    def _render(self, console: Console) -> None:
        keys = list(self.summary.columns[: self.summary.columns.get_loc("runs")])
        troubles = [name for name in ("failed_runs", "failed_scans", "missed_expectations") if self.summary[name].any()]
        counts = ["runs", *troubles, "events"]
        table = new_table(*keys, *(name.replace("_", " ") for name in counts), *_SHOWN.values())
        for row in self.summary.to_dict("records"):
            cells = [_word(row[name]) for name in (*keys, *counts)]
            for name in _SHOWN:
                scale = 100 if name == "detection_rate" else 1
                cells.append(_with_interval(Figure(*(scale * row[column] for column in _columns(name)))))
            table.add_row(*map(Text, cells))
        earlier = f", of which {len(self.runs) - self.played} were there already" * (self.played < len(self.runs))
        console.print(Text(f"Runs: {len(self.runs)}{earlier}. In brackets, 95 % intervals.", style="bold"), table)
        for run in self.runs[self.runs.error != ""].head(_MOST_FAILURES).to_dict("records"):
            which = ", ".join(f"{key}={_word(run[key])}" for key in (*keys, "seed"))
            console.print(Text(f"FAILED {which}: {run['error']}"), soft_wrap=True)
        console.print(Text(f"Tables: {self.folder / 'summary.csv'}, {self.folder / 'runs.csv'}"), soft_wrap=True)


def _word(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _with_interval(figure: Figure) -> str:
    value, low, high = (number(one, form=".0f" if one >= 100 else ".3g") for one in figure)
    return value if np.isnan(figure.low) else f"{value} ({low} to {high})"
