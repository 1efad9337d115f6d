"""The `twin` command. Exit status: 0 done, 1 the run failed, 2 bad input."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

import twin

app = typer.Typer(
    help="A digital twin of a power grid and its control centre. Start with: twin run demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.command()
def run(
    scenario: Annotated[str, typer.Argument(help="A TOML file, or the name of a shipped scenario.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The history file; by default named after the scenario.")
    ] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in scada.noise=0.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing history.")] = False,
) -> None:
    """Play a scenario, write its history and print the scorecard."""
    with _exit_status():
        from scenarios.document import parse_override

        settings = dict(map(parse_override, overrides or []))
        twin.run(scenario, output, set=settings, force=force, progress=True).print()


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
    history: Annotated[Path, typer.Argument(help="A history file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")] = False,
) -> None:
    """Print the scorecard of a history."""
    with _exit_status():
        scorecard = twin.score(history)
        if as_json:
            typer.echo(json.dumps(scorecard.to_dict(), indent=2, allow_nan=False))
        else:
            scorecard.print()


@contextmanager
def _exit_status() -> Iterator[None]:
    try:
        yield
    except twin.InputError as error:
        typer.echo("\n".join(f"error: {line}" for line in str(error).split("\n")), err=True)
        raise typer.Exit(2) from None
    except twin.RunError as error:
        typer.echo(f"the run failed: {error}", err=True)
        raise typer.Exit(1) from None
    except KeyboardInterrupt:
        typer.echo("interrupted; a history that was begun holds the scans so far", err=True)
        raise typer.Exit(1) from None


class _Notices(logging.Handler):
    """Looks `sys.stderr` up each time, so that a notice appears above a live progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"note: {record.getMessage()}", file=sys.stderr)


def main() -> None:
    log = logging.getLogger("gridtwin")
    log.addHandler(_Notices())
    log.propagate = False
    app(prog_name="twin")
