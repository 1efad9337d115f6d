"""How large a history will be, and whether it fits."""

import logging
import math
import shutil
from pathlib import Path

import numpy as np

from gridmodel.errors import InputError
from gridmodel.files.limits import HISTORY_BYTES
from gridmodel.units import format_bytes
from plant.transient.recording import buses_near
from scenarios.limits import waveform_spans
from scenarios.loader import Setup
from twin.history.contents import Contents

log = logging.getLogger("gridtwin")
_STRUCTURE_BYTES, _WINDOW_BYTES, _EVENT_BYTES = 400e3, 200e3, 600
# What compression leaves of noisy numbers, by their bytes, and of statuses and flags.
_PACKED = {8: 0.83, 4: 0.7, 1: 0.01}


def scan_bytes(contents: Contents) -> float:
    """All but the events and the waveforms."""
    per_scan = sum(
        math.prod(contents.row_shape(spec)) * _packed(np.dtype(spec.dtype).itemsize, contents)
        for spec in contents.datasets.values()
        if spec.shape.startswith("T")
    )
    texts = len(contents.fixed["network/source"]) + len(contents.scenario) + 60 * len(contents.inputs.meters)
    return _STRUCTURE_BYTES + texts + contents.inputs.profile.values.nbytes + contents.scan_count * per_scan


def event_bytes(setup: Setup, contents: Contents) -> float:
    network, total = setup.inputs.imported.network, _EVENT_BYTES * len(setup.cues)
    if "transients" in contents.storage.omit:
        return total
    sample = _packed(8 if contents.storage.precision == "double" else 4, contents)
    for seconds, buses in waveform_spans(setup.scenario, setup.cues):
        recorded = buses_near(network, buses) if setup.recorded_buses is None else setup.recorded_buses
        channels = 3 * (len(recorded) + np.isin(network.branches.bus, recorded).sum())
        total += _WINDOW_BYTES + seconds / setup.scenario.plant.step * (8 + channels * sample)
    return total


def announce_size(path: Path, expected: float, held: int = 0) -> None:
    """Raises `InputError` if it cannot fit. Of a history that is resumed, `held` bytes are there already."""
    free = shutil.disk_usage(path.parent).free + (path.stat().st_size if path.exists() and not held else 0)
    size = f"{path} will take about {format_bytes(expected)}"
    advice = "make room" if held else "shorten the run, or store less with history.omit and history.precision"
    if expected > HISTORY_BYTES:
        raise InputError(f"{size}, and the limit is {format_bytes(HISTORY_BYTES)}; {advice}")
    if expected - held > free:
        more = f", {format_bytes(expected - held)} more than now" * bool(held)
        raise InputError(f"{size}{more}, and its disk has {format_bytes(free)} free; {advice}")
    log.info(size)


def _packed(itemsize: int, contents: Contents) -> float:
    return itemsize * (1.0 if contents.storage.compression == "none" else _PACKED.get(itemsize, 0.01))
