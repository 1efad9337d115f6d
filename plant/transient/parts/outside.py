"""The loads and machines outside a region, as phasors. They take one long step for many of the region's.

Each such step solves the outside's nodes for the mean voltages of the ports, and aims the sources behind the ports at
what the outside draws beyond the passive equivalent.
"""

from typing import NamedTuple

import numpy as np

from gridmodel.numerics.compiled import kernel
from gridmodel.numerics.sparse import Rows
from gridmodel.wiring import POSITIVE
from plant.transient.parts import followers, machines
from plant.transient.parts.terminals import TERMINAL, UNIT, drive
from plant.transient.state import Clock, Elements

# A port's phase a among the samples, and the sum of its voltage; and one of the EMFs, which has no one port.
PORT = np.dtype([*TERMINAL, ("node", "i8"), *((name, "c16") for name in ("total", "emf", "slope"))], align=True)
_B, _C = POSITIVE[1:].conj()


class Equations(NamedTuple):
    """The unknowns are the outside's nodes. Their matrix is L·U, with rows and columns in orders of their own."""

    lower: Rows  # without its diagonal
    upper: Rows  # likewise
    inverse_pivot: np.ndarray
    feeding: Rows  # rows × ports
    drawing: Rows  # ports × columns
    surplus: np.ndarray  # ports × ports: the outside's own admittance, less the passive equivalent's
    to_emf: np.ndarray  # from the currents that the ports are to draw
    place: np.ndarray  # per device: its row and its column


class Outside(NamedTuple):
    stride: int
    equations: Equations
    admittance: np.ndarray  # per device
    elements: Elements  # α and β of a device hold the real and the imaginary part of its phasor
    emf: np.ndarray  # per element
    target: np.ndarray
    gliding: np.ndarray  # the devices that have no controls
    machines: np.ndarray
    followers: np.ndarray


@kernel
def solve(outside: Outside, port_voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The voltages by column, and the EMFs behind the ports."""
    lower, upper, inverse_pivot, feeding, drawing, surplus, to_emf, place = outside.equations
    voltage = np.zeros(len(inverse_pivot), dtype=np.complex128)
    for k in range(len(outside.admittance)):
        voltage[place[k, 0]] += outside.admittance[k] * outside.emf[k] * (1 / UNIT)
    for row in range(len(voltage)):
        total = voltage[row]
        for p in range(feeding.start[row], feeding.start[row + 1]):
            total -= feeding.value[p] * port_voltage[feeding.column[p]]
        for p in range(lower.start[row], lower.start[row + 1]):
            total -= lower.value[p] * voltage[lower.column[p]]
        voltage[row] = total
    for row in range(len(voltage) - 1, -1, -1):
        total = voltage[row]
        for p in range(upper.start[row], upper.start[row + 1]):
            total -= upper.value[p] * voltage[upper.column[p]]
        voltage[row] = total * inverse_pivot[row]
    drawn = np.dot(surplus, port_voltage)
    for port in range(len(drawn)):
        for p in range(drawing.start[port], drawing.start[port + 1]):
            drawn[port] += drawing.value[p] * voltage[drawing.column[p]]
    return voltage, np.dot(to_emf, drawn)


@kernel
def follow(ports: np.ndarray, sample: np.ndarray, emf: np.ndarray, back: complex) -> None:
    """At every step of the region."""
    for port in ports:
        port.total += (sample[port.node] + _B * sample[port.node + 1] + _C * sample[port.node + 2]) * back
        port.emf += port.slope
        drive(port, emf, port.emf)


@kernel
def update(outside: Outside, ports: np.ndarray, clock: Clock) -> None:
    """After `stride` of them."""
    stride, emf, count = outside.stride, outside.emf, len(outside.admittance)
    mean, across, current = np.empty(len(ports), dtype=np.complex128), outside.elements.across, outside.elements.current
    for k in range(len(ports)):
        mean[k], ports[k].total = ports[k].total * (2 / (3 * stride)), 0
    voltage, aims = solve(outside, mean)
    for k in range(len(ports)):
        ports[k].slope = (aims[k] - ports[k].emf) * (1 / stride)
    for k in range(count):
        terminal = UNIT * voltage[outside.equations.place[k, 1]]
        drawn = (terminal - emf[k]) * outside.admittance[k]
        across[k], across[count + k], current[k], current[count + k] = (
            terminal.real,
            terminal.imag,
            drawn.real,
            drawn.imag,
        )
    for k in outside.gliding:
        emf[k] += stride * (clock.glide if outside.target[k] != 0 else clock.fade) * (outside.target[k] - emf[k])
    machines.update(outside.machines, outside.elements, emf, 1 + 0j, stride * clock.step_length, clock.omega)
    followers.update(outside.followers, outside.elements, emf, 1 + 0j, stride * clock.step_length)
