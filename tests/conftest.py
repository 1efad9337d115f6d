import itertools
import subprocess
import sys

import pytest

import twin
from support import History, network


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def play(tmp_path):
    """Runs a network with these events. A keyword is a scenario key with `__` for the dot."""
    numbers = itertools.count()

    def run(net="case14", events=(), settings=(), **keys):
        overrides = dict(settings) | {key.replace("__", "."): value for key, value in keys.items()}
        scenario = {
            "network": {"source": network(net) if isinstance(net, str) and "." not in net else net},
            "events": list(events),
        }
        return History(twin.run(scenario, tmp_path / f"{next(numbers)}.h5", set=overrides))

    return run


@pytest.fixture
def start(tmp_path):
    """Starts `python -m …`, and kills it after the test. The process's `said()` gives its output so far."""
    processes = []

    def started(*arguments, cwd=tmp_path):
        path = tmp_path / f"process-{len(processes)}.log"
        with path.open("w") as log:
            process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], cwd=cwd, stdout=log, stderr=log)
        process.said = path.read_text
        processes.append(process)
        return process

    yield started
    for process in processes:
        process.kill()
        process.wait()
