"""The errors of the estimate and of the raw meters, read from a history block by block."""

from typing import NamedTuple

import h5py
import numpy as np

from twin.scoring.scorecard import Accuracy

_BLOCK_VALUES = 1 << 20
_FAULT_TAIL = 0.05  # seconds for the last current zero, and for the cycle that a scan measures
_QUANTITIES = {
    "v": ("voltage", "pu"),
    "va": ("angle", "degree"),
    "p": ("active power", "MW"),
    "q": ("reactive power", "Mvar"),
    "i": ("current", "kA"),
    "ia": ("current angle", "degree"),
}


class Errors(NamedTuple):
    state: np.ndarray  # per scan, the largest |V̂ − V| in pu; inf with no estimate; NaN with no truth
    misreported: np.ndarray  # per scan, whether any known status differs from the truth
    accuracy: list[Accuracy]


def measure_errors(file: h5py.File, faults: list[tuple[float, float]]) -> Errors:
    """The accuracy leaves out the scans within these spans of time: no model of the network holds in a fault."""
    time = file["time"][:]
    scans, sound = len(time), np.ones(len(time), dtype=bool)
    for start, end in faults:
        sound[np.searchsorted(time, start) : np.searchsorted(time, end + _FAULT_TAIL)] = False
    quantity = np.array([meter.partition(":")[0] for meter in file["network/meters"].asstr()[:]])
    is_angle = np.isin(quantity, ("va", "ia"))
    state, misreported = np.empty(scans), np.empty(scans, dtype=bool)
    squares, counts = np.zeros((2, 2, len(quantity)))
    block = max(_BLOCK_VALUES // max(len(quantity), len(file["network/buses"])), 1)
    for first in range(0, scans, block):
        rows = slice(first, first + block)
        state[rows] = _state_errors(file, rows)
        misreported[rows] = (file["scada/closed"][rows] == 1 - file["truth/closed"][rows]).any(axis=1)
        truth = file["truth/value"][rows]
        for source, name in enumerate(("scada/value", "estimate/value")):
            error = (file[name][rows] - truth)[sound[rows]]
            error[:, is_angle] = (error[:, is_angle] + 180) % 360 - 180
            squares[source] += np.nansum(error**2, axis=0)
            counts[source] += np.isfinite(error).sum(axis=0)

    def rms(source: int, meters: np.ndarray) -> float | None:
        count = counts[source, meters].sum()
        return float(np.sqrt(squares[source, meters].sum() / count)) if count else None

    accuracy = [
        Accuracy(name, unit, rms(0, quantity == key), rms(1, quantity == key))
        for key, (name, unit) in _QUANTITIES.items()
        if key in quantity
    ]
    return Errors(state, misreported, accuracy)


def _state_errors(file: h5py.File, rows: slice) -> np.ndarray:
    """A dead bus counts as 0 pu, so a live one taken for dead is an error. An unobservable one does not count."""
    truth, estimate = (
        file[f"{group}/vm_pu"][rows] * np.exp(1j * np.radians(file[f"{group}/va_degree"][rows]))
        for group in ("truth", "estimate")
    )
    status = file["estimate/status"][rows]
    error = np.abs(np.nan_to_num(estimate) - np.nan_to_num(truth))
    error[np.isnan(estimate) & (status == 1)[:, None]] = 0
    worst = np.where(status == 2, np.inf, error.max(axis=1))
    return np.where(np.isnan(truth).all(axis=1), np.nan, worst)
