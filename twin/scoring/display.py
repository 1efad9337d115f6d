"""The scorecard as tables. Everything goes in as `Text`, so that a user's names are never taken for markup."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gridmodel.catalogue import element_of
from gridmodel.units import format_time
from twin.scoring.scorecard import EventScore, Finding, Scorecard

_STYLES = {"right": "green", "unseen": "dim", "plant": "yellow"}
_SILENCES = {"right": "nothing to find", "unseen": "no scan showed it", "plant": ""}
_MOST_FINDINGS = 20
_WIDE, _PIPED_WIDTH = 130, 150


def display(card: Scorecard, console: Console) -> None:
    if not console.is_terminal:
        console.width = _PIPED_WIDTH
    console.print(Text(_headline(card), style="bold"))
    if card.events:
        console.print(_events(card, wide=console.width >= _WIDE))
    console.print(Text(f"False findings: {len(card.false_findings) or 'none'}", style="bold"))
    if card.false_findings:
        console.print(_findings(card, card.false_findings))
    console.print(_accuracy(card))
    console.print(Text(f"History: {card.history}"), soft_wrap=True)


def _events(card: Scorecard, wide: bool) -> Table:
    """A narrow terminal gets the columns of each event one below the other."""
    stories, figures = ("what happened", "what the estimator concluded"), ("after", "worst error", "recovery")
    table = _table("time", *(stories + figures if wide else [" → ".join(stories)]), "verdict")
    table.leading = not wide
    for event in card.events:
        found = event.conclusion
        happened = _entry(card, event, wide)
        concluded = _entry(card, found, wide) if found else Text(_SILENCES.get(event.verdict, "nothing"))
        values = (_time(event.delay), _number(event.worst_error_pu, " pu", digits=2), _time(event.recovery))
        summary = ", ".join(f"{title} {value}" for title, value in zip(figures, values, strict=True) if value != "–")
        cells = [happened, concluded, *values] if wide else [Text.assemble(happened, "\n→ ", concluded, "\n", summary)]
        table.add_row(_time(event.time), *cells, Text(event.verdict, style=_STYLES.get(event.verdict, "bold red")))
    return table


def _findings(card: Scorecard, findings: list[Finding]) -> Table:
    table = _table("time", "finding")
    for finding in findings[:_MOST_FINDINGS]:
        table.add_row(_time(finding.time), _entry(card, finding, wide=False))
    if len(findings) > _MOST_FINDINGS:
        table.add_row("…", "twin score --json lists them all")
    return table


def _accuracy(card: Scorecard) -> Table:
    table = _table("rms error", "raw meters", "estimate", "ratio")
    for row in card.accuracy:
        ratio = row.estimate / row.meters if row.meters and row.estimate is not None else None
        unit = f" {row.unit}"
        table.add_row(row.quantity, _number(row.meters, unit), _number(row.estimate, unit), _number(ratio, digits=2))
    return table


def _headline(card: Scorecard) -> str:
    counts = (
        (card.partly_observable_scans, "partly observable"),
        (card.failed_scans, "with no estimate"),
        (card.unsolved_scans, "with no power-flow solution"),
    )
    troubles = ", ".join(f"{count} {what}" for count, what in counts if count)
    ending = "" if card.complete else ". INCOMPLETE: the run did not finish"
    return f"{card.network}: {card.scans} scans, {troubles or 'all solved'}{ending}"


def _table(*titles: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for title in titles:
        table.add_column(title, overflow="fold")
    return table


def _entry(card: Scorecard, row: EventScore | Finding, wide: bool) -> Text:
    name = "".join(filter(str.isprintable, card.names.get(element_of(row.subject), "")))
    headline = " ".join(filter(None, [row.kind, row.subject, name and f'"{name}"']))
    return Text.assemble(headline, "\n" if wide else ": ", (row.detail, "dim"))


def _time(seconds: float | None) -> str:
    return "–" if seconds is None else format_time(seconds)


def _number(value: float | None, unit: str = "", digits: int = 3) -> str:
    return "–" if value is None else f"{value:.{digits}g}{unit}"
