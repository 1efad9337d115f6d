"""The commands as functions. Each imports what it needs when it is called, so that the light ones stay quick."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

if TYPE_CHECKING:
    from twin.scoring.scorecard import Scorecard


def run(
    scenario: Any,
    output: str | Path | None = None,
    *,
    network: Any = None,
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
        set: Overrides by dotted key, such as `{"scada.noise": 0}`.
        force: Replace an existing history.
        progress: Show progress on standard error.

    Raises:
        InputError: With everything that is wrong with the input. Nothing has been written.
        RunError: If the run could not finish. The history holds what came before.
    """
    from twin.running import run_scenario

    overrides = {**(set or {}), **({} if network is None else {"network.source": network})}
    return score(run_scenario(scenario, output, overrides, force=force, progress=progress))


@overload
def scenarios() -> dict[str, str]: ...
@overload
def scenarios(name: str) -> str: ...
def scenarios(name: str | None = None) -> dict[str, str] | str:
    """The shipped scenarios, each with a line on what it shows; or the TOML text of one."""
    from scenarios.library import shipped_text, summaries

    return summaries() if name is None else shipped_text(name)


def score(history: str | Path) -> "Scorecard":
    """The scorecard of a history. One whose writer was killed is recovered first."""
    from twin.history.reader import open_history
    from twin.scoring.judge import judge

    with open_history(Path(history)) as file:
        return judge(file, Path(history))
