"""The commands that study a network."""

from typing import Annotated

import typer

import twin
from twin.cli.endings import exit_status, show
from twin.cli.options import Json, Meters, Network, NetworkOutput, Overrides, Replace, parsed_settings


def check(
    network: Network,
    meters: Meters = None,
    method: Annotated[str, typer.Option(help="How to find the islands: numerical or topological.")] = "numerical",
    overrides: Overrides = None,
    as_json: Json = False,
) -> None:
    """Show what a set of meters can see, which are critical, and where to add more."""
    with exit_status():
        show(twin.check(network, meters, method=method, set=parsed_settings(overrides)), as_json)


def reduce(
    network: Network,
    keep: Annotated[list[str], typer.Option(help="The buses to keep, as in bus:1,bus:4..9.")],
    output: NetworkOutput,
    method: Annotated[str, typer.Option(help="ward, extended-ward, rei, kron or generation.")] = "ward",
    force: Replace = False,
) -> None:
    """Replace all but some buses by an equivalent, and print its errors under outages."""
    with exit_status():
        twin.reduce(network, ",".join(keep), output, method=method, force=force).print()


def penalties(network: Network) -> None:
    """Print the loss penalty factor of each generator."""
    from twin.studies.penalties import print_penalties

    with exit_status():
        print_penalties(twin.penalties(network))
