"""gridtwin: a digital twin of a power grid and its control centre.

Each command of `twin` is a function here. They load on first use, which keeps `import twin` quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridmodel.errors import InputError
    from gridmodel.telemetry import Scan
    from twin.campaigns.summary import Campaign
    from twin.checking import MeterCheck
    from twin.circuits.builder import Circuit
    from twin.circuits.running import Waveforms
    from twin.commands import (
        campaign,
        check,
        estimate,
        export,
        listen,
        meters,
        penalties,
        reduce,
        replay,
        report,
        resume,
        run,
        scenarios,
        score,
        serve,
        snapshot,
    )
    from twin.errors import RunError
    from twin.estimating import Estimation
    from twin.history.view import History
    from twin.operators.desk import Desk
    from twin.plugins.estimators import Model
    from twin.scoring.comparison import Comparison
    from twin.scoring.scorecard import Scorecard
    from twin.studies.reducing import Reduction

__all__ = [
    "Campaign",
    "Circuit",
    "Comparison",
    "Desk",
    "Estimation",
    "History",
    "InputError",
    "MeterCheck",
    "Model",
    "Reduction",
    "RunError",
    "Scan",
    "Scorecard",
    "Waveforms",
    "campaign",
    "check",
    "estimate",
    "export",
    "listen",
    "meters",
    "penalties",
    "reduce",
    "replay",
    "report",
    "resume",
    "run",
    "scenarios",
    "score",
    "serve",
    "snapshot",
]

_HOMES = {
    "Campaign": "twin.campaigns.summary",
    "Circuit": "twin.circuits.builder",
    "Waveforms": "twin.circuits.running",
    "Comparison": "twin.scoring.comparison",
    "Desk": "twin.operators.desk",
    "History": "twin.history.view",
    "Model": "twin.plugins.estimators",
    "Scan": "gridmodel.telemetry",
    "Estimation": "twin.estimating",
    "MeterCheck": "twin.checking",
    "InputError": "gridmodel.errors",
    "Reduction": "twin.studies.reducing",
    "RunError": "twin.errors",
    "Scorecard": "twin.scoring.scorecard",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'twin' has no attribute '{name}'")
    return getattr(import_module(_HOMES.get(name, "twin.commands")), name)


def __dir__() -> list[str]:
    return __all__
