"""One scan of the whole loop, beside pandapower's `runpp` plus `estimate` on the same loads and readings.

python benchmarks/speed/loop.py [NETWORK] [SCANS]
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")

import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandapower
import pandapower.networks
from pandapower.estimation import estimate

import twin

sys.path.insert(0, str(Path(__file__).parents[1]))
from peers import add_measurements

ROUNDS, PEER_SCANS, TARGET = 5, 10, 100


def time_twin(net: Any, scans: int, history: Path) -> float:
    """Everything counts: import, plant, meters, channel, every stage of the estimator, the file and the scorecard."""
    start = time.perf_counter()
    card = twin.run(net, history, set={"duration": 4 * scans}, force=True)
    seconds = time.perf_counter() - start
    if card.scans != scans or card.failed_scans:
        raise SystemExit("the twin did not solve every scan")
    return seconds / scans


def time_pandapower(net: Any, history: Path) -> float:
    """Only the two calls count, each started from the result before, and with no bad-data test."""
    with h5py.File(history) as file:
        meters, sigmas = file["network/meters"].asstr()[:], file["estimate/sigma"][0]
        readings, truths = file["scada/value"][: PEER_SCANS + 1], file["truth/value"][: PEER_SCANS + 1]
        states = file["estimate/vm_pu"][: PEER_SCANS + 1]
    add_measurements(net, meters, readings[0], sigmas)
    column = {meter: position for position, meter in enumerate(meters)}
    is_alone = ~net.load.bus.isin([*net.gen.bus, *net.sgen.bus, *net.ext_grid.bus])
    net.gen.scaling = net.sgen.scaling = net.load.scaling = 0.7  # the daily profile at midnight
    pandapower.runpp(net)
    seconds = []
    for reading, truth, state in zip(readings, truths, states, strict=True):
        drawn = truth[[column[f"p:bus:{bus}"] for bus in net.load.bus[is_alone]]]
        net.load.loc[is_alone, "scaling"] = np.nan_to_num(drawn / net.load.p_mw[is_alone])
        net.measurement["value"] = reading
        start = time.perf_counter()
        pandapower.runpp(net, init="results")
        solved = estimate(net, init="results", zero_injection="no_inj_bus")
        seconds.append(time.perf_counter() - start)
        if not solved["success"] or np.abs(net.res_bus_est.vm_pu - state).max() > 2e-3:
            raise SystemExit("pandapower did not find the twin's estimate")
    return statistics.median(seconds[1:])


def main(name: str = "case118", scans: str = "21600") -> None:
    warnings.simplefilter("ignore")
    build = getattr(pandapower.networks, name)
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        history = Path(folder) / "loop.h5"
        time_twin(build(), 500, history)  # compiles, or loads the cache
        for _ in range(ROUNDS):
            ours = time_twin(build(), int(scans), history)
            theirs = time_pandapower(build(), history)
            ratios.append(theirs / ours)
            print(f"{name}: gridtwin {1e3 * ours:.3f} ms, pandapower {1e3 * theirs:.1f} ms, ratio {ratios[-1]:.0f}")
    print(f"median ratio {statistics.median(ratios):.0f}, from {min(ratios):.0f} to {max(ratios):.0f}; target {TARGET}")
    sys.exit(statistics.median(ratios) < TARGET)


if __name__ == "__main__":
    main(*sys.argv[1:])
