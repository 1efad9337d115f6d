"""How a three-phase device meets its two elements, α and β: in phasors that turn at system frequency."""

from typing import Any

import numpy as np

from gridmodel.numerics.compiled import kernel

UNIT = 1.5**0.5  # α + jβ of a positive-sequence set whose peaks are 1
# Its elements; and what 1 pu of voltage and of current comes to in α + jβ.
TERMINAL = [("alpha", "u4"), ("beta", "u4"), ("volts", "f8"), ("amps", "f8")]


def records(reals: str, complexes: str = "") -> np.dtype:
    fields = [(name, kind) for names, kind in ((reals, "f8"), (complexes, "c16")) for name in names.split()]
    return np.dtype(TERMINAL + fields, align=True)


def attached(kind: np.dtype, modes: np.ndarray, volts: float, amps: np.ndarray | float) -> np.ndarray:
    """A record for each pair of elements. `volts` and `amps` are the peaks of 1 pu in a phase."""
    devices = np.zeros(len(modes), kind)
    devices["alpha"], devices["beta"], devices["volts"], devices["amps"] = *modes.T, UNIT * volts, UNIT * amps
    return devices


def steady(devices: np.ndarray, phasors: np.ndarray, base: str) -> np.ndarray:
    """The positive sequence, per unit, from the phasors of all elements."""
    return (phasors[devices["alpha"]] + 1j * phasors[devices["beta"]]) / (2 * devices[base])


@kernel
def read(device: Any, values: np.ndarray, back: complex) -> complex:
    """`back` is exp(−jωt)."""
    return complex(values[device.alpha], values[device.beta]) * back


@kernel
def drive(device: Any, emf: np.ndarray, phasor: complex) -> None:
    value = phasor * device.volts
    emf[device.alpha], emf[device.beta] = value, complex(value.imag, -value.real)
