"""The same estimation problem, as pandapower and power-grid-model take it. The tests use this too."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower
from power_grid_model import PowerGridModel, initialize_array

from gridmodel.meters import Meters
from gridmodel.network import Network, Role
from gridmodel.quantities import Quantity


def add_measurements(net: Any, meters: Sequence[str], values: np.ndarray, sigmas: np.ndarray) -> None:
    for meter, value, sigma in zip(meters, values, sigmas, strict=True):
        quantity, table, label, *side = meter.split(":")
        pandapower.create_measurement(net, quantity, table, value, sigma, int(label), *side)


def power_grid_model(network: Network, meters: Meters, scans: np.ndarray) -> tuple[PowerGridModel, dict[str, Any]]:
    """The model and its batch of scans, for full metering of a network with every switch closed and no coupler."""
    buses, branches, injections = network.buses, network.branches, network.injections
    volts, made = 1e3 * buses.vn_kv, 0

    def table(component: str, count: int, **columns: Any) -> np.ndarray:
        nonlocal made
        array = initialize_array("input", component, count)
        array["id"], made = made + np.arange(count), made + count
        for name, values in columns.items():
            array[name] = values
        return array

    data = {"node": table("node", len(buses), u_rated=volts)}
    ohms = buses.vn_kv[branches.bus[:, 1]] ** 2
    series, shunt = branches.impedance[:, 0] * ohms, branches.shunt.sum(axis=1) / ohms
    data["generic_branch"] = table(
        "generic_branch",
        len(branches),
        **{"from_node": branches.bus[:, 0], "to_node": branches.bus[:, 1], "from_status": 1, "to_status": 1},
        **{"r1": series.real, "x1": series.imag, "g1": shunt.real, "b1": shunt.imag},
        **{"k": np.abs(branches.ratio), "theta": np.angle(branches.ratio)},
    )
    at = np.flatnonzero(buses.shunt)
    siemens = buses.shunt[at] / buses.vn_kv[at] ** 2
    data["shunt"] = table("shunt", len(at), node=at, status=1, g1=siemens.real, b1=siemens.imag)
    at = injections.bus[injections.role == Role.SLACK]
    data["source"] = table("source", len(at), node=at, status=1, u_ref=1.0)
    at = np.unique(injections.bus)
    data["sym_load"] = table("sym_load", len(at), node=at, status=1, type=0)

    v, p, q = (np.flatnonzero(meters.quantity == quantity) for quantity in (Quantity.V, Quantity.P, Quantity.Q))
    at_bus, end = meters.point[p] < len(buses), meters.point[p] - len(buses)
    u, watts = volts[meters.bus[v]], np.where(at_bus, -1e6, 1e6)
    readings = {
        "sym_voltage_sensor": {"u_measured": scans[:, v] * u},
        "sym_power_sensor": {"p_measured": scans[:, p] * watts, "q_measured": scans[:, q] * watts},
    }
    data["sym_voltage_sensor"] = table(
        "sym_voltage_sensor", len(v), measured_object=meters.bus[v], u_sigma=meters.sigma[v] * u
    )
    data["sym_power_sensor"] = table(
        "sym_power_sensor",
        len(p),
        measured_object=np.where(at_bus, meters.point[p], len(buses) + end // 2),
        measured_terminal_type=np.where(at_bus, 9, end % 2),  # a node, or a branch's from or to side
        p_sigma=1e6 * meters.sigma[p],
        q_sigma=1e6 * meters.sigma[q],
    )
    for component, columns in readings.items():
        for name, values in columns.items():
            columns[name] = np.ascontiguousarray(values)
            data[component][name] = values[0]
    return PowerGridModel(data), readings
