"""The waveforms that a window keeps, in kV and kA."""

import math
from typing import NamedTuple

import numpy as np

from gridmodel.network import Network
from gridmodel.units import base_current_ka
from plant.transient.window import Window

_MOST_BUSES = 8


class Channels(NamedTuple):
    buses: np.ndarray  # labels
    terminals: list[str]  # the branch ends at those buses, such as "line:3:from"


class Waveforms(NamedTuple):
    time: np.ndarray
    voltage_kv: np.ndarray  # steps × buses × phases, to ground
    current_ka: np.ndarray  # steps × terminals × phases, into the branch


def buses_near(network: Network, buses: list[int]) -> list[int]:
    """These buses, then their neighbours for as long as there is room."""
    ends = network.branches.bus
    neighbours = np.unique(ends[np.isin(ends, buses).any(axis=1)]).tolist()
    near = [bus for bus in dict.fromkeys(buses + neighbours) if bus < len(network.buses.labels)]
    return near[: max(_MOST_BUSES, len(set(buses)))]


class Recorder:
    def __init__(self, window: Window, buses: list[int]) -> None:
        network, branches = window.network, window.network.branches
        ends = [
            (branch, side)
            for bus in buses
            for branch, side in np.argwhere(branches.bus == bus)
            if branches.sides[branch][side]
        ]
        points = [network.end_point[end] for end in ends]
        self.channels = Channels(
            network.buses.labels[buses], [f"{branches.ids[b]}:{branches.sides[b][s]}" for b, s in ends]
        )
        self._simulation = window.simulation
        self._bus_nodes, self._end_nodes = window.equipment.nodes[buses], window.equipment.nodes[points]
        self._peak_kv = math.sqrt(2 / 3) * network.buses.vn_kv[buses, None]
        self._peak_ka = math.sqrt(2) * base_current_ka(network.buses.vn_kv[network.point_bus[points], None])
        self._leaving = window.simulation.incidence[:0]

    def read(self, steps: np.ndarray) -> Waveforms:
        simulation = self._simulation
        if self._leaving.shape[0] != simulation.incidence.shape[0]:  # A fault has added elements.
            self._leaving = simulation.incidence[:, self._end_nodes.ravel()]
        rows = simulation.rows(steps)
        voltage = simulation.samples.voltage[rows[:, None, None], self._bus_nodes]
        elements = np.flatnonzero(np.diff(self._leaving.indptr))
        current = simulation.samples.current[rows[:, None], elements] @ self._leaving[elements]
        return Waveforms(
            simulation.start_time + steps * simulation.step_length,
            voltage * self._peak_kv,
            current.reshape(len(steps), *self._end_nodes.shape) * self._peak_ka,
        )
