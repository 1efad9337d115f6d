import os

# The tests run side by side, so further threads would only wait for each other.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import gc
import itertools
from contextlib import ExitStack

import pytest

import twin
from processes import Process
from support import History, network


def pytest_collection_finish():
    """Spare the garbage collector its rounds through all that has been imported."""
    gc.freeze()
    gc.set_threshold(20_000)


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
def start():
    """Starts a `Process`, and kills it after the test."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(Process(*arguments, **options))
