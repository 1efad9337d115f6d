"""Loss penalty factors: the megawatts that a generator must add to spare the slack one."""

from typing import Any

import numpy as np
from rich.console import Console
from rich.text import Text

from gridmodel.importers import import_network
from gridmodel.network import Role
from gridmodel.settings import NetworkSettings
from plant.steady.nominal import solved_flow
from twin.frames import keyed_frame
from twin.printing import named, new_table, number
from twin.work import running

_GENERATORS = ("ext_grid", "gen", "sgen")


def penalty_factors(source: Any) -> Any:
    imported = import_network(source).with_phases(NetworkSettings(source=""))
    network, table = imported.network, imported.network.injections
    with running(None, imported.notices):
        flow, solution = solved_flow(network)
        relief = flow.topology.at_buses(flow.slack_relief(solution)[: flow.topology.node_count], np.nan)[table.bus]
    units = np.flatnonzero([element.partition(":")[0] in _GENERATORS for element in table.ids])
    columns = {
        "name": [network.names[table.ids[k]] for k in units],
        "bus": network.buses.labels[table.bus[units]],
        "slack": table.role[units] == Role.SLACK,
        "p_mw": -flow.consumption(solution).real[units],
        "loss_sensitivity": 1 - relief[units],
        "penalty_factor": 1 / relief[units],
    }
    return keyed_frame("generator", [table.ids[k] for k in units], columns)


def print_penalties(frame: Any) -> None:
    table = new_table("generator", "bus", "MW", "∂ losses / ∂ P", "penalty factor")
    for row in frame.itertuples():
        figures = (
            number(row.p_mw + 0, form=".5g"),
            *(number(one, form=".4f") for one in (row.loss_sensitivity, row.penalty_factor)),
        )
        table.add_row(Text(named(row.Index, frame["name"]) + ", slack" * row.slack), f"bus:{row.bus}", *figures)
    Console().print(table)
