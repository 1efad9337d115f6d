"""The `twin` command. Exit status: 0 done, 1 the run failed or missed an expectation, 2 bad input."""

import json
import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import twin

app = typer.Typer(
    help="A digital twin of a power grid and its control centre. Start with: twin run demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


_Scenario = Annotated[str, typer.Argument(help="A TOML file, or the name of a shipped scenario.")]
_Network = Annotated[str, typer.Argument(help="A pandapower.networks name, or a .json, .xlsx, .m, .mat or .dss file.")]
_Meters = Annotated[Path | None, typer.Option("--meters", help="A table with the columns meter and sigma.")]
_Output = Annotated[Path | None, typer.Option("--output", "-o", help="The history; by default named after the input.")]
_Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in estimator.tuning=false.")
]
_Force = Annotated[bool, typer.Option("--force", help="Replace an existing history.")]
_Replace = Annotated[bool, typer.Option("--force", help="Replace an existing file.")]
_NetworkOutput = Annotated[Path, typer.Option("--output", "-o", help="The pandapower JSON file to write.")]
_History = Annotated[Path, typer.Argument(help="A history file.")]
_Estimator = Annotated[str | None, typer.Option(metavar="MODULE:OBJECT", help="Your own estimator, in place of ours.")]
_Start = Annotated[str | None, typer.Option(help='The first time, such as "2 h".')]
_End = Annotated[str | None, typer.Option(help="The time before which to stop.")]
_Station = Annotated[int, typer.Option(help="The outstation's common address.")]
_KEPT = "a history that was begun holds the scans so far"
_Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")]


@app.command()
def run(
    scenario: _Scenario,
    output: _Output = None,
    overrides: _Overrides = None,
    estimator: _Estimator = None,
    force: _Force = False,
) -> None:
    """Play a scenario, write its history and print the scorecard."""
    with _exit_status(f"{_KEPT}; twin resume finishes it"):
        _judge(twin.run(scenario, output, estimator=estimator, set=_settings(overrides), force=force, progress=True))


@app.command()
def resume(
    history: _History,
    trust: Annotated[bool, typer.Option("--trust", help="Import and run the Python that the history names.")] = False,
) -> None:
    """Finish an interrupted run and print the scorecard."""
    with _exit_status(f"{_KEPT}; twin resume finishes it"):
        with twin.History(history) as before:
            was_complete = before.complete
        card = twin.resume(history, trust=trust, progress=True)
        if not was_complete:
            _judge(card)


@app.command()
def replay(
    history: _History,
    output: _Output = None,
    overrides: _Overrides = None,
    estimator: _Estimator = None,
    force: _Force = False,
) -> None:
    """Feed recorded telemetry to an estimator again, write a new history and print its scorecard."""
    with _exit_status():
        _judge(twin.replay(history, output, estimator=estimator, set=_settings(overrides), force=force, progress=True))


@app.command()
def estimate(
    network: _Network,
    scans: Annotated[Path | None, typer.Argument(help="A table of scans; by default the measurement table.")] = None,
    meters: _Meters = None,
    output: _Output = None,
    overrides: _Overrides = None,
    force: _Force = False,
) -> None:
    """Run the on-line estimator on your own readings, and write a history."""
    with _exit_status():
        result = twin.estimate(
            network, scans, meters=meters, output=output, set=_settings(overrides), force=force, progress=True
        )
        result.print()
        if set(result.scans) == {"failed"}:
            raise twin.RunError("no scan gave an estimate")


@app.command()
def check(
    network: _Network,
    meters: _Meters = None,
    method: Annotated[str, typer.Option(help="How to find the islands: numerical or topological.")] = "numerical",
    overrides: _Overrides = None,
    as_json: _Json = False,
) -> None:
    """Show what a set of meters can see, which are critical, and where to add more."""
    with _exit_status():
        _show(twin.check(network, meters, method=method, set=_settings(overrides)), as_json)


@app.command()
def scenarios(name: Annotated[str | None, typer.Argument(help="Print this one, to start from.")] = None) -> None:
    """List the shipped scenarios, or print one."""
    with _exit_status():
        if name is not None:
            typer.echo(twin.scenarios(name), nl=False)
            return
        summaries = twin.scenarios()
        for shipped, summary in summaries.items():
            typer.echo(f"{shipped:{max(map(len, summaries))}}  {summary}")


@app.command()
def score(
    histories: Annotated[list[Path], typer.Argument(help="One or more history files.")],
    contingencies: Annotated[
        list[str] | None,
        typer.Option(metavar="TIME", help="List the N-1 violations that the estimate misses or invents."),
    ] = None,
    as_json: _Json = False,
) -> None:
    """Print the scorecard of a history, or those of several side by side."""
    with _exit_status():
        result = twin.score(*histories, contingencies=list(contingencies or []))
        (_show if len(histories) > 1 else _judge)(result, as_json)


@app.command()
def meters(
    history: _History,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the whole table to this CSV file.")
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Print the healthy meters too.")] = False,
    force: _Replace = False,
) -> None:
    """Print the health of the meters at the end of a history: learnt sigmas, curves and verdicts."""
    from twin.health import print_health

    with _exit_status():
        print_health(twin.meters(history, output, force=force), everything)


@app.command()
def report(
    history: _History,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="By default named after the history.")] = None,
    start: _Start = None,
    end: _End = None,
    force: _Replace = False,
) -> None:
    """Write one HTML page that shows what happened. It opens offline."""
    with _exit_status():
        typer.echo(f"Report: {twin.report(history, output, start=start, end=end, force=force).absolute()}")


@app.command()
def export(
    history: _History,
    form: Annotated[str, typer.Option("--format", help="csv or parquet for tables, comtrade for the waveforms.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write into.")],
    only: Annotated[list[str] | None, typer.Option(help="A dataset or a group, such as scada/value or truth.")] = None,
    start: _Start = None,
    end: _End = None,
    force: Annotated[bool, typer.Option("--force", help="Replace existing files.")] = False,
) -> None:
    """Write a history's tables or waveforms for other tools."""
    with _exit_status():
        for path in twin.export(history, form, output, only=only or (), start=start, end=end, force=force):
            typer.echo(path)


@app.command()
def reduce(
    network: _Network,
    keep: Annotated[list[str], typer.Option(help="The buses to keep, as in bus:1,bus:4..9.")],
    output: _NetworkOutput,
    method: Annotated[str, typer.Option(help="ward, extended-ward, rei, kron or generation.")] = "ward",
    force: _Replace = False,
) -> None:
    """Replace all but some buses by an equivalent, and print its errors under outages."""
    with _exit_status():
        twin.reduce(network, ",".join(keep), output, method=method, force=force).print()


@app.command()
def snapshot(
    history: _History,
    output: _NetworkOutput,
    at: Annotated[str | None, typer.Option(help='The time of the scan, such as "5 min"; by default the last.')] = None,
    truth: Annotated[bool, typer.Option("--truth", help="The plant's state, in place of the estimate.")] = False,
    force: _Replace = False,
) -> None:
    """Write a scan's estimated state and believed topology as a pandapower network."""
    with _exit_status():
        twin.snapshot(history, output, at=at, truth=truth, force=force)
        typer.echo(f"Network: {output}")


@app.command()
def penalties(network: _Network) -> None:
    """Print the loss penalty factor of each generator."""
    from twin.studies.penalties import print_penalties

    with _exit_status():
        print_penalties(twin.penalties(network))


@app.command()
def campaign(
    scenario: _Scenario,
    seeds: Annotated[int, typer.Option(help="How many runs of each combination.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the tables and the finished runs.")],
    vary: Annotated[list[str] | None, typer.Option(metavar="KEY=A,B,C", help="The values of a key to try.")] = None,
    overrides: _Overrides = None,
    estimator: _Estimator = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to play on.")] = None,
    workers: Annotated[int | None, typer.Option(help="Local processes; by default one for each core.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Play the finished runs again.")] = False,
) -> None:
    """Play every combination with many seeds, and gather one table with confidence intervals."""
    with _exit_status("finished runs are kept, and the same command goes on with the rest"):
        result = twin.campaign(
            scenario,
            output,
            seeds=seeds,
            vary=_choices(vary),
            set=_settings(overrides),
            estimator=estimator,
            scheduler=scheduler,
            workers=workers,
            force=force,
            progress=True,
        )
        result.print()
        if not result:
            typer.echo(
                f"{result.failed} of {len(result.runs)} runs failed; the same command tries them again", err=True
            )
            raise typer.Exit(1)


@app.command()
def serve(
    scenario: _Scenario,
    port: Annotated[int, typer.Option(help="The TCP port; the protocol's usual one is 2404.")],
    speed: Annotated[float, typer.Option(help="How many times faster than real time.")] = 1.0,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    common_address: _Station = 1,
    allow_commands: Annotated[bool, typer.Option("--allow-commands", help="Let any master move the breakers.")] = False,
    strict: Annotated[bool, typer.Option("--strict", help="Answer an interrogation with no time tags.")] = False,
    points: Annotated[Path | None, typer.Option(help="The point list; by default named like the history.")] = None,
    output: _Output = None,
    overrides: _Overrides = None,
    force: _Force = False,
) -> None:
    """Play a scenario in real time as an IEC 60870-5-104 outstation."""
    with _exit_status():
        card = twin.serve(
            scenario,
            output,
            port=port,
            speed=speed,
            host=host,
            common_address=common_address,
            allow_commands=allow_commands,
            strict=strict,
            points=points,
            set=_settings(overrides),
            force=force,
            progress=True,
        )
        _judge(card)


@app.command()
def listen(
    network: _Network,
    points: Annotated[Path, typer.Option(help="The point list, with the columns ioa, id and sigma.")],
    connect: Annotated[str, typer.Option(metavar="HOST:PORT", help="The outstation.")],
    common_address: _Station = 1,
    duration: Annotated[str | None, typer.Option(help="When to stop, by the wall clock; by default at Ctrl-C.")] = None,
    period: Annotated[str, typer.Option(help="The longest that a scan waits for its readings.")] = "4 s",
    stale: Annotated[str, typer.Option(help="The age at which a reading counts as missing.")] = "30 s",
    output: _Output = None,
    overrides: _Overrides = None,
    force: _Force = False,
) -> None:
    """Run the on-line estimator as an IEC 60870-5-104 master, and write a history."""
    with _exit_status():
        card = twin.listen(
            network,
            output,
            points=points,
            connect=connect,
            common_address=common_address,
            duration=duration,
            period=period,
            stale=stale,
            set=_settings(overrides),
            force=force,
        )
        card.print()


def _choices(texts: list[str] | None) -> dict[str, list[Any]]:
    from scenarios.document import parse_choices

    choices: dict[str, list[Any]] = {}
    for key, values in map(parse_choices, texts or []):
        choices.setdefault(key, []).extend(values)
    return choices


def _settings(overrides: list[str] | None) -> dict[str, Any]:
    from scenarios.document import parse_override

    return dict(map(parse_override, overrides or []))


def _show(result: "twin.Scorecard | twin.Comparison | twin.MeterCheck", as_json: bool) -> None:
    if as_json:
        typer.echo(json.dumps(result.to_dict(), indent=2, allow_nan=False))
    else:
        result.print()


def _judge(card: "twin.Scorecard", as_json: bool = False) -> None:
    _show(card, as_json)
    if missed := sum(not outcome.met for outcome in card.expectations):
        typer.echo(f"{missed} of {len(card.expectations)} expectations were missed", err=True)
        raise typer.Exit(1)
    if card.expectations and not card.complete:
        typer.echo("the run did not finish, so its expectations are still open", err=True)
        raise typer.Exit(1)


@contextmanager
def _exit_status(kept: str = _KEPT) -> Iterator[None]:
    try:
        yield
    except twin.InputError as error:
        typer.echo("\n".join(f"error: {line}" for line in str(error).split("\n")), err=True)
        raise typer.Exit(2) from None
    except twin.RunError as error:
        typer.echo(f"the run failed: {error}", err=True)
        raise typer.Exit(1) from None
    except KeyboardInterrupt:
        typer.echo(f"interrupted; {kept}", err=True)
        raise typer.Exit(1) from None


class _Notices(logging.Handler):
    """Looks `sys.stderr` up each time, so that a notice appears above a live progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"note: {record.getMessage()}", file=sys.stderr)


def main() -> None:
    log = logging.getLogger("gridtwin")
    log.addHandler(_Notices())
    log.setLevel(logging.INFO)
    log.propagate = False
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    app(prog_name="twin")
