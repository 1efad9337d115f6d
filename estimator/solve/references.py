"""The reference angles of a three-phase slack.

Its positive sequence keeps the network's angle, but unbalanced currents turn its phases apart: with Z its impedance in
the other two sequences, V − Z·I is balanced. Each phase is an island, and is turned until that holds.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridmodel.network import Network
from gridmodel.numerics.compiled import kernel
from gridmodel.numerics.sparse import Rows, rows_of
from gridmodel.topology import Topology


class References(NamedTuple):
    inner: Rows  # islands × states: V − Z·I at each one's slack
    direction: np.ndarray  # which that is to have; 0 where angle meters decide
    island: np.ndarray  # per state


class ReferenceFrame:
    def __init__(self, network: Network, topology: Topology, currents: sparse.csr_array) -> None:
        buses = network.injections.bus[topology.slack]
        self._node, self._direction = topology.node[buses], network.injections.voltage[topology.slack]
        self._bus = buses // network.phases
        inner = sparse.eye_array(topology.state_count, dtype=complex, format="csr")[self._node]
        if network.coupling:
            impedance = 3 * network.coupling.source_impedance[buses // 3, buses % 3]
            points = 3 * (buses[:, None] // 3) + np.arange(3)
            shape = (len(buses), currents.shape[0])
            inner -= (
                sparse.csr_array((impedance.ravel(), points.ravel(), 3 * np.arange(len(buses) + 1)), shape) @ currents
            )
        self._inner, link_node = rows_of(inner), topology.node[network.switches.bus[topology.links]]
        self._island = np.append(topology.island, topology.island[link_node])

    def spreads(self) -> sparse.csr_array:
        """Islands × states: the imaginary part is how far a change turns a slack's phase from their mean turn."""
        fellows = 1.0 * (self._bus[:, None] == self._bus)
        about = (np.eye(len(fellows)) - fellows / fellows.sum(axis=1)) * np.exp(-1j * np.angle(self._direction))
        return sparse.csr_array(about) @ sparse.eye_array(len(self._island), format="csr")[self._node]

    def references(self, fixed: np.ndarray) -> References:
        """For these fixed angles."""
        is_fixed = len(fixed) == len(self._node) or np.isin(self._node, fixed // 2)
        return References(self._inner, self._direction * is_fixed, self._island)


@kernel
def realign(references: References, state: np.ndarray, least: float) -> bool:
    """Turn each island to its reference, unless none is off by `least` radians. Returns whether it did."""
    (start, column, value), direction, island = references
    turn, is_off = np.ones(len(direction), np.complex128), False
    for k in range(len(direction)):
        inner = 0j
        for p in range(start[k], start[k + 1]):
            inner += value[p] * state[column[p]]
        error = direction[k] * inner.conjugate()
        if abs(error) > 0:
            turn[k] = error / abs(error)
            is_off |= abs(turn[k] - 1) > least
    for k in range(len(state) if is_off else 0):
        state[k] *= turn[island[k]]
    return is_off
