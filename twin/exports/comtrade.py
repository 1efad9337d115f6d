"""A window's waveforms as COMTRADE, IEEE C37.111-2013 with 32-bit floating-point samples."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import h5py
import numpy as np

from gridmodel.customers import FIRST_DAY
from twin.history.reader import blocks

_LEAD_CYCLES = 2


def write_configuration(window: h5py.Group, frequency_hz: float, path: Path) -> None:
    places = [(f"bus:{label}", "kV") for label in window["buses"][:]]
    places += [(end, "kA") for end in window["terminals"].asstr()[:]]
    channels = [(place, phase, unit) for place, unit in places for phase in "abc"]
    count, first, last = len(window["time"]), window["time"][0], window["time"][-1]
    step, peak = (
        (last - first) / (count - 1),
        np.max([np.abs(part).max(axis=0) for _, part in _samples(window)], axis=0),
    )
    trigger = first + step * np.ceil(_LEAD_CYCLES / (frequency_hz * step) - 1e-6)
    epoch = datetime.fromisoformat(window.file.attrs.get("start_time", FIRST_DAY.isoformat()))
    lines = [f"gridtwin,window {window.name.rpartition('/')[2]},2013", f"{len(channels)},{len(channels)}A,0D"]
    for number, ((place, phase, unit), most) in enumerate(zip(channels, 1.0001 * peak + 1e-6, strict=True), 1):
        lines.append(f"{number},{place} {phase},{phase.upper()},{place},{unit},1,0,0,{-most:.6g},{most:.6g},1,1,P")
    lines += [f"{frequency_hz:g}", "1", f"{1 / step:.10g},{count}"]
    lines += [(epoch + timedelta(seconds=time)).strftime("%d/%m/%Y,%H:%M:%S.%f") for time in (first, trigger)]
    lines += ["FLOAT32", f"{1e6 * step:.10g}", "0,0", "0,0"]
    path.write_bytes("".join(f"{line}\r\n" for line in lines).encode("ascii"))


def write_samples(window: h5py.Group, path: Path) -> None:
    with path.open("wb") as data:
        for steps, samples in _samples(window):
            rows = np.zeros(len(steps), [("number", "<u4"), ("stamp", "<u4"), ("samples", "<f4", samples.shape[1])])
            rows["number"], rows["stamp"], rows["samples"] = steps + 1, steps, samples
            data.write(rows.tobytes())


def _samples(window: h5py.Group) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for rows in blocks(range(len(window["time"])), 3 * (len(window["buses"]) + len(window["terminals"]))):
        steps = np.arange(rows.start, rows.stop)
        samples = np.hstack([window[name][rows].reshape(len(steps), -1) for name in ("voltage", "current")])
        yield steps, np.nan_to_num(samples)  # of a phase that is absent
