"""pandapower's JSON and Excel files, read as plain data.

pandapower's own readers import the modules that a file names and call their classes. Here a class
name only ever selects one of the few decoders below, and any other object becomes None.
"""

import copy
import json
import math
from pathlib import Path
from typing import Any

import pandapower
import pandas as pd
from pandapower.control.util.characteristic import Characteristic, SplineCharacteristic
from pandapower.convert_format import convert_format
from pandapower.io_utils import from_dict_of_dfs

from gridmodel.errors import InputError
from gridmodel.files.text import read_text
from gridmodel.importers.nets import empty_network, is_as_new
from gridmodel.importers.schema import TABLES

# The columns that pandapower would decode into objects.
_OBJECT_COLUMNS = ("object", "recycle", "q_max_characteristic", "q_min_characteristic", "geo")


def to_json(net: Any) -> str:
    """pandapower's format, but with every digit of each number, and without empty tables or SimBench's profiles."""
    kept = copy.copy(net)
    for name in [name for name, value in net.items() if name == "profiles" or is_as_new(name, value)]:
        del kept[name]
    document = json.loads(pandapower.to_json(kept))
    for name in TABLES:
        if not net[name].empty:
            table = json.loads(document["_object"][name]["_object"])
            for column, title in enumerate(table["columns"]):
                for row, value in zip(table["data"], net[name][title].tolist(), strict=True):
                    if isinstance(value, float) and math.isfinite(value):
                        row[column] = value
            document["_object"][name]["_object"] = json.dumps(table, separators=(",", ":"))
    return json.dumps(document)


def read_json(path: Path) -> Any:
    return from_json(read_text(path), path)


def from_json(text: str, path: Path) -> Any:
    try:
        content = _parse(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    if not isinstance(content, dict) or not isinstance(content.get("bus"), pd.DataFrame):
        raise InputError(f"{path} holds no pandapower network; save one with pandapower.to_json")
    return _upgrade(empty_network(**content))


def read_excel(path: Path) -> Any:
    sheets = pd.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl")
    if "bus" not in sheets:
        raise InputError(f"{path} has no sheet 'bus'; save a network with pandapower.to_excel")
    objects = {
        (name, column): sheet.pop(column)
        for name, sheet in sheets.items()
        for column in _OBJECT_COLUMNS
        if column in sheet
    }
    net = from_dict_of_dfs(sheets)
    for (name, column), cells in objects.items():
        texts = [cell if isinstance(cell, str) else None for cell in cells]
        net[name][column] = [_parse(text) if text and column == "object" else text for text in texts]
    return _upgrade(net)


def _upgrade(net: Any) -> Any:
    """Bring an older release's tables up to date. Its converter would trip over the undecoded controllers."""
    controllers = net.controller
    net.controller = controllers.iloc[:0]
    convert_format(net, drop_invalid_geodata=True)
    net.controller = controllers
    return net


def _parse(text: str) -> Any:
    return json.loads(text, object_hook=_decode)


def _decode(tagged: dict[str, Any]) -> Any:
    if "_class" not in tagged or "_module" not in tagged:
        return tagged
    kind, content = tagged["_class"], tagged.get("_object", tagged.get("_state"))
    if kind == "pandapowerNet":
        return _parse(content) if isinstance(content, str) else content
    if kind == "DataFrame":
        return _frame(_parse(str(content)), tagged)
    if kind in ("Characteristic", "SplineCharacteristic"):
        return _curve(kind, _parse(content) if isinstance(content, str) else content)
    if tagged["_module"] in ("numpy", "builtins"):
        return content == "true" if kind in ("bool", "bool_") and isinstance(content, str) else content
    return None


def _frame(content: dict[str, Any], tagged: dict[str, Any]) -> pd.DataFrame:
    if tagged.get("orient") == "split":
        frame = pd.DataFrame(content["data"], content["index"], content["columns"], dtype=object)
    else:
        frame = pd.DataFrame(content, dtype=object)
    if frame.empty or all(str(label).isdecimal() for label in frame.index):
        frame.index = frame.index.astype("int64")
    types = tagged.get("dtype") or {}
    return pd.DataFrame({title: _typed(column, types.get(title)) for title, column in frame.items()}, frame.index)


def _typed(column: pd.Series, kind: str | None) -> pd.Series:
    try:
        return column.astype(kind) if kind else column.infer_objects()
    except (TypeError, ValueError):
        return column.infer_objects()


def _curve(kind: str, fields: Any) -> Any:
    """A tap-dependent impedance of pandapower 2."""
    scratch = empty_network()
    if kind == "Characteristic":
        return Characteristic(scratch, fields["x_vals"], fields["y_vals"])
    options = fields.get("kwargs") or {key: fields[key] for key in ("kind", "fill_value") if key in fields}
    interpolator = fields.get("interpolator_kind", "interp1d")
    return SplineCharacteristic(scratch, fields["x_vals"], fields["y_vals"], interpolator, **options)
