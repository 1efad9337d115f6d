"""pandapower networks, made and copied in a small part of the time that pandapower takes."""

import copy
from functools import cache
from typing import Any

import pandapower
import pandas as pd


def copied(net: Any) -> Any:
    """Its tables are its own. An object in a cell, which nothing here changes, is shared."""
    other = copy.copy(net)
    for name, value in net.items():
        other[name] = value.copy() if isinstance(value, pd.DataFrame) else copy.deepcopy(value)
    return other


def empty_network(**fields: Any) -> Any:
    net = copied(_empty_network())
    net.update(fields)
    return net


def scratch_network(*tables: str) -> Any:
    """An empty network in which only these tables may be changed in place; any other must be replaced whole."""
    net = copy.copy(empty := _empty_network())
    net.update({name: copy.deepcopy(empty[name]) for name in empty if name in tables or name.startswith("_pd2ppc")})
    return net


def is_as_new(name: str, value: Any) -> bool:
    """Whether it is an empty table that a new network has too."""
    return isinstance(value, pd.DataFrame) and not len(value) and name in _empty_network()


@cache
def _empty_network() -> Any:
    return pandapower.create_empty_network()
