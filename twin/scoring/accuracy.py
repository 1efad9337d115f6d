"""The root-mean-square errors of the raw meters and of the estimate."""

import h5py
import numpy as np

from gridmodel.quantities import METERED
from twin.history.reader import blocks
from twin.scoring.scorecard import Accuracy

_FAULT_TAIL = 0.05  # seconds for the last current zero, and for the cycle that a scan measures
_STORED = [quantity.name.lower() for quantity in METERED]
_QUANTITIES = {
    "v": ("voltage", "pu"),
    "va": ("angle", "degree"),
    "p": ("active power", "MW"),
    "q": ("reactive power", "Mvar"),
    "i": ("current", "kA"),
    "ia": ("current angle", "degree"),
}


def accuracy(file: h5py.File, time: np.ndarray, faults: list[tuple[float, float]]) -> list[Accuracy]:
    """It leaves out the scans within these spans of time: no model of the network holds in a fault."""
    sound = np.ones(len(time), dtype=bool)
    for start, end in faults:
        sound[np.searchsorted(time, start) : np.searchsorted(time, end + _FAULT_TAIL)] = False
    sums = np.zeros((2, 2, len(_STORED)))
    for rows in blocks(range(len(time)), sums.size):
        sums += [file[name][rows][sound[rows]].sum(axis=0) for name in ("score/squares", "score/counts")]
    metered = {meter.partition(":")[0] for meter in file["network/meters"].asstr()[:]}

    def rms(source: int, key: str) -> float | None:
        squares, count = sums[:, source, _STORED.index(key)]
        return float(np.sqrt(squares / count)) if count else None

    return [Accuracy(*words, rms(0, key), rms(1, key)) for key, words in _QUANTITIES.items() if key in metered]
