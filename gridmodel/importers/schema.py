"""The pandapower tables that we read, and their columns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class TableSpec(NamedTuple):
    buses: tuple[str, ...]
    finite: str = ""  # columns that must hold numbers
    positive: str = ""  # and those that must be above 0


_PHASE_POWERS = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"
_SHARES = "const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent"

BRANCH_TABLES = {
    "line": TableSpec(
        ("from_bus", "to_bus"), "r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km", "length_km parallel"
    ),
    "trafo": TableSpec(
        ("hv_bus", "lv_bus"),
        "vk_percent vkr_percent pfe_kw i0_percent shift_degree",
        "sn_mva vn_hv_kv vn_lv_kv parallel",
    ),
    "trafo3w": TableSpec(
        ("hv_bus", "mv_bus", "lv_bus"),
        "vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent "
        "pfe_kw i0_percent shift_mv_degree shift_lv_degree",
        "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv",
    ),
    "impedance": TableSpec(("from_bus", "to_bus"), "rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu", "sn_mva"),
}
BUS_ELEMENT_TABLES = {
    "ext_grid": TableSpec(("bus",), "va_degree", "vm_pu"),
    "gen": TableSpec(("bus",), "p_mw scaling", "vm_pu"),
    "sgen": TableSpec(("bus",), "p_mw q_mvar scaling"),
    "load": TableSpec(("bus",), f"p_mw q_mvar scaling {_SHARES}"),
    "motor": TableSpec(("bus",), "pn_mech_mw loading_percent scaling", "efficiency_percent cos_phi"),
    "storage": TableSpec(("bus",), "p_mw q_mvar scaling"),
    "asymmetric_load": TableSpec(("bus",), _PHASE_POWERS),
    "asymmetric_sgen": TableSpec(("bus",), _PHASE_POWERS),
    "ward": TableSpec(("bus",), "ps_mw qs_mvar pz_mw qz_mvar"),
    "xward": TableSpec(("bus",), "ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm", "vm_pu"),
    "shunt": TableSpec(("bus",), "p_mw q_mvar step"),
    "dcline": TableSpec(("from_bus", "to_bus"), "p_mw loss_percent loss_mw", "vm_from_pu vm_to_pu"),
}
TABLES = {"bus": TableSpec((), "", "vn_kv"), **BRANCH_TABLES, **BUS_ELEMENT_TABLES, "switch": TableSpec(("bus",))}
MODEL_OPTIONS = {"trafo_model": "t", "switch_rx_ratio": 2}  # of `net.user_pf_options`, with their defaults
SWITCHED_TABLE = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


def numbers(table: pd.DataFrame, column: str, default: float | np.ndarray = np.nan) -> np.ndarray:
    """A column as floats, with `default` for what is absent or no number."""
    if not len(table) or column not in table:
        return np.full(len(table), default)
    values = table[column].to_numpy()
    if values.dtype.kind not in "biuf":
        values = pd.to_numeric(table[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    values = values.astype(float)
    return np.where(np.isnan(values), default, values)


def flags(table: pd.DataFrame, column: str) -> np.ndarray:
    return numbers(table, column, 0.0) != 0


def ids(name: str, table: pd.DataFrame, chosen: np.ndarray | None = None) -> list[str]:
    return [f"{name}:{label}" for label in (table.index if chosen is None else table.index[chosen])]


def bus_positions(net: Any, labels: Any) -> np.ndarray:
    return net.bus.index.get_indexer(np.asarray(labels, dtype=np.int64)).astype(np.int64)
