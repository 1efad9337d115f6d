"""pandapower's measurement table as meter definitions."""

from collections import Counter
from typing import Any

import pandas as pd

from gridmodel.errors import InputError
from gridmodel.importers.schema import BRANCH_TABLES, numbers
from gridmodel.meters import MeterSpec


def measurement_table(net: Any) -> list[MeterSpec]:
    table = net.measurement
    if table.empty:
        raise InputError("the network's measurement table is empty, so give the meters or the readings in a file")
    copies: Counter[str] = Counter()
    specs = []
    for row, sigma in zip(table.itertuples(), numbers(table, "std_dev"), strict=True):
        parts = [row.measurement_type, row.element_type, row.element, _side(net, row)]
        meter = ":".join(str(part) for part in parts if part != "")
        copies[meter] += 1
        specs.append(MeterSpec(f"{meter}#{copies[meter]}", sigma, f"measurement:{row.Index}"))
    return specs


def _side(net: Any, row: Any) -> str:
    """The table gives a side by its name or by the bus there."""
    if row.element_type not in BRANCH_TABLES or pd.isna(row.side):
        return ""
    table = net[row.element_type]
    if not isinstance(row.side, str) and row.element in table.index:
        for column in BRANCH_TABLES[row.element_type].buses:
            if table.at[row.element, column] == row.side:
                return column.removesuffix("_bus")
    return str(row.side)
