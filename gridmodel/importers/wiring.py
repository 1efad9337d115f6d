"""The three-phase model of a pandapower network: from its sequence data, or from its column `wiring` if it has one."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gridmodel.conductors import modal_branches
from gridmodel.errors import InputError
from gridmodel.importers.injections import own_injections
from gridmodel.importers.schema import TABLES, bus_positions, ids, numbers
from gridmodel.network import FAULT_RATIO, Grounding, Network, Role
from gridmodel.numerics.graphs import components
from gridmodel.wiring import PHASES, Legs, Modal, Wiring, sequence_matrix

COLUMN = "wiring"
_STAR, _DELTA = np.eye(3), np.eye(3) - np.roll(np.eye(3), 1, axis=1)
_USUAL_LIMITS = (0.4, 0.6, np.inf)  # so that a phase that has lost its supply has a solution
_VOLTAGE_FACTOR = 1.1  # by which pandapower's runpp_3ph raises an external grid's impedance
_EARTHING, _FLOATING = 0.1, 1e-5  # zero-sequence admittances, over the series one of the transformer beside them


def wired(net: Any, network: Network, mutual_ratio: float, phase_loads: Sequence[float]) -> tuple[Network, list[str]]:
    """The network with its wiring, and notices."""
    branches, described = network.branches, _described(net)
    if skewed := [branches.ids[k] for k in np.flatnonzero(branches.impedance[:, 0] != branches.impedance[:, 1])]:
        raise InputError(
            *(f"{one} is not the same in both directions, which three phases cannot model" for one in skewed)
        )
    network, source_admittance = _with_sources(network, described)
    given = np.array([k for k, one in enumerate(branches.ids) if one in described], dtype=np.int64)
    modal = (
        _numbers([described[branches.ids[k]][name] for k in given], *shape)
        for name, shape in (("weights", (3, 6)), ("impedance", (3,)), ("shunt", (2, 3, 3)))
    )
    weights, impedance, shunt = modal
    ratios = np.ones(len(branches))
    ratios[: len(net.line)] = numbers(net.line, "mutual_ratio", mutual_ratio)
    if not np.all((ratios > 0) & (ratios <= 1)):
        raise InputError(
            f"{branches.ids[np.argmin((ratios > 0) & (ratios <= 1))]} needs a mutual_ratio above 0 and up to 1"
        )
    wiring = Wiring(
        _phases(network, described),
        given,
        Modal(weights.real, impedance, shunt),
        np.array([branches.impedance[given, 0], branches.ratio[given], branches.shunt[given, 1]]),
        ratios,
        *_magnetised(net, network),
        _shunt_shapes(net, network, described),
        Legs._make([np.zeros(0)] * len(Legs._fields)),
        np.array([one not in described and not one.startswith("asym") for one in network.injections.ids]),
        source_admittance,
    )
    is_floating, earthing = _ungrounded(network, wiring)
    legs = (
        Legs._make(map(np.array, zip(*_legs(net, network, described, is_floating, phase_loads), strict=True)))
        if np.any(network.injections.role <= Role.FIXED)
        else _NO_LEGS
    )
    is_balanced = wiring.is_balanced & (
        (network.injections.role != Role.LOAD) | (len(set(phase_loads)) == 1 and phase_loads[0] == 1)
    )
    wiring = replace(wiring, legs=legs, zero_shunt=wiring.zero_shunt + earthing, is_balanced=is_balanced)
    return replace(network, wiring=wiring), _defaults(net, described)


_NO_LEGS = Legs._make(
    [np.zeros(0, dtype=np.int64), np.zeros((0, 3)), *np.zeros((3, 0), dtype=complex), np.zeros(0), np.zeros((0, 3))]
)


def packed(values: Any) -> list[float]:
    """Complex numbers as the column holds them."""
    return np.asarray(values, dtype=complex).ravel().view(float).tolist()


def _numbers(lists: list[Any], *shape: int) -> np.ndarray:
    return np.array(lists, dtype=float).ravel().view(complex).reshape(len(lists), *shape)


def _described(net: Any) -> dict[str, dict[str, Any]]:
    return {
        element: json.loads(cell)
        for name in TABLES
        if COLUMN in net[name]
        for element, cell in zip(ids(name, net[name]), net[name][COLUMN], strict=True)
        if isinstance(cell, str)
    }


def _phases(network: Network, described: dict[str, dict[str, Any]]) -> np.ndarray:
    switches = network.switches
    owners = [*network.buses.ids, *np.repeat(network.branches.ids, 2), *(switches.ids[k] for k in switches.couplers)]
    return np.array([[phase in described.get(one, {}).get("phases", PHASES) for phase in PHASES] for one in owners])


def _with_sources(network: Network, described: dict[str, dict[str, Any]]) -> tuple[Network, np.ndarray]:
    """A source holds the positive sequence, and is an impedance in the other two."""
    table, sizes = network.injections, np.abs(network.injections.power)
    usual = FAULT_RATIO * np.maximum(sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
    negative = table.fault_angle / np.where(np.isnan(table.short_circuit_mva), usual, table.short_circuit_mva)
    negative *= np.where([one.startswith("ext_grid") for one in table.ids], _VOLTAGE_FACTOR, 1)
    inner, ratio = table.impedance.copy(), table.zero_ratio.copy()
    for k in np.flatnonzero(table.role == Role.SLACK):
        if table.ids[k] in described:
            inner[k], zero = _numbers([described[table.ids[k]]["impedance"]], 2)[0]
            ratio[k] = zero / inner[k]
    admittance = (table.role >= Role.GENERATOR) / np.where(inner != 0, inner, negative)
    return replace(network, injections=replace(table, impedance=inner, zero_ratio=ratio)), sequence_matrix(
        0, admittance, admittance / ratio
    )


def _magnetised(net: Any, network: Network) -> tuple[np.ndarray, np.ndarray]:
    """A transformer with `mag0_percent` is a T in the zero sequence, as in pandapower. A delta shorts its own arm."""
    branches, trafo = network.branches, net.trafo
    factor, shunt = np.ones(len(branches), dtype=complex), np.zeros((len(branches), 2), dtype=complex)
    columns = (
        numbers(trafo, name, usual) for name, usual in (("mag0_percent", 0), ("mag0_rx", 0), ("si0_hv_partial", 0.5))
    )
    for k, (size, r_to_x, share), group in zip(
        range(len(net.line), len(branches)), zip(*columns, strict=True), trafo.get("vector_group", []), strict=False
    ):
        z, path = branches.zero_impedance[k], branches.grounding[k]
        if size > 0 and 0 < share < 1 and "z" not in str(group).casefold():
            high, low, core = share * z, (1 - share) * z, abs(z) * size / 100 * (r_to_x + 1j) / math.hypot(r_to_x, 1)
            total, referred = high * low + core * z, np.array([1 / abs(branches.ratio[k]) ** 2, 1])
            if path == Grounding.THROUGH:
                factor[k], shunt[k] = total / core / z, np.array([low, high]) / total * referred
            elif path != Grounding.NOWHERE:
                factor[k] = total / (core + (high if path == Grounding.AT_TO else low)) / z
            elif str(group).casefold().startswith(("yyn", "yny")):
                end = int(str(group).casefold().startswith("yyn"))
                shunt[k, end] = referred[end] / (core + (high, low)[end])
    return factor, shunt


def _shunt_shapes(net: Any, network: Network, described: dict[str, dict[str, Any]]) -> np.ndarray:
    total = np.zeros((len(network.buses), 3, 3), dtype=complex)
    for element, bus in zip(ids("shunt", net.shunt), bus_positions(net, net.shunt.bus), strict=True):
        total[bus] += _numbers([described[element]["admittance"]], 3, 3)[0] if element in described else 0
    is_given = total.any(axis=(1, 2)) & (network.buses.shunt != 0)
    return np.where(is_given[:, None, None], total / np.where(is_given, network.buses.shunt, 1)[:, None, None], _STAR)


def _ungrounded(network: Network, wiring: Wiring) -> tuple[np.ndarray, np.ndarray]:
    """The buses that no winding or source grounds; and for parts that have no capacitance either, a weak earthing."""
    branches, switches, modal = network.branches, network.switches, modal_branches(network.branches, wiring)
    blocks, series = modal.admittance(), 1 / np.abs(branches.impedance[:, 0])
    zero = np.abs(blocks.reshape(-1, 2, 3, 2, 3).sum(axis=(2, 4))) / 3
    passes = zero[:, 0, 1] > 1e-3 * series
    couplers = np.column_stack([switches.bus, switches.other_bus])[switches.couplers]
    part = components(len(network.buses), np.vstack([branches.bus[passes], couplers]))
    grounds = ~passes[:, None] & (np.einsum("kee->ke", zero) > 1e-3 * series[:, None])
    sources = network.injections.bus[network.injections.role >= Role.GENERATOR]
    is_floating = ~np.isin(part, part[np.append(branches.bus[grounds], sources)])
    to_ground = np.bincount(part[branches.bus].ravel(), np.abs(modal.shunt.sum(axis=(2, 3))).ravel() / 3, len(part))
    is_loose = (
        is_floating[branches.bus] & ~passes[:, None] & (to_ground[part[branches.bus]] < _FLOATING * series[:, None])
    )
    return is_floating, is_loose * _EARTHING * series[:, None]


def _legs(
    net: Any,
    network: Network,
    described: dict[str, dict[str, Any]],
    is_floating: np.ndarray,
    phase_loads: Sequence[float],
) -> Iterator[tuple[Any, ...]]:
    table = own_injections(net)
    for k in np.flatnonzero(table.role <= Role.FIXED):
        name, _, label = table.ids[k].partition(":")
        row, shares = net[name].loc[int(label)], (table.current_share[k], table.impedance_share[k])
        if own := described.get(table.ids[k]):
            weights, shares, limits = (
                np.array(own["weights"], dtype=float),
                _numbers([own["shares"]], 2)[0],
                own["limits"],
            )
            powers, rated = np.full(len(weights), table.power[k] / len(weights)), own["rated"]
        else:
            is_delta = row.get("type") == "delta" or is_floating[table.bus[k]]
            weights, rated, limits = _DELTA if is_delta else _STAR, math.sqrt(3) if is_delta else 1.0, _USUAL_LIMITS
            powers = np.full(3, table.power[k] / 3)
            if name.startswith("asymmetric"):
                sign = row.scaling * (1 if name.endswith("load") else -1)
                powers = np.array([sign * complex(row[f"p_{phase}_mw"], row[f"q_{phase}_mvar"]) for phase in PHASES])
        for leg, power in zip(weights, powers, strict=True):
            if power or not powers.any():
                factor = np.abs(leg) @ phase_loads / np.abs(leg).sum() if table.role[k] == Role.LOAD else 1
                yield k, leg, power * factor, *shares, rated, limits


def _defaults(net: Any, described: dict[str, dict[str, Any]]) -> list[str]:
    lacking = {
        "lines with no zero-sequence data have 3 times their impedance there": (
            "line",
            numbers(net.line, "x0_ohm_per_km", 0) == 0,
        ),
        "transformers with no vector_group take one that fits their shift": (
            "trafo",
            ~net.trafo.get("vector_group", net.trafo.index.to_series())
            .map(lambda group: isinstance(group, str) and bool(group))
            .to_numpy(dtype=bool),
        ),
    }
    counts = {
        note: sum(one not in described for one in ids(name, net[name][rows])) for note, (name, rows) in lacking.items()
    }
    return [f"{count} {note}" for note, count in counts.items() if count]
