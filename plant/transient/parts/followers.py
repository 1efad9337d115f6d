"""Loads and converters that hold their power. Each has an impedance, behind which an EMF follows its filtered voltage.

A load is its impedance at first, and recovers its ZIP power as its voltage level settles; at low voltage it stays the
impedance. A converter delivers the current for its power, in step with that voltage and up to a limit.
"""

import numpy as np

from gridmodel.numerics.compiled import kernel
from gridmodel.quantities import magnitude
from plant.transient.parts.terminals import drive, read, records, steady
from plant.transient.state import Elements

# A load has no `limit`, which is 0. Below its `knee` it goes over to its impedance.
FOLLOWER = records("is_live limit knee level", "impedance power current_share impedance_share voltage")
KNEE_PU, _KNEE_WIDTH = 0.8, 0.3
_FILTER_TIME, _RECOVERY_TIME = 0.01, 0.1
_BLIND_PU = 0.1  # A converter's current fades below this voltage, which it can no longer follow.


def start(followers: np.ndarray, across: np.ndarray) -> None:
    followers["voltage"] = steady(followers, across, "volts")
    followers["level"] = np.abs(followers["voltage"])


@kernel
def update(followers: np.ndarray, elements: Elements, emf: np.ndarray, back: complex, h: float) -> None:
    for f in followers:
        f.voltage += h / _FILTER_TIME * (read(f, elements.across, back) * (1 / f.volts) - f.voltage)
        size = magnitude(f.voltage)
        f.level = size if f.limit else f.level + h / _RECOVERY_TIME * (size - f.level)
        level = max(f.level, _BLIND_PU)
        shares = 1 + 1j + f.current_share * (level - 1) + f.impedance_share * (level * level - 1)
        admittance = complex(f.power.real * shares.real, -f.power.imag * shares.imag) * (1 / (level * level))
        if f.limit:
            admittance, hold = admittance * min(f.limit / (level * magnitude(admittance) + 1e-300), 1.0), f.is_live
        else:
            hold = f.is_live * min(max(1 + (level - f.knee) / _KNEE_WIDTH, 0.0), 1.0)
        drive(f, emf, hold * (1 - admittance * f.impedance) * f.voltage)
