import json
import random
import signal
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest

import twin
from processes import Process, command
from support import assert_same_history, event, everything, network
from twin.history import checkpoint
from twin.history.plain import Builder, Flattener
from twin.history.writer import HistoryWriter

KINDS = ("open", "status-error", "gross-error", "noise", "miscalibrate", "drift", "freeze", "reverse", "outage")
BUSY = f"""
duration = "12 h"
network = {{source = "case14"}}
loads = {{profile = "classes", slow_variation = 0.05, correlation = 0.5, shapes = {{"gen:0" = "wind"}}}}
plant = {{mode = "steady"}}
scada = {{delay = 5, jitter = 4, loss = 0.002}}
operators = [{{kind = "voltage", element = "shunt:0", target_pu = 1.06, band_pu = 0.004, delay = 30}}]
random = [{", ".join(f'{{kind = "{kind}", per_day = 8, duration = "20 min"}}' for kind in KINDS)}]
"""


@pytest.fixture
def interrupt(monkeypatch):
    """Ctrl-C at these scans, one after the other, with a checkpoint at every seventh scan."""

    def at(*scans):
        stops, add_scan, saved = list(scans), HistoryWriter.add_scan, [0]

        def add(self, *row):
            add_scan(self, *row)
            saved[0] = self._scans
            if stops and self._scans == stops[0]:
                del stops[0]
                raise KeyboardInterrupt

        monkeypatch.setattr(HistoryWriter, "add_scan", add)
        monkeypatch.setattr(checkpoint.Checkpoints, "is_due", property(lambda _: stops and saved[0] == stops[0] - 7))

    return at


@pytest.mark.slow
def test_real_processes_that_are_killed_at_random_end_as_an_uninterrupted_run(tmp_path):
    Path("busy.toml").write_text(BUSY)
    began, whole = time.monotonic(), twin.run("busy.toml", "whole.h5")
    seconds, path, held, seed = time.monotonic() - began, Path("busy.h5"), [0], random.randrange(10**6)
    print("the moments are drawn from the seed", seed)
    moments = random.Random(seed)
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGKILL):
        arguments = ["resume", path] if path.exists() else ["run", "busy.toml"]
        size = path.stat().st_size if path.exists() else 0
        with Process("twin", *arguments) as process:
            while process.poll() is None and not (path.exists() and path.stat().st_size > size + 1e6):
                time.sleep(0.005)
            time.sleep(moments.uniform(0, seconds / 8))
            process.send_signal(stop)
            process.wait()
        held.append(twin.score(path).scans)
    assert held == sorted(held)
    assert 0 < held[1] < whole.scans
    assert command("resume", path).returncode == 0
    assert len({finding.kind for finding in whole.findings}) >= 4
    assert_same_history(path, "whole.h5")
    assert sorted(one.name for one in tmp_path.iterdir()) == ["busy.h5", "busy.toml", "whole.h5"]


@pytest.mark.slow
def test_a_run_goes_on_once_the_disk_has_room(tmp_path):
    assert command("run", "minimal", "--set", "duration=3 h", file_bytes=5_000_000).returncode == 1
    assert twin.resume("minimal.h5").complete
    assert_same_history("minimal.h5", twin.run("minimal", "whole.h5", set={"duration": "3 h"}).history)


EVENTS = [
    event("open", 40, element="line:3", reported=False, duration=300),
    event("status-error", 100, element="line:7", chatter=9, duration=200),
    event("parameter", 20, element="line:1", x_factor=1.4),
    event("miscalibrate", 30, meter="p:bus:8", offset=8.0, duration=600),
    event("noise", 30, meter="q:bus:11", factor=6.0),
    event("load", 350, element="load:2", factor=1.5, duration=100),
    event("fault", 410, element="bus:12", phases="ag", resistance_ohm=1.0, duration=150),
]
METHODS = ("fast-decoupled", "hachtel", "orthogonal", "huber", "least-absolute-value")


@pytest.mark.parametrize(
    "keys",
    [
        {
            "plant.mode": "hybrid",
            "plant.longest_window": 0.05,
            "plant.record": ["bus:3"],
            "history.compression": "gzip",
        },
        {"scada": {"instruments": "chain", "delay": 9, "jitter": 5, "loss": 0.01, "skew": 1, "dead_band": 0.5}},
        {"network.substations": {"bus:3": "ring", "bus:5": "double-bus"}, "plant.reactive_limits": True},
        {"estimator": {"topology_method": "two-stage", "start": "unit", "limits": {"v:bus:3": {"max": 1.0}}}},
        {"operators": [{"kind": "overload", "limit": 0.008, "delay": 50}], "history.precision": "single"},
        *({"estimator.method": method, "duration": 400} for method in METHODS),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_checkpoint_holds_every_accumulator(interrupt, caplog, keys):
    scenario = {
        "network": {"source": network("case14")},
        "duration": 800,
        "plant": {"mode": "steady"},
        "events": EVENTS,
    }
    whole = twin.run(scenario, "whole.h5", set=keys)
    interrupt(18, 45, 80, *[125] * (whole.scans > 125))
    with pytest.raises(KeyboardInterrupt):
        twin.run(scenario, "run.h5", set=keys)
    with caplog.at_level("INFO", "gridtwin"):
        while not twin.score("run.h5").complete:
            try:
                twin.resume("run.h5")
            except KeyboardInterrupt:
                continue
    assert sum("going on from the checkpoint" in message for message in caplog.messages) >= 3
    assert_same_history("run.h5", "whole.h5")


def stopped(interrupt, *scenario, **keys):
    interrupt(30)
    with pytest.raises(KeyboardInterrupt):
        twin.run(*scenario, "run.h5", **keys)
    return Path("run.h5")


@pytest.mark.parametrize("fate", ["lost", "damaged", "foreign"])
def test_the_history_alone_is_enough(interrupt, caplog, fate):
    """Every other file is gone, and the network has numbers that pandapower's own JSON would round."""
    files = {
        "loads.profile": "time,factor,load:0\n0,1,0.3\n100,0.7,0.9\n",
        "estimator.start": "meter,sigma,offset\nv:bus:3,0.002,0.001\n",
        "scada.meters": "meter,sigma\n" + "".join(f"{q}:bus:{b},0.01\n" for q in "vpq" for b in everything().bus.index),
    }
    for key, text in files.items():
        Path(f"{key}.csv").write_text(text)
    net, keys = everything(), {key: f"{key}.csv" for key in files} | {"duration": 200}
    net.line.r_ohm_per_km /= 7e3
    twin.run(net, "whole.h5", set=keys)
    path = stopped(interrupt, net, set=keys)
    saved = checkpoint.checkpoint_of(path)
    with zipfile.ZipFile(saved) as archive:
        state, arrays = json.loads(archive.read("state.json")), archive.read("arrays.bin")
    for key in files:
        Path(f"{key}.csv").unlink()
    if fate == "foreign":
        with zipfile.ZipFile(saved, "w") as archive:
            archive.writestr("state.json", json.dumps(state | {"origin": "other"}))
            archive.writestr("arrays.bin", arrays)
    else:
        content = saved.read_bytes()
        saved.unlink() if fate == "lost" else saved.write_bytes(content[:-5000] + b"x" * 9 + content[-4991:])
    assert twin.resume(path).complete
    assert ("is not used" in caplog.text) == (fate != "lost")
    assert_same_history(path, "whole.h5")


def test_resuming_a_complete_history_does_nothing(tmp_path):
    failing = {"expect": [{"kind": "error", "below_pu": 1e-9}], "duration": 20}
    before = twin.run("minimal", set=failing).history.read_bytes()
    result = command("resume", "minimal.h5")
    assert (result.returncode, result.stdout) == (0, "")
    assert "nothing to do" in result.stderr
    assert Path("minimal.h5").read_bytes() == before


def test_python_that_a_history_names_runs_only_on_trust_and_must_repeat_itself(interrupt):
    Path("shedder.py").write_text(
        "SHARE = 0.5\n\ndef shed(desk):\n    if desk.time == 20:\n        desk.shed('load:1', SHARE)\n"
    )
    keys = {"operators": [{"kind": "python", "code": "shedder:shed"}], "duration": 200}
    twin.run("minimal", "whole.h5", set=keys)
    path = stopped(interrupt, "minimal", set=keys)
    with pytest.raises(twin.InputError, match="names Python to run: shedder:shed; allow that with --trust"):
        twin.resume(path)
    with pytest.raises(twin.RunError, match="does not repeat it"):
        twin.resume(path, operators=[lambda desk: None])
    assert twin.score(path).scans == 30
    assert twin.resume(path, trust=True).complete
    assert_same_history(path, "whole.h5")


def test_plain_data_keeps_what_is_shared_and_makes_nothing_foreign():
    base, flattener = np.asfortranarray(np.arange(6.0).reshape(2, 3)), Flattener({})
    loop = [base, base[1, ::-1], base]
    loop.append((loop,))
    root = flattener.flatten(loop)
    nodes = json.loads(json.dumps(flattener.nodes))
    again = Builder(nodes, b"".join(map(bytes, flattener.arrays)), {}).build(root)
    again[0][1, 2] = -1
    assert again[1].tolist() == [-1, 4, 3]
    assert again[2] is again[0]
    assert again[3][0] is again
    for name in ("subprocess:Popen", "twin.history.journal:JournalledFile", "gridmodel.files.text:Path"):
        with pytest.raises(TypeError, match="holds no state"):
            Builder([["object", name, {}]], b"", {}).build([0])
