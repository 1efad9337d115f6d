"""The commands as functions. Each imports what it needs when it is called, so that the light ones stay quick."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from gridmodel.extras import require

if TYPE_CHECKING:
    from twin.campaigns.summary import Campaign
    from twin.checking import MeterCheck
    from twin.estimating import Estimation
    from twin.scoring.comparison import Comparison
    from twin.scoring.scorecard import Scorecard
    from twin.studies.reducing import Reduction

_Times = float | str | list[float | str] | tuple[float | str, ...]


def run(
    scenario: Any,
    output: str | Path | None = None,
    *,
    network: Any = None,
    estimator: Any = None,
    operators: Sequence[Any] = (),
    set: Mapping[str, Any] | None = None,
    force: bool = False,
    progress: bool = False,
) -> "Scorecard":
    """Play a scenario, write its history, and return the scorecard.

    Args:
        scenario: A TOML file, a shipped scenario's name, the same tables as a dictionary, or a
            pandapower network to play with the default settings.
        output: The history file. By default it is named after the scenario, in the current folder.
        network: A pandapower network, a name or a file, in place of the scenario's.
        estimator: Your own, in place of gridtwin's: what builds it from a `Model`, or "module:object" for that.
        operators: Your own, after the scenario's: functions that take a `Desk`.
        set: Overrides by dotted key, such as `{"scada.noise": 0}`.
        force: Replace an existing history.
        progress: Show progress on standard error.

    Raises:
        InputError: With everything that is wrong with the input. Nothing has been written.
        RunError: If the run could not finish. The history holds what came before.
    """
    from twin.running import run_scenario

    overrides = {**(set or {}), **({} if network is None else {"network.source": network})}
    return score(run_scenario(scenario, output, overrides, estimator, operators, force=force, progress=progress))


def resume(
    history: str | Path,
    *,
    trust: bool = False,
    estimator: Any = None,
    operators: Sequence[Any] = (),
    progress: bool = False,
) -> "Scorecard":
    """Finish an interrupted run, and return the scorecard. A complete history stays as it is.

    If the run had Python of your own, give it again as `estimator` and `operators`, or `trust` the history to import
    what it names.
    """
    from twin.resuming import resume_run

    resume_run(Path(history), estimator, operators, trust=trust, progress=progress)
    return score(history)


def replay(
    history: str | Path,
    output: str | Path | None = None,
    *,
    estimator: Any = None,
    set: Mapping[str, Any] | None = None,
    force: bool = False,
    progress: bool = False,
) -> "Scorecard":
    """Feed a history's telemetry to an estimator again, write a new history, and return its scorecard.

    The arguments are as for `run`, but `set` takes the keys under `estimator`, `history`, `score` and `expect` alone.
    By default the output is named like the history, with "-replay".
    """
    from twin.replaying import replay_history

    return score(replay_history(Path(history), output, set or {}, estimator, force=force, progress=progress))


def estimate(
    network: Any,
    scans: Any = None,
    *,
    meters: Any = None,
    output: str | Path | None = None,
    set: Mapping[str, Any] | None = None,
    force: bool = False,
    progress: bool = False,
) -> "Estimation":
    """Run the on-line estimator on your own readings, and return DataFrames of the last scan.

    Args:
        network: A pandapower network, a name or a file.
        scans: A CSV or xlsx file, or a DataFrame, with a row for each scan; by default the measurement table.
        meters: Likewise, with the columns `meter` and `sigma`.
        output: The history file. By default it is named after the input; none is written if no input has a name.
        set: Overrides by dotted key, such as `{"estimator.method": "huber"}`.
        force: Replace an existing history.
        progress: Show progress on standard error.

    Raises:
        InputError: With everything that is wrong with the input. Nothing has been written.
        RunError: If the history could not be written. A scan that has no estimate shows in the result's status.
    """
    from twin.estimating import estimate_data

    return estimate_data(network, scans, meters, output, set or {}, force=force, progress=progress)


def check(
    network: Any, meters: Any = None, *, method: str = "numerical", set: Mapping[str, Any] | None = None
) -> "MeterCheck":
    """What these meters can and cannot see: islands, critical meters, and where to add meters.

    `network`, `meters` and `set` are as for `estimate`. `method` finds the islands: "numerical" or "topological".
    """
    from twin.checking import check_meters

    return check_meters(network, meters, method, set or {})


@overload
def scenarios() -> dict[str, str]: ...
@overload
def scenarios(name: str) -> str: ...
def scenarios(name: str | None = None) -> dict[str, str] | str:
    """The shipped scenarios, each with a line on what it shows; or the TOML text of one."""
    from scenarios.library import shipped_text, summaries

    return summaries() if name is None else shipped_text(name)


@overload
def score(history: str | Path, *, contingencies: _Times = ()) -> "Scorecard": ...
@overload
def score(history: str | Path, second: str | Path, /, *others: str | Path) -> "Comparison": ...
def score(history: str | Path, *others: str | Path, contingencies: _Times = ()) -> "Scorecard | Comparison":
    """The scorecard of a history, or those of several side by side. One whose writer was killed is recovered first.

    At the times `contingencies`, it holds the estimate's N-1 violations against the truth's.
    """
    from gridmodel.errors import InputError
    from twin.scoring.comparison import compare
    from twin.scoring.scoring import score_history

    times = contingencies if isinstance(contingencies, list | tuple) else [contingencies]
    if others and times:
        raise InputError("--contingencies takes one history at a time")
    return compare([Path(one) for one in (history, *others)]) if others else score_history(Path(history), times)


def meters(history: str | Path, output: str | Path | None = None, *, force: bool = False) -> Any:
    """The health of each meter at the end of a history, as a DataFrame.

    `output` is a CSV file to write it to, which `estimator.start` takes. `force` replaces an existing one.
    """
    from twin.frames import health_frame
    from twin.health import health_columns
    from twin.history.reader import open_history
    from twin.outputs import check_file, replacing

    if output is not None:
        check_file(Path(output), (".csv",), force)
    with open_history(Path(history)) as file:
        frame = health_frame(health_columns(file))
    if output is not None:
        with replacing(Path(output)) as draft:
            frame.to_csv(draft)
    return frame


def report(
    history: str | Path,
    output: str | Path | None = None,
    *,
    start: float | str | None = None,
    end: float | str | None = None,
    force: bool = False,
) -> Path:
    """Write a history as one HTML page that needs no other file, and return its path.

    By default it is named after the history, in the current folder. It may show only the scans from `start` and before
    `end`, which a long history then has in more detail.
    """
    from twin.reports.page import write_report

    return write_report(Path(history), None if output is None else Path(output), start, end, force)


def export(
    history: str | Path,
    format: str,
    output: str | Path,
    *,
    only: str | Sequence[str] = (),
    start: float | str | None = None,
    end: float | str | None = None,
    force: bool = False,
) -> list[Path]:
    """Write a history into the folder `output`, and return the files.

    `format` is "csv" or "parquet" for tables, or "comtrade" for the waveforms. Tables may be of `only` some datasets
    or groups, from `start` and before `end`.
    """
    from twin.exports.exporting import export_history

    return export_history(
        Path(history), format, Path(output), [only] if isinstance(only, str) else only, start, end, force
    )


def reduce(
    network: Any,
    keep: str | Sequence[str | int],
    output: str | Path | None = None,
    *,
    method: str = "ward",
    force: bool = False,
) -> "Reduction":
    """Replace all but some buses by an equivalent, and try it on the outages between those.

    Args:
        network: A pandapower network, a name or a file.
        keep: Ids, names, labels or ranges such as "bus:3..9"; as a list, or as text with commas.
        output: A JSON file for the reduced network, which the result holds anyway.
        method: "ward", "extended-ward", "rei", "kron" or "generation".
        force: Replace an existing file.

    Raises:
        InputError: With everything that is wrong with the input.
        RunError: If the reduced network does not give the whole one's power flow. Nothing has been written.
    """
    from twin.studies.reducing import reduce_network

    return reduce_network(network, keep, method, None if output is None else Path(output), force)


def snapshot(
    history: str | Path,
    output: str | Path | None = None,
    *,
    at: float | str | None = None,
    truth: bool = False,
    force: bool = False,
) -> Any:
    """The pandapower network that solves to a scan's estimate, or its `truth`. `output` is a JSON file for it.

    The scan is the last one up to the time `at`, or the last of all.
    """
    from twin.studies.snapshots import write_snapshot

    return write_snapshot(Path(history), None if output is None else Path(output), at, truth, force)


def penalties(network: Any) -> Any:
    """The loss penalty factor of each generator, as a DataFrame. `network` is a pandapower one, a name or a file."""
    from twin.studies.penalties import penalty_factors

    return penalty_factors(network)


def campaign(
    scenario: Any,
    output: str | Path,
    *,
    seeds: int,
    vary: Mapping[str, Iterable[Any]] | None = None,
    set: Mapping[str, Any] | None = None,
    estimator: Any = None,
    scheduler: str | None = None,
    workers: int | None = None,
    force: bool = False,
    progress: bool = False,
) -> "Campaign":
    """Play every combination of some values with many seeds on Dask, and return the tables.

    Args:
        scenario: As for `run`, and so are `set`, `estimator` and `progress`.
        output: The folder for the tables and the finished runs, which a later call does not repeat.
        seeds: How many, counting up from the scenario's.
        vary: The values of each dotted key, such as `{"scada.noise": [1, 2]}`.
        scheduler: The address of a Dask scheduler, in place of a local cluster.
        workers: The processes of the local cluster; by default one for each core.
        force: Play the finished runs again.

    Raises:
        InputError: With everything that is wrong with any combination. Nothing has been played.
        RunError: If the cluster was lost. A run that fails shows in the result, which is then false.
    """
    require("distributed", "twin campaign")
    from twin.campaigns.campaigning import run_campaign

    plan = seeds, vary or {}, set or {}, estimator
    return run_campaign(scenario, Path(output), *plan, scheduler, workers, force=force, progress=progress)


def serve(
    scenario: Any,
    output: str | Path | None = None,
    *,
    port: int,
    speed: float = 1.0,
    host: str = "127.0.0.1",
    common_address: int = 1,
    allow_commands: bool = False,
    strict: bool = False,
    points: str | Path | None = None,
    set: Mapping[str, Any] | None = None,
    force: bool = False,
    progress: bool = False,
) -> "Scorecard":
    """Play a scenario as an IEC 60870-5-104 outstation, `speed` times faster than real time. The rest is as for `run`.

    `points` is the CSV file for the point list, by default named like the history. With `allow_commands`, any master
    may move the breakers. A `strict` outstation answers an interrogation in the types that have no time tag.
    """
    require("c104", "twin serve")
    from twin.link.serving import Service, serve_scenario

    service = Service(host, port, common_address, speed, allow_commands, strict)
    return score(serve_scenario(scenario, service, output, points, set or {}, force=force, progress=progress))


def listen(
    network: Any,
    output: str | Path | None = None,
    *,
    points: str | Path,
    connect: str,
    common_address: int = 1,
    duration: float | str | None = None,
    period: float | str = 4.0,
    stale: float | str = 30.0,
    set: Mapping[str, Any] | None = None,
    force: bool = False,
) -> "Scorecard":
    """Run the on-line estimator as a master of the IEC 60870-5-104 outstation at `connect`, which is "HOST:PORT".

    It ends after `duration` by the wall clock, or at Ctrl-C, and returns the history's findings. `points` is the point
    list. A scan waits for its readings for `period` at most, and one that is older than `stale` counts as missing.
    The rest is as for `estimate`.
    """
    require("c104", "twin listen")
    from twin.link.listening import Call, listen_to

    call = Call(connect, common_address, duration, period, stale)
    return score(listen_to(network, Path(points), call, output, set or {}, force))
