"""The scorecard as tables. Everything goes in as `Text`, so that a user's names are never taken for markup."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gridmodel.catalogue import element_of
from gridmodel.units import format_time
from twin.scoring.scorecard import EventScore, Scorecard

_STYLES = {"right": "green", "unseen": "dim", "plant": "yellow"}
_MOST_FALSE_FINDINGS = 20
_PIPED_WIDTH = 150


def display(card: Scorecard, console: Console) -> None:
    if not console.is_terminal:
        console.width = _PIPED_WIDTH

    def named(subject: str) -> str:
        name = "".join(filter(str.isprintable, card.names.get(element_of(subject), "")))
        return f"{subject} ({name})" if name else subject

    console.print(Text(_headline(card), style="bold"))
    if card.events:
        events = _table(
            "time", "what happened", "what the estimator concluded", "after", "worst error", "recovery", "verdict"
        )
        for event in card.events:
            happened = f"{event.kind} {named(event.subject)}".strip()
            found = event.conclusion
            concluded = _entry(f"{found.kind} {named(found.subject)}", found.detail) if found else Text(_silence(event))
            events.add_row(
                format_time(event.time),
                _entry(happened, event.detail),
                concluded,
                "–" if event.delay is None else format_time(event.delay),
                _number(event.worst_error_pu, " pu", digits=2),
                "–" if event.recovery is None else format_time(event.recovery),
                Text(event.verdict, style=_STYLES.get(event.verdict, "bold red")),
            )
        console.print(events)

    console.print(Text(f"False findings: {len(card.false_findings) or 'none'}", style="bold"))
    if card.false_findings:
        findings = _table("time", "kind", "subject", "detail")
        for finding in card.false_findings[:_MOST_FALSE_FINDINGS]:
            findings.add_row(
                format_time(finding.time), finding.kind, Text(named(finding.subject)), Text(finding.detail)
            )
        if len(card.false_findings) > _MOST_FALSE_FINDINGS:
            findings.add_row("…", "", "", "twin score --json lists them all")
        console.print(findings)

    accuracy = _table("rms error", "raw meters", "estimate", "ratio")
    for row in card.accuracy:
        ratio = row.estimate / row.meters if row.meters and row.estimate is not None else None
        unit = f" {row.unit}"
        accuracy.add_row(row.quantity, _number(row.meters, unit), _number(row.estimate, unit), _number(ratio, digits=2))
    console.print(accuracy)
    console.print(Text(f"History: {card.history}"), soft_wrap=True)


def _headline(card: Scorecard) -> str:
    counts = (
        (card.partly_observable_scans, "partly observable"),
        (card.failed_scans, "with no estimate"),
        (card.unsolved_scans, "with no power-flow solution"),
    )
    troubles = ", ".join(f"{count} {what}" for count, what in counts if count)
    ending = "" if card.complete else ". INCOMPLETE: the run did not finish"
    return f"{card.network}: {card.scans} scans, {troubles or 'all solved'}{ending}"


def _silence(event: EventScore) -> str:
    return {"right": "nothing to find", "unseen": "no scan showed it", "plant": ""}.get(event.verdict, "nothing")


def _table(*titles: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for title in titles:
        table.add_column(title, overflow="fold")
    return table


def _entry(headline: str, detail: str) -> Text:
    return Text.assemble(headline, "\n", (detail, "dim"))


def _number(value: float | None, unit: str = "", digits: int = 3) -> str:
    return "–" if value is None else f"{value:.{digits}g}{unit}"
