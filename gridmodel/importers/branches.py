"""Buses and branches. pandapower itself works out their per-unit values, so every tap changer is as in `runpp`."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandapower
from pandapower.auxiliary import _add_ppc_options, _select_is_elements_numba
from pandapower.build_branch import _build_branch_ppc
from pandapower.build_bus import _build_bus_ppc, _calc_shunts_and_add_on_ppc
from pandapower.pd2ppc import _init_ppc
from pandapower.pypower import idx_brch, idx_bus

from gridmodel.errors import InputError
from gridmodel.importers.nets import scratch_network
from gridmodel.importers.schema import BRANCH_TABLES, MODEL_OPTIONS, TABLES, bus_positions, flags, ids, numbers
from gridmodel.network import Branches, Buses, Grounding
from gridmodel.units import base_current_ka

# For lines with no zero-sequence data.
_ZERO_IMPEDANCE_RATIO = 3.0
_ZERO_CAPACITANCE_RATIO = 0.6
_CHARACTERISTICS = ("characteristic", "trafo_characteristic_table", "shunt_characteristic_table")
_WINDING = re.compile(r"[yz]n?|d")


def passive_parts(net: Any) -> tuple[Buses, Branches]:
    _check_impedances(net)
    bare = _bare_copy(net)
    try:
        bus, branch = _per_unit_tables(bare, {key: net.user_pf_options.get(key, v) for key, v in MODEL_OPTIONS.items()})
    except (UserWarning, ValueError, KeyError, AttributeError, FloatingPointError) as error:
        raise InputError(f"pandapower cannot model this network: {error}") from error
    bus_ids = (*ids("bus", net.bus), *ids("trafo3w", net.trafo3w))
    buses = Buses(
        labels=net.bus.index.to_numpy(dtype=np.int64),
        ids=bus_ids,
        vn_kv=bus[:, idx_bus.BASE_KV].copy(),
        in_service=np.concatenate([flags(net.bus, "in_service"), np.ones(len(net.trafo3w), dtype=bool)]),
        shunt=bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS],
        shunt_ids=_shunt_ids(bare, bus_ids),
    )
    return buses, _branches(bare, branch, buses, bus_positions(net, [*net.gen.bus, *net.ext_grid.bus]))


def _shunt_ids(bare: Any, bus_ids: tuple[str, ...]) -> tuple[str, ...]:
    count = Counter([*bare.shunt.bus, *bare.ward.bus])
    alone = {bus: shunt for bus, shunt in zip(bare.shunt.bus, ids("shunt", bare.shunt), strict=True) if count[bus] == 1}
    return tuple(alone.get(bus, element) for bus, element in enumerate(bus_ids))


def _check_impedances(net: Any) -> None:
    pairs = [("line", "r_ohm_per_km", "x_ohm_per_km"), ("trafo", "vkr_percent", "vk_percent")]
    pairs += [("impedance", "rft_pu", "xft_pu"), ("impedance", "rtf_pu", "xtf_pu"), ("xward", "r_ohm", "x_ohm")]
    problems = [
        f"{element} has {r} = {x} = 0; model a connection without impedance as a bus-bus switch"
        for name, r, x in pairs
        for element in ids(name, net[name], (numbers(net[name], r) == 0) & (numbers(net[name], x) == 0))
    ]
    for name, side in (("trafo", ""), ("trafo3w", "_hv"), ("trafo3w", "_mv"), ("trafo3w", "_lv")):
        r, z = f"vkr{side}_percent", f"vk{side}_percent"
        wrong = np.abs(numbers(net[name], r)) > np.abs(numbers(net[name], z))
        problems += [f"{element} has {r} above {z}" for element in ids(name, net[name], wrong)]
    if problems:
        raise InputError(*problems)


def _bare_copy(net: Any) -> Any:
    """The passive equipment, all switched in, with the buses numbered by position."""
    bare = scratch_network("ward")
    bare.f_hz, bare.sn_mva = net.f_hz, net.sn_mva
    bare.update({name: net[name] for name in _CHARACTERISTICS if name in net})
    bare.bus = net.bus.reset_index(drop=True).assign(in_service=True)
    for name in (*BRANCH_TABLES, "shunt", "ward", "xward", "switch"):
        if not len(net[name]):
            continue
        table = net[name].assign(in_service=True) if name in BRANCH_TABLES else net[name].copy()
        if name == "switch":
            table = table[(table.et == "b") & (numbers(table, "z_ohm") > 0)].assign(closed=True)
            table["element"] = bus_positions(net, table.element)
        else:
            table = table[flags(table, "in_service")].copy()
        for column in TABLES[name].buses:
            table[column] = bus_positions(net, table[column])
        if name == "xward":  # Its source is an injection; only the impedance part belongs here.
            for ward in table.itertuples():
                pandapower.create_ward(bare, ward.bus, 0, 0, ward.pz_mw, ward.qz_mvar)
        elif len(table):
            bare[name] = table
    return bare


def _per_unit_tables(bare: Any, options: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The first steps of pandapower's `to_ppc`. Its later ones reorder buses and drop columns that we need."""
    bare["_options"] = {}
    _add_ppc_options(
        bare,
        calculate_voltage_angles=True,
        check_connectivity=False,
        mode="pf",
        init_vm_pu="flat",
        init_va_degree="flat",
        enforce_p_lims=False,
        enforce_q_lims=False,
        recycle=None,
        **options,
    )
    bare["_is_elements"] = _select_is_elements_numba(bare)
    case = _init_ppc(bare)
    _build_bus_ppc(bare, case)
    _build_branch_ppc(bare, case)
    _calc_shunts_and_add_on_ppc(bare, case)
    return case["bus"], case["branch"]


def _branches(bare: Any, branch: np.ndarray, buses: Buses, sources: np.ndarray) -> Branches:
    """Rows come in pandapower's order: lines, transformers, three-winding legs by side, impedances, switches."""
    legs = [("line", "from", "to"), ("trafo", "hv", "lv"), ("trafo3w", "hv", ""), ("trafo3w", "", "mv")]
    legs += [("trafo3w", "", "lv"), ("impedance", "from", "to"), ("switch", "", "")]
    elements = [element for name, _, _ in legs for element in ids(name, bare[name])]
    sides = [(near, far) for name, near, far in legs for _ in bare[name].index]

    def both_ends(real: int, imaginary: int, real_skew: int, imaginary_skew: int) -> np.ndarray:
        near = branch[:, real] + 1j * branch[:, imaginary]
        return np.column_stack([near, near + branch[:, real_skew] + 1j * branch[:, imaginary_skew]])

    impedance = both_ends(idx_brch.BR_R, idx_brch.BR_X, idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM) / bare.sn_mva
    shunt = both_ends(idx_brch.BR_G, idx_brch.BR_B, idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM) * bare.sn_mva / 2
    ratio = branch[:, idx_brch.TAP] * np.exp(1j * np.radians(branch[:, idx_brch.SHIFT]))
    if np.any(unsound := ~np.isfinite(impedance.sum(axis=1) + shunt.sum(axis=1) + ratio) | (ratio == 0)):
        raise InputError(*(f"{elements[row]} has tap data that give no ratio" for row in np.flatnonzero(unsound)))
    bus = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(np.int64)
    # runpp leaves a line open at a bus that is out of service, and drops any other branch there.
    usable = buses.in_service[bus]
    usable[len(bare.line) :] = usable[len(bare.line) :].all(axis=1, keepdims=True)
    grounding = np.array(_groundings(bare, sources), dtype=np.int64)
    return Branches(
        tuple(elements),
        tuple(sides),
        bus,
        impedance,
        shunt,
        ratio,
        usable,
        grounding,
        *_zero_sequence(bare, impedance, shunt),
        _ratings(bare, buses.vn_kv[bus]),
    )


def _ratings(bare: Any, vn_kv: np.ndarray) -> np.ndarray:
    """As behind pandapower's `loading_percent`."""
    line, trafo, three = bare.line, bare.trafo, bare.trafo3w
    unknown = np.full(len(three), np.nan)

    def of_winding(table: Any, power: str, side: str) -> np.ndarray:
        return numbers(table, power) * base_current_ka(numbers(table, f"vn_{side}_kv"))

    def derated(table: Any, *ends: np.ndarray) -> np.ndarray:
        return np.column_stack(ends) * (numbers(table, "df", 1.0) * numbers(table, "parallel", 1.0))[:, None]

    kiloamps = [
        derated(line, numbers(line, "max_i_ka"), numbers(line, "max_i_ka")),
        derated(trafo, of_winding(trafo, "sn_mva", "hv"), of_winding(trafo, "sn_mva", "lv")),
        np.column_stack([of_winding(three, "sn_hv_mva", "hv"), unknown]),
        *(np.column_stack([unknown, of_winding(three, f"sn_{side}_mva", side)]) for side in ("mv", "lv")),
        np.full((len(bare.impedance) + len(bare.switch), 2), np.nan),
    ]
    rating = np.vstack(kiloamps) / base_current_ka(vn_kv)
    return np.where(rating > 0, rating, np.nan)


def _zero_sequence(bare: Any, impedance: np.ndarray, shunt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    line, trafo = bare.line, bare.trafo
    lines, trafos = slice(len(line)), slice(len(line), len(line) + len(trafo))
    zero_impedance, zero_shunt = impedance[:, 0].copy(), np.zeros_like(shunt)

    def ratio(zero: np.ndarray, positive: np.ndarray, default: float) -> np.ndarray:
        known = np.isfinite(zero) & (zero != 0) & (positive != 0)
        return np.where(known, zero / np.where(known, positive, 1), default)

    zero_impedance[lines] *= ratio(
        numbers(line, "r0_ohm_per_km") + 1j * numbers(line, "x0_ohm_per_km"),
        numbers(line, "r_ohm_per_km") + 1j * numbers(line, "x_ohm_per_km"),
        _ZERO_IMPEDANCE_RATIO,
    )
    capacitance = ratio(numbers(line, "c0_nf_per_km"), numbers(line, "c_nf_per_km"), _ZERO_CAPACITANCE_RATIO)
    zero_shunt[lines] = shunt[lines] * capacitance[:, None]
    zero_impedance[trafos] *= ratio(numbers(trafo, "vk0_percent"), numbers(trafo, "vk_percent"), 1.0)
    return zero_impedance, zero_shunt


def _groundings(bare: Any, sources: np.ndarray) -> list[Grounding]:
    """By vector group. Without one, a shift of an odd multiple of 30° means Dyn, or a delta third winding.

    A transformer that has a generator or the grid at its lv bus steps up, and is YNd.
    """

    def windings(table: Any, shifts: list[str], has_hv_delta: np.ndarray) -> list[list[str]]:
        odd = np.column_stack([np.abs(numbers(table, column) % 60 - 30) < 1 for column in shifts])
        given = [_WINDING.findall(str(group).lower()) for group in table.get("vector_group", [""] * len(table))]
        guessed = [["yn", *("d" if turn else "yn" for turn in row)] for row in odd]
        guessed = [guess[::-1] if turned else guess for guess, turned in zip(guessed, has_hv_delta, strict=True)]
        return [group if len(group) == len(guess) else guess for group, guess in zip(given, guessed, strict=True)]

    def path(near: str, far: str) -> Grounding:
        if near == far == "yn":
            return Grounding.THROUGH
        if near == "zn" or (near, far) == ("yn", "d"):
            return Grounding.AT_FROM
        return Grounding.AT_TO if far == "zn" or (near, far) == ("d", "yn") else Grounding.NOWHERE

    two = windings(bare.trafo, ["shift_degree"], ~np.isin(bare.trafo.lv_bus, sources))
    three = windings(bare.trafo3w, ["shift_mv_degree", "shift_lv_degree"], np.zeros(len(bare.trafo3w)))
    return [
        *[Grounding.THROUGH] * len(bare.line),
        *(path(hv, lv) for hv, lv in two),
        *(path(hv, "yn") for hv, _, _ in three),
        *(path("yn", group[side]) for side in (1, 2) for group in three),
        *[Grounding.THROUGH] * (len(bare.impedance) + len(bare.switch)),
    ]
