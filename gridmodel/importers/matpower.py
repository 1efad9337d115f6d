"""MATPOWER cases. A `.m` file is a program, so only its literal tables are read, and nothing else is allowed."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_I
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS
from scipy.io import loadmat

from gridmodel.errors import InputError
from gridmodel.files.text import read_text

_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
_UNSUPPORTED = ("dcline", "busdc", "convdc", "branchdc")
_ASSUMED_KV = 100.0
_ASSIGNMENT = re.compile(r"\w+\.(\w+)(?:\.[\w.]+)?\s*=\s*(.*)", re.DOTALL)
_TOKEN = re.compile(r"""'(?:[^'\n]|'')*'|"[^"\n]*"|[%#].*|\.\.\..*\n|[^'"%#.;\n\[\]{}]+|.|\n""")
_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", re.DOTALL | re.MULTILINE)
_ADVICE = "run the case in MATLAB or Octave and save it as .mat: savecase('case.mat', loadcase(...))"


def read_m(path: Path) -> Any:
    case: dict[str, Any] = {}
    for line, statement in _statements(read_text(path)):
        if re.match(r"function\b|(end|endfunction|return)$", statement):
            continue
        match = _ASSIGNMENT.fullmatch(statement)
        value = _literal(match[2]) if match else None
        if not match or value is None or (match[1] in case and match[1] in _COLUMNS):
            shown = " ".join(statement.split())[:60]
            raise InputError(f"{path}, line {line}: '{shown}' is a statement, not a table of numbers; {_ADVICE}")
        if isinstance(value, list) and len({len(row) for row in value}) > 1 and match[1] in _COLUMNS:
            raise InputError(f"{path}, line {line}: the rows of {match[1]} differ in length")
        case[match[1]] = value
    return _network(case, path)


def read_mat(path: Path) -> Any:
    try:
        content = loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise InputError(f"{path} is in MATLAB's 7.3 format; save it with the option -v7") from None
    return _network(next((v for v in content.values() if isinstance(v, dict) and "bus" in v), content), path)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and the line on which it starts."""
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), text) + "\n"
    line, first, depth = 1, 1, 0
    parts: list[str] = []
    for token in _TOKEN.findall(text):
        depth += (token in "[{") - (token in "]}")
        if token in ";\n" and depth <= 0:
            if parts:
                yield first, "".join(parts).strip()
            parts = []
        elif token[0] not in "%#" and (parts or token.strip()):
            first = first if parts else line
            parts.append(" " if token.startswith("...") else token)
        line += token.count("\n")
    if parts:
        yield first, "".join(parts).strip()


def _literal(text: str) -> list[Any] | str | None:
    """The rows of a matrix of numbers, or a text or cell array as it stands. None for an expression."""
    if text[:1] + text[-1:] in ("''", '""', "{}"):
        return text
    body = text[1:-1] if text[:1] + text[-1:] == "[]" else text
    try:
        rows = [[float(cell) for cell in row.replace(",", " ").split()] for row in re.split(r"[;\n]", body)]
    except ValueError:
        return None
    return [row for row in rows if row]


def _network(case: dict[str, Any], path: Path) -> Any:
    if missing := [name for name in ("baseMVA", *_COLUMNS) if not np.size(case.get(name, []))]:
        raise InputError(f"{path} is no MATPOWER case: it lacks {', '.join(missing)}")
    if present := [name for name in _UNSUPPORTED if np.size(case.get(name, []))]:
        raise InputError(f"{path}: the table {present[0]} is not supported")
    bus, gen, branch = (np.array(case[name], dtype=float, ndmin=2) for name in _COLUMNS)
    for name, table, ends in (("bus", bus, []), ("gen", gen, [GEN_BUS]), ("branch", branch, [F_BUS, T_BUS])):
        if table.shape[1] < _COLUMNS[name]:
            raise InputError(f"{path}: {name} has {table.shape[1]} columns and needs {_COLUMNS[name]}")
        for row, end in np.argwhere(~np.isin(table[:, ends], bus[:, BUS_I]))[:1]:
            raise InputError(
                f"{path}: row {row + 1} of {name} names bus {table[row, ends[end]]:g}, which does not exist"
            )
    base_mva = float(np.ravel(case["baseMVA"])[0])
    bus[bus[:, BASE_KV] <= 0, BASE_KV] = _ASSUMED_KV
    _normalise_transformers(bus, branch, base_mva)
    # pandapower lets the first generator at a bus hold the voltage, even if it is out of service.
    running = gen[:, GEN_STATUS] > 0
    gen = gen[np.argsort(~running & np.isin(gen[:, GEN_BUS], gen[running, GEN_BUS]), kind="stable")]
    bus[:, BUS_I] -= 1
    gen[:, GEN_BUS] -= 1
    branch[:, [F_BUS, T_BUS]] -= 1
    net: pandapower.pandapowerNet = from_ppc({"baseMVA": base_mva, "bus": bus, "gen": gen, "branch": branch})
    is_impedance = net._from_ppc_lookups["branch"].element_type.to_numpy() == "impedance"
    net.impedance["in_service"] = branch[is_impedance, BR_STATUS] > 0
    names = case.get("bus_name", [])
    names = re.findall(r"'((?:[^']|'')*)'", names) if isinstance(names, str) else list(names)
    if len(names) == len(bus):
        net.bus["name"] = [str(name).replace("''", "'").strip() for name in names]
    return net


def _normalise_transformers(bus: np.ndarray, branch: np.ndarray, base_mva: float) -> None:
    """Rewrite transformers as exact equivalents that pandapower's converter reads rightly.

    It puts every tap on the hv side and makes all charging inductive. So the charging moves to the
    buses, and a transformer whose from bus has the lower voltage is turned round.
    """
    order = np.argsort(bus[:, BUS_I])
    ends = order[np.searchsorted(bus[order, BUS_I], branch[:, [F_BUS, T_BUS]])]
    branch[branch[:, TAP] == 0, TAP] = 1
    tap = branch[:, TAP].copy()
    is_transformer = (tap != 1) | (branch[:, SHIFT] != 0)
    charging = is_transformer * (branch[:, BR_STATUS] > 0) * branch[:, BR_B] * base_mva / 2
    np.add.at(bus[:, BS], ends, np.column_stack([charging / tap**2, charging]))
    branch[is_transformer, BR_B] = 0
    turn = np.flatnonzero(is_transformer & (bus[ends[:, 0], BASE_KV] < bus[ends[:, 1], BASE_KV]))[:, None]
    branch[turn, [F_BUS, T_BUS]] = branch[turn, [T_BUS, F_BUS]]
    branch[turn, [BR_R, BR_X]] *= tap[turn] ** 2
    branch[turn, TAP] = 1 / tap[turn]
    branch[turn, SHIFT] *= -1
