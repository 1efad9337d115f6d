"""Topological observability, after Krumpholz, Clements and Davis: a tree that spans the nodes, one meter to an edge.

A flow meter may be assigned to its own branch, and an injection meter to any branch at its bus. A
voltmeter or an angle reference is an edge to one more vertex, the ground.
"""

from collections import defaultdict

import numpy as np

from estimator.observability.forest import Edge, grow_forest
from estimator.rows import RowTable
from gridmodel.network import Network
from gridmodel.numerics.graphs import components
from gridmodel.quantities import Quantity
from gridmodel.topology import Topology


class MeterGraph:
    """For the angles if `active`, and else for the magnitudes. `used` holds the rows that bear on those."""

    def __init__(
        self, network: Network, topology: Topology, rows: RowTable, used: np.ndarray, fixed: np.ndarray, active: bool
    ) -> None:
        self._network, self._topology, self._active = network, topology, active
        self._ground = topology.node_count
        ends = topology.node[network.branches.bus]
        joins = topology.connected.all(axis=1) & (ends[:, 0] != ends[:, 1])
        self._edges = {
            branch: (int(ends[branch, 0]), int(ends[branch, 1])) for branch in np.flatnonzero(joins).tolist()
        }
        is_voltage = np.isin(rows.quantity, (Quantity.V, Quantity.VA))
        grounded = np.append(topology.node[rows.bus[used & is_voltage]], fixed // 2 if active else []).astype(int)
        metered = np.isin(np.arange(len(network.point_bus)), rows.point[used & ~is_voltage])
        self._single = [[(node, self._ground)] for node in grounded.tolist() if node >= 0]
        self._single += [[edge] for branch, edge in self._edges.items() if metered[network.end_point[branch]].any()]
        self._injections = self._known_sums(metered)

    def groups(self) -> np.ndarray:
        """As `Structure.groups`. An injection with a branch that leaves its tree is of no use, and is dropped."""
        injections = self._injections
        while True:
            trees = grow_forest(self._ground + 1, self._single + injections)
            kept = [edges for edges in injections if all(trees.connected(*edge) for edge in edges)]
            if len(kept) == len(injections):
                labels = np.array([trees[vertex] + 1 for vertex in range(self._ground + 1)])
                return (labels * (labels != labels[-1]))[:-1]
            injections = kept

    def completion(self) -> list[str]:
        """The fewest meters that make the largest forest a spanning tree."""
        network, topology = self._network, self._topology
        trees = grow_forest(self._ground + 1, self._single + self._injections)
        added = [
            f"{'p' if self._active else 'q'}:{network.branches.terminal(branch)}{network.phase_mark(branch)}"
            for branch, edge in self._edges.items()
            if trees.merge(*edge)
        ]
        slack_buses = network.injections.bus[topology.slack]
        return added + [
            f"v:{network.buses.ids[bus]}" for bus in slack_buses if trees.merge(topology.node[bus], self._ground)
        ]

    def _known_sums(self, metered: np.ndarray) -> list[list[Edge]]:
        """Busbars that unmetered couplers join give one injection, and only if each of them is metered."""
        network, switches, links = self._network, self._network.switches, self._topology.links
        blind = links[~metered[network.switch_point[links]]]
        group = components(len(network.buses), np.column_stack([switches.bus[blind], switches.other_bus[blind]]))
        unknown = set(group[~metered[: len(group)]].tolist())
        edges = defaultdict(list)
        for branch, edge in self._edges.items():
            for at in set(group[network.branches.bus[branch]].tolist()) - unknown:
                edges[at].append(edge)
        return list(edges.values())
