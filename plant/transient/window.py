"""One stretch of transient simulation: it starts from a power flow, takes events, and is measured."""

import math
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from gridmodel.catalogue import listing
from gridmodel.topology import Topology
from plant.state import GridState, ShortCircuit
from plant.transient.equipment import LEAKAGE_RESISTANCE, Equipment, OperatingPoint, closed_contacts
from plant.transient.phasors import fit_weights, positive_sequence, samples_per_cycle
from plant.transient.simulation import Simulation, warped

# Stands in for governors, exciters and the recovery of loads.
_GLIDE_TIME = 0.03
_LEAD_CYCLES = 2
_CHOPPED_LEAKAGES = 5.0
_START_TOLERANCE_PU = 1e-6


class UnsteadyStartError(RuntimeError):
    """The circuit's periodic state is not the power flow that it was built from."""


class Sampler(Protocol):
    def __call__(self, steps: np.ndarray) -> None:
        """Read these steps before the simulation overwrites them."""


class Window:
    """It begins two cycles before `event_time`, and its steps fall on that time."""

    def __init__(
        self, start: OperatingPoint, faults: Iterable[ShortCircuit], event_time: float, step_length: float
    ) -> None:
        self.network = network = start.network
        self.closed = start.topology.closed.copy()
        self._commanded = self.closed.copy()
        self._cycle_steps = samples_per_cycle(network.frequency_hz, step_length)
        self.equipment = Equipment(start, warped(2 * math.pi * network.frequency_hz, step_length))
        self._faults = {id(fault): self.equipment.add_fault(fault) for fault in faults}
        self.simulation = Simulation(
            self.equipment.circuit,
            step_length,
            network.frequency_hz,
            kept=self._cycle_steps + 2,
            start_time=event_time - math.ceil(_LEAD_CYCLES / (network.frequency_hz * step_length) - 1e-9) * step_length,
            glide_time=_GLIDE_TIME,
            # Trapped charge drains through the leakage as a direct current, which has no zero.
            chopped=_CHOPPED_LEAKAGES * len(network.buses) / LEAKAGE_RESISTANCE,
        )
        self.simulation.start_steady()
        if not self._faults:
            self._prove_steady(start)

    def command(self, closed: np.ndarray) -> None:
        """Breakers close at once. Each pole of an opening one waits for its own current zero."""
        wanted = closed_contacts(self.network, closed)
        changed = wanted != closed_contacts(self.network, self._commanded)
        self._commanded = closed.copy()
        if np.any(changed & wanted):
            self.simulation.operate(self.equipment.poles[changed & wanted].ravel(), closed=True)
        self.simulation.open_at_zero(self.equipment.poles[changed & ~wanted].ravel())
        self.update_statuses()

    def update_statuses(self) -> None:
        """A switch is open once its last pole is."""
        contact = self.network.switch_point - len(self.network.buses)
        conducts = self.equipment.circuit.closed[self.equipment.poles[contact]].any(axis=1)
        self.closed = self._commanded | (self.closed & conducts)

    def strike(self, fault: ShortCircuit) -> None:
        self._faults[id(fault)] = self.equipment.add_fault(fault)
        self.simulation.refresh()

    def quench(self, fault: ShortCircuit) -> None:
        self.simulation.open_at_zero(self._faults.pop(id(fault)))

    def advance(self, time: float, sampler: Sampler) -> float | None:
        """Run to the last step not after `time`. If a pole opens on the way, stop there and say when."""
        simulation = self.simulation
        last = math.floor((time - simulation.start_time) / simulation.step_length + 1e-4)
        while (done := simulation.last_step) < last:
            openings = simulation.advance(min(last, done + self._cycle_steps))
            sampler(np.arange(done + 1, simulation.last_step + 1))
            if openings:
                self.update_statuses()
                return openings[0].time
        return None

    def bus_voltages(self) -> np.ndarray:
        """The positive-sequence phasors of the cycle that has just ended."""
        nodes = self.equipment.nodes[: len(self.network.buses)]
        return positive_sequence(self._fit(self.simulation.samples.voltage)[nodes])

    def measure(self, topology: Topology) -> GridState:
        """The state in the cycle that has just ended, turned so that each island's slack keeps its angle."""
        network, equipment, injections = self.network, self.equipment, self.network.injections
        elements = self._fit(self.simulation.samples.current)
        buses, ends = len(network.buses), network.end_point.size
        current = np.zeros(len(network.point_bus), dtype=complex)
        np.add.at(current, injections.bus, equipment.injections.current(elements))
        current[buses : buses + ends] = positive_sequence(
            (self.simulation.incidence.T @ elements)[equipment.nodes[buses:]]
        )
        current[buses + ends :] = positive_sequence(self.simulation.switch_currents(elements)[equipment.poles[ends:]])
        voltage = self.bus_voltages()
        shift = np.angle(injections.voltage[topology.slack]) - np.angle(voltage[injections.bus[topology.slack]])
        turn = topology.at_buses(np.exp(1j * shift)[topology.island], dead=1)
        return GridState(voltage * turn, current * turn[network.point_bus], topology.dead)

    def _fit(self, kept: np.ndarray) -> np.ndarray:
        simulation = self.simulation
        steps = simulation.last_step + np.arange(1 - self._cycle_steps, 1)
        weights = np.zeros(len(kept), dtype=complex)
        times = simulation.start_time + steps * simulation.step_length
        weights[simulation.rows(steps)] = fit_weights(times, self.network.frequency_hz)
        return weights.real @ kept + 1j * (weights.imag @ kept)

    def _prove_steady(self, start: OperatingPoint) -> None:
        error = np.abs(self.bus_voltages() - start.voltage)
        if not np.all(error <= _START_TOLERANCE_PU):
            worst = [self.network.buses.ids[bus] for bus in np.argsort(-error) if not error[bus] <= _START_TOLERANCE_PU]
            raise UnsteadyStartError(
                f"the transient circuit starts {error.max():.2g} pu away from the power flow at {listing(worst)}; "
                'set plant.mode = "steady" to run without waveforms'
            )
