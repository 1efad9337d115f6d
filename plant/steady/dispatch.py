"""How generators share changes of load."""

import numpy as np

from gridmodel.network import Injections, Role
from gridmodel.topology import Topology
from plant.loads import Schedule


class Dispatch:
    """Everything follows the profile. What an island draws beyond that is shared by its generators.

    Each takes a share in proportion to its present output. The slack counts with the output that
    the data leave to it, and also covers the losses and any load that has been cut off.
    """

    def __init__(self, injections: Injections, topology: Topology) -> None:
        node = topology.node[injections.bus]
        self._nominal = injections.power * (node >= 0) * (injections.role != Role.SLACK)
        self._island = topology.island[node]
        self._output = np.maximum(-self._nominal.real, 0) * (injections.role == Role.GENERATOR)
        self._slack_output = np.maximum(np.bincount(self._island, self._nominal.real), 0)

    def power(self, schedule: Schedule) -> np.ndarray:
        """The consumption of each injection at nominal voltage."""
        level, factor = schedule
        power = self._nominal * factor
        excess = np.bincount(self._island, power.real - level * self._nominal.real)
        output = self._output * np.abs(factor)
        total = np.bincount(self._island, output) + abs(level) * self._slack_output
        return power - output * (excess / np.maximum(total, 1e-12))[self._island]
