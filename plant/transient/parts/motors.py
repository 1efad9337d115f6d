"""Single-cage induction motors, as a voltage behind transient reactance. Load torque goes with speed squared."""

import numpy as np

from gridmodel.numerics.compiled import kernel
from plant.equipment import MotorData
from plant.transient.parts.terminals import drive, read, records, steady
from plant.transient.state import Elements

# `gap` is the open-circuit reactance less the transient one, and `rate` the rotor's R/X.
# `load` is the torque at full speed.
MOTOR = records("gap rate inertia slip load", "rotor stator")
_SLIP_ROUNDS = 60


def describe(data: MotorData) -> tuple[complex, float, float, float]:
    """The fields `stator`, which is its transient impedance, `gap`, `rate` and `inertia`."""
    transient = data.xm * data.xr / (data.xm + data.xr)
    return complex(data.rs, data.xs + transient), data.xm - transient, data.rr / (data.xm + data.xr), data.inertia


def impedance(motors: np.ndarray, slip: np.ndarray) -> np.ndarray:
    return motors["stator"] + 1j * motors["gap"] / (1 + 1j * slip / motors["rate"])


def slip_for(motors: np.ndarray, voltage: np.ndarray, power: np.ndarray) -> np.ndarray:
    """At which each draws this active power, or as much as it can before it breaks down."""
    low, high = np.zeros(len(motors)), motors["rate"] * np.abs(1 + 1j * motors["gap"] / motors["stator"])
    for _ in range(_SLIP_ROUNDS):
        middle = (low + high) / 2
        is_short = (np.abs(voltage) ** 2 / impedance(motors, middle)).real < power
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return low


def load_for(motors: np.ndarray, voltage: np.ndarray, slip: np.ndarray) -> np.ndarray:
    whole = impedance(motors, slip)
    return np.abs(voltage / whole) ** 2 * (whole - motors["stator"]).real / (1 - slip) ** 2


def start(motors: np.ndarray, emfs: np.ndarray) -> None:
    motors["rotor"] = steady(motors, emfs, "volts")


@kernel
def update(motors: np.ndarray, elements: Elements, emf: np.ndarray, back: complex, h: float, omega: float) -> None:
    for m in motors:
        current = read(m, elements.current, back) * (1 / m.amps)
        pulled = m.rate * (1j * m.gap * current - m.rotor)
        torque = (m.rotor * current.conjugate()).real
        turn = (
            0.5j * omega * h * m.slip
        )  # by the trapezoidal rule, since at standstill the flux turns a cycle each cycle
        m.rotor = (m.rotor * (1 - turn) + omega * h * pulled) / (1 + turn)
        m.slip += h * (m.load * (1 - m.slip) * abs(1 - m.slip) - torque) / (2 * m.inertia)
        drive(m, emf, (1 - m.slip) * m.rotor - 1j * pulled)
