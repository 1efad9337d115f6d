"""A pandapower network cut down to some buses, with an equivalent for the rest."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from gridmodel.equivalents.static import Equivalent
from gridmodel.importers.convert import convert
from gridmodel.importers.nets import copied
from gridmodel.importers.schema import SWITCHED_TABLE, TABLES, flags, numbers
from gridmodel.network import Network, Role

NAME = "equivalent"
_LEAST_MVA, _REACHED_PU = 1e-9, 1e-6


def reduce_net(net: Any, network: Network, kept: np.ndarray, equivalent: Equivalent) -> None:
    """Changes `net`, from which `network` was made."""
    first_new, vn_kv = int(net.bus.index.max()) + 1, network.buses.vn_kv[equivalent.buses]
    next_label = {name: int(max(net[name].index, default=-1)) + 1 for name in TABLES}
    _cut(net, network.buses.labels[kept[: len(network.buses.labels)]])

    def label(table: str) -> dict[str, Any]:
        """No new element takes the label of one that is gone."""
        next_label[table] = max(next_label[table], int(max(net[table].index, default=-1)) + 1)
        return {"index": next_label[table], "name": NAME}

    old = len(equivalent.buses) - len(equivalent.members)
    buses = np.append(network.buses.labels[equivalent.buses[:old]], first_new + np.arange(len(equivalent.members)))
    for bus, kv in zip(buses[old:], vn_kv[old:], strict=True):
        pandapower.create_bus(net, kv, NAME, bus, min_vm_pu=0.0, max_vm_pu=2.0)
    _add_branches(net, equivalent, buses, vn_kv, label)
    shunts, power = equivalent.admittance.sum(axis=1).conj(), equivalent.power.copy()
    for node, members in enumerate(equivalent.members, old):
        _add_unit(net, network, members, buses[node], power[node], abs(equivalent.voltage[node]), label)
        power[node] = 0
    for node, (bus, size) in enumerate(zip(buses, np.abs(equivalent.voltage), strict=True)):
        parts = power[node].real, power[node].imag, shunts[node].real, shunts[node].imag
        if support := equivalent.support[node]:
            pandapower.create_xward(net, bus, *parts, 0.0, vn_kv[node] ** 2 / support, size, **label("xward"))
        elif np.abs(parts).max() > _LEAST_MVA:
            pandapower.create_ward(net, bus, *parts, **label("ward"))
    _undo_pooling(net, dict(zip(buses.tolist(), np.abs(equivalent.voltage), strict=True)), network.names)


def without_results(net: Any) -> None:
    for name in [name for name in net if name.startswith("res_") and hasattr(net[name], "iloc")]:
        net[name] = net[name].iloc[:0]
    net.converged = net.OPF_converged = False


def _cut(net: Any, labels: np.ndarray) -> None:
    links = net.dcline[flags(net.dcline, "in_service")]
    for side, other in (("from", "to"), ("to", "from")):
        for row in links[links[f"{side}_bus"].isin(labels) & ~links[f"{other}_bus"].isin(labels)].itertuples():
            sent, sends = abs(row.p_mw), (row.p_mw > 0) == (side == "from")
            output = -sent if sends else sent * (1 - row.loss_percent / 100) - row.loss_mw
            pandapower.create_gen(
                net, getattr(row, f"{side}_bus"), output, getattr(row, f"vm_{side}_pu"), name=f"dcline:{row.Index}"
            )
    net.bus = net.bus.loc[labels].copy()
    for name, table in net.items():
        columns = [column for column in getattr(table, "columns", ()) if str(column).endswith("bus")]
        if columns and not name.startswith("res_"):
            net[name] = table[table[columns].isin(labels).all(axis=1)].copy()

    def keep_rows(name: str, tables: Any, labels: Any) -> None:
        exists = [table in net and label in net[table].index for table, label in zip(tables, labels, strict=True)]
        net[name] = net[name][np.array(exists, dtype=bool)].copy()

    keep_rows("switch", net.switch.et.map(SWITCHED_TABLE), net.switch.element)
    keep_rows("measurement", net.measurement.element_type, net.measurement.element)
    for name in ("poly_cost", "pwl_cost"):
        keep_rows(name, net[name].et, net[name].element)
    net.group = net.group.iloc[:0]
    without_results(net)


def _add_branches(net: Any, equivalent: Equivalent, buses: np.ndarray, vn_kv: np.ndarray, label: Any) -> None:
    matrix, frames, base = equivalent.admittance, equivalent.frames, net.sn_mva
    near, far = np.nonzero(np.triu(matrix, 1))
    near, far = np.where(vn_kv[near] >= vn_kv[far], [near, far], [far, near])
    there, back, shift = (
        -base / matrix[near, far],
        -base / matrix[far, near],
        np.angle(frames[near] / frames[far], deg=True),
    )
    if (plain := np.abs(shift) < 1).any():
        pandapower.create_impedances(
            net,
            buses[near[plain]],
            buses[far[plain]],
            there[plain].real,
            there[plain].imag,
            base,
            rtf_pu=back[plain].real,
            xtf_pu=back[plain].imag,
            name=NAME,
            index=label("impedance")["index"] + np.arange(plain.sum()),
        )
    for high, low, z, turn in zip(near[~plain], far[~plain], 100 * there[~plain], shift[~plain], strict=True):
        percent = z.real, np.copysign(abs(z), z.imag)
        pandapower.create_transformer_from_parameters(
            net, buses[high], buses[low], base, vn_kv[high], vn_kv[low], *percent, 0, 0, round(turn), **label("trafo")
        )


def _add_unit(
    net: Any, network: Network, members: np.ndarray, bus: int, power: complex, size: float, label: Any
) -> None:
    table = network.injections
    rating = table.rating_mva[members].sum() if table.is_rated[members].all() else np.nan
    if np.any((table.role[members] >= Role.GENERATOR) & (table.impedance[members] == 0)):
        pandapower.create_gen(net, bus, -power.real, size, rating, controllable=False, **label("gen"))
    elif power.real < 0:
        pandapower.create_sgen(net, bus, -power.real, -power.imag, rating, **label("sgen"))
    else:
        pandapower.create_load(net, bus, power.real, power.imag, **label("load"))


def _undo_pooling(net: Any, sizes: dict[int, float], earlier: dict[str, str]) -> None:
    """`runpp` gives a ward the voltage dependence of the loads at its bus, so its power must allow for that."""
    if not any(numbers(net.load, column, 0.0).any() for column in net.load if column.startswith("const_")):
        return
    table = convert(net, "").injections
    for k, element in enumerate(table.ids):
        name, _, label = element.partition(":")
        if name.endswith("ward") and element not in earlier and table.role[k] == Role.FIXED:
            factor = table.voltage_factors(np.full(len(table), sizes[net[name].bus[int(label)]]))[k]
            net[name].loc[int(label), ["ps_mw", "qs_mvar"]] /= [factor.real, factor.imag]


def find_start(net: Any, voltage: np.ndarray) -> str:
    """The first `init` from which `runpp` reaches these voltages of the buses, or "". The network keeps it.

    The default start is a linear flow on the reactances, which the resistive branches of an equivalent can mislead.
    """
    results = pd.DataFrame({"vm_pu": np.abs(voltage), "va_degree": np.angle(voltage, deg=True)}, net.bus.index)
    for init in ("auto", "flat", "results"):
        if init == "results":
            net.res_bus = results.assign(p_mw=np.nan, q_mvar=np.nan)
        trial = copied(net)
        with suppress(pandapower.LoadflowNotConverged):
            pandapower.runpp(trial, init=init, calculate_voltage_angles=True, numba=False)
            found = trial.res_bus.vm_pu * np.exp(1j * np.radians(trial.res_bus.va_degree))
            if np.nanmax(np.abs(found.to_numpy() - voltage)) < _REACHED_PU:
                net.user_pf_options |= {"init": init} if init != "auto" else {}
                return init
    return ""
