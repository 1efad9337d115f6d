"""Every kind of load and generator, as one table of injections."""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from gridmodel.importers.schema import TABLES, bus_positions, flags, ids, numbers
from gridmodel.network import SUBTRANSIENT_PU, Injections, Role
from gridmodel.numerics.graphs import components
from gridmodel.units import base_current_ka

# For sources with no short-circuit data.
_GRID_FAULT_KA = 20.0
_SOURCE_R_TO_X = 1 / 15


def injections_of(net: Any) -> Injections:
    own = own_injections(net)
    current_share, impedance_share = _pooled_shares(net, own)
    return replace(own, current_share=current_share, impedance_share=impedance_share)


def shares_are_pooled(net: Any) -> list[str]:
    """The buses where pooling gives some injection another voltage dependence than its own."""
    if not any(numbers(net.load, f"const_{kind}_{part}_percent", 0.0).any() for kind in "iz" for part in "pq"):
        return []
    own = own_injections(net)
    current_share, impedance_share = _pooled_shares(net, own)
    changed = ~np.isclose(current_share, own.current_share) | ~np.isclose(impedance_share, own.impedance_share)
    return ids("bus", net.bus.iloc[np.unique(own.bus[changed])])


def _pooled_shares(net: Any, own: Injections) -> tuple[np.ndarray, np.ndarray]:
    """`runpp` applies the plain mean of a bus's load shares to all the fixed power at that bus.

    Among buses that closed switches join, the last in a Python set of their labels wins.
    """
    switch = net.switch[(net.switch.et == "b") & flags(net.switch, "closed") & ~(numbers(net.switch, "z_ohm") > 0)]
    joined = np.column_stack([bus_positions(net, switch.bus), bus_positions(net, switch.element)])
    group = components(len(net.bus), joined[flags(net.bus, "in_service")[joined].all(axis=1)])
    shares = np.column_stack([own.current_share, own.impedance_share])
    pooled = np.zeros((len(net.bus), 2), dtype=complex)
    is_load = np.array([element.startswith("load:") for element in own.ids], dtype=bool)
    for bus in bus_positions(net, list(set(net.load.bus))) if shares.any() else []:
        if np.any(here := is_load & (own.bus == bus)):
            pooled[group[bus]] = shares[here].mean(axis=0)
    shares = pooled[group[own.bus]] * (own.role <= Role.FIXED)[:, None]
    return shares[:, 0].copy(), shares[:, 1].copy()


def own_injections(net: Any) -> Injections:
    parts = list(_parts(net))
    columns = {field.name: np.concatenate([part[field.name] for part in parts]) for field in fields(Injections)}
    return Injections(tuple(columns.pop("ids").tolist()), **columns)


def _running(net: Any, name: str) -> pd.DataFrame:
    table = net[name]
    running = flags(table, "in_service")
    if TABLES[name].buses == ("bus",):
        running &= flags(net.bus, "in_service")[bus_positions(net, table.bus)]
    return table if running.all() else table[running]


def _power(table: pd.DataFrame, p: str = "p_mw", q: str = "q_mvar") -> np.ndarray:
    return (numbers(table, p, 0.0) + 1j * numbers(table, q, 0.0)) * numbers(table, "scaling", 1.0)


def _generated_range(table: pd.DataFrame, side: str = "") -> np.ndarray:
    return -np.column_stack([numbers(table, f"max_q{side}_mvar", np.inf), numbers(table, f"min_q{side}_mvar", -np.inf)])


def _rating(table: pd.DataFrame) -> np.ndarray:
    """`sn_mva`, or else what the P and Q limits call for. Limits of 10 GW and more stand for "none"."""
    limits = np.abs([numbers(table, column, 0.0) for column in ("max_p_mw", "max_q_mvar", "min_q_mvar")])
    limits[limits >= 9999] = 0
    derived = np.hypot(limits[0], limits[1:].max(axis=0))
    given = numbers(table, "sn_mva", 0.0)
    return np.where(given > 0, given, np.where(derived > 0, derived, np.nan))


def _parts(net: Any) -> Iterator[dict[str, np.ndarray]]:
    def part(name: str, table: pd.DataFrame, role: Any, at: str = "bus", **given: Any) -> dict[str, np.ndarray]:
        zero = np.zeros(len(table), dtype=complex)
        columns = ("power", "current_share", "impedance_share", "voltage", "impedance")
        r_to_x, rated = numbers(table, "rx_max", _SOURCE_R_TO_X), numbers(table, "sn_mva", 0.0) > 0
        zero_sequence = numbers(table, "x0x_max", 1.0) * (numbers(table, "r0x0_max", r_to_x) + 1j)
        return {
            "ids": np.array(ids(name, table), dtype=object),
            "bus": bus_positions(net, table[at]),
            "role": np.full(len(table), role, dtype=np.int64),
            "q_range": given.get("q_range", np.tile([-np.inf, np.inf], (len(table), 1))),
            "output_range": given.get("output_range", np.zeros((len(table), 2))),
            "short_circuit_mva": given.get("fault", np.full(len(table), np.nan)),
            "rating_mva": _rating(table) if name == "gen" else np.where(rated, numbers(table, "sn_mva"), np.nan),
            "is_rated": rated,
            "fault_angle": (r_to_x + 1j) / np.hypot(r_to_x, 1),
            "zero_ratio": np.where(zero_sequence != 0, zero_sequence / (r_to_x + 1j), 1),
            **{column: zero + given.get(column, 0) for column in columns},
        }

    grid = _running(net, "ext_grid")
    set_point = numbers(grid, "vm_pu") * np.exp(1j * np.radians(numbers(grid, "va_degree")))
    vn_kv = numbers(net.bus, "vn_kv")
    typical = _GRID_FAULT_KA / base_current_ka(vn_kv[bus_positions(net, grid.bus)])
    fault = np.where(numbers(grid, "s_sc_max_mva") > 0, numbers(grid, "s_sc_max_mva"), typical)
    yield part("ext_grid", grid, Role.SLACK, voltage=set_point, fault=fault)

    gen = _running(net, "gen")
    role = np.where(flags(gen, "slack"), Role.SLACK, Role.GENERATOR)
    fault = _rating(gen) / np.where(numbers(gen, "xdss_pu") > 0, numbers(gen, "xdss_pu"), SUBTRANSIENT_PU)
    power, limits = -_power(gen, q=""), _generated_range(gen)
    output = np.column_stack([numbers(gen, "min_p_mw", 0.0), numbers(gen, "max_p_mw", -power.real)])
    held = numbers(gen, "vm_pu")
    yield part("gen", gen, role, power=power, voltage=held, q_range=limits, output_range=output, fault=fault)

    load = _running(net, "load")
    current, impedance = (
        (numbers(load, f"const_{kind}_p_percent") + 1j * numbers(load, f"const_{kind}_q_percent")) / 100
        for kind in "iz"
    )
    yield part("load", load, Role.LOAD, power=_power(load), current_share=current, impedance_share=impedance)

    motor = _running(net, "motor")
    drawn = _power(motor, "pn_mech_mw", "") * numbers(motor, "loading_percent") / numbers(motor, "efficiency_percent")
    yield part("motor", motor, Role.LOAD, power=drawn * (1 + 1j * np.tan(np.arccos(numbers(motor, "cos_phi")))))

    sgen = _running(net, "sgen")
    yield part("sgen", sgen, Role.FIXED, power=-_power(sgen), q_range=_generated_range(sgen))

    storage = _running(net, "storage")
    yield part("storage", storage, Role.FIXED, power=_power(storage))

    for name, kind, sign in (("asymmetric_load", Role.LOAD, 1), ("asymmetric_sgen", Role.FIXED, -1)):
        table = _running(net, name)
        yield part(name, table, kind, power=sign * sum(_power(table, f"p_{x}_mw", f"q_{x}_mvar") for x in "abc"))

    for name in ("ward", "xward"):
        table = _running(net, name)
        yield part(name, table, Role.FIXED, power=_power(table, "ps_mw", "qs_mvar"))
    xward = _running(net, "xward")
    base_ohm = vn_kv[bus_positions(net, xward.bus)] ** 2
    behind = (numbers(xward, "r_ohm") + 1j * numbers(xward, "x_ohm")) / base_ohm
    yield part("xward", xward, Role.REGULATOR, voltage=numbers(xward, "vm_pu"), impedance=behind)

    link = _running(net, "dcline")
    sent = np.abs(numbers(link, "p_mw"))
    received = sent * (1 - numbers(link, "loss_percent") / 100) - numbers(link, "loss_mw")
    forward = numbers(link, "p_mw") > 0
    for side, sends in (("from", forward), ("to", ~forward)):
        yield part(
            "dcline",
            link,
            Role.REGULATOR,
            at=f"{side}_bus",
            power=np.where(sends, sent, -received),
            voltage=numbers(link, f"vm_{side}_pu"),
            q_range=_generated_range(link, f"_{side}"),
        )
