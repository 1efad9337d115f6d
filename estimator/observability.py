"""Observability in the decoupled sense: P determines angles, Q and V determine magnitudes, and nothing else counts.

The exact equations couple the two, but an angle that only Q determines has two solutions or none.
This is the numerical method of Monticelli and Wu, on a network of pure reactances near 1.
"""

from dataclasses import replace

import numpy as np

from estimator.equations import build_equations, linearise
from estimator.gain import Gain
from estimator.rows import RowTable
from gridmodel.network import Network
from gridmodel.quantities import Quantity
from gridmodel.topology import Topology

_MOVES = 1e-6
_WEIGHT = 1e8  # so large that only a pivot of rounding error marks a state as unobservable


class Structure:
    def __init__(self, network: Network, topology: Topology, rows: RowTable) -> None:
        branches, buses = network.branches, network.buses
        # Square roots of distinct numbers do not cancel, so the rank depends on the meters' places alone.
        reactance = 1 + np.sqrt(np.arange(2, len(branches) + 2) * np.pi) % 1
        plain = replace(
            network,
            buses=replace(buses, shunt=0 * buses.shunt),
            branches=replace(
                branches,
                impedance=1j * np.column_stack([reactance, reactance]),
                shunt=0 * branches.shunt,
                ratio=np.ones(len(branches), dtype=complex),
            ),
        )
        equations, jacobian = build_equations(plain, topology, rows)
        self._equations = equations._replace(link_unit=np.ones(len(topology.links)))
        self._nodes = topology.node_count
        linearise(self._equations, (np.arange(topology.state_count) < self._nodes).astype(complex), jacobian)
        self._gain = Gain(jacobian, 2 * topology.state_count)
        self._counts = rows.quantity != Quantity.I  # An ammeter gives no direction.
        self._is_voltage = np.isin(rows.quantity, (Quantity.V, Quantity.VA))

    def relevant(self, used: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The rows in use that lie wholly inside an observable island."""
        start, column, _ = self._equations.currents
        point = np.repeat(np.arange(len(start) - 1), np.diff(start))
        own = self._equations.node[point]
        while True:
            self._gain.factorise(_WEIGHT * (used & self._counts), fixed)
            null = self._gain.null_vector().view(complex)  # magnitude + j·angle
            across = np.abs(null[column] - null[own] * (column < self._nodes))
            loose = np.bincount(point, np.maximum(across, np.abs(null[own].real)) > _MOVES, len(start) - 1) > 0
            irrelevant = used & loose[self._equations.point] & ~self._is_voltage
            if not irrelevant.any():
                return used
            used = used & ~irrelevant
