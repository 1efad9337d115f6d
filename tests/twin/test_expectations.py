from pathlib import Path

import numpy as np
import pytest

import twin
from processes import command
from support import event

EVENTS = [event("open", element="line:3", reported=False), event("miscalibrate", 300, meter="p:bus:8", offset=0.2)]
TOPOLOGY = {"kind": "finding", "finding": "topology", "subject": "line:3"}
CASES = [
    (TOPOLOGY | {"within": 5}, True),
    (TOPOLOGY | {"within": 4.9}, False),
    (TOPOLOGY | {"after": 200}, False),
    (TOPOLOGY | {"subject": "line:4"}, False),
    ({"kind": "finding", "finding": "variance"}, False),
    ({"kind": "error", "below_pu": 0.02, "until": 400}, True),
    ({"kind": "error", "below_pu": 1e-4, "until": 400}, False),
    ({"kind": "error", "below_pu": 9.0, "after": 400}, False),
    ({"kind": "error", "below_pu": 9.0, "after": 1, "until": 2}, False),
    ({"kind": "no-false-finding"}, True),
    ({"kind": "all-right"}, False),
    ({"kind": "truth", "meter": "p:line:3:from", "min": 10, "until": 120}, True),
    ({"kind": "truth", "meter": "p:line:3:from", "min": 10, "until": 121}, False),
    ({"kind": "truth", "meter": "p:line:3:from", "max": 0.1, "after": 120}, True),
]


def test_each_kind_is_met_and_missed(play):
    blackout = [event("outage", 500, element=f"bus:{bus}", duration=4) for bus in range(14)]
    run = play(events=EVENTS + blackout, plant__mode="steady", scada__delay=1, expect=[entry for entry, _ in CASES])
    assert [outcome.met for outcome in run.card.expectations] == [met for _, met in CASES]
    assert not run.card.passed


def test_a_false_finding_counts_unless_it_is_allowed(play):
    entries = [{"kind": "no-false-finding"}, {"kind": "no-false-finding", "allow": ["bad-data"]}]
    assert [one.met for one in play(estimator__false_alarm_rate=0.2, expect=entries).card.expectations] == [False, True]


@pytest.mark.slow
def test_they_set_the_exit_status(tmp_path):
    assert command("run", "split-busbar", "-o", "run.h5").returncode == 0
    missed = command("replay", "run.h5", "--set", "estimator.topology=false")
    assert missed.returncode == command("score", "run-replay.h5").returncode == 1
    assert "MISSED" in missed.stdout
    assert "of 2 expectations were missed" in missed.stderr


def test_those_of_events_that_are_cut_off_are_left_out(caplog):
    assert twin.run("split-busbar", set={"duration": 20}).passed
    assert "1 of the expectations come after the end" in caplog.text


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (TOPOLOGY | {"subject": "line:99"}, "no element 'line:99'"),
        (TOPOLOGY | {"finding": "topolgy"}, "did you mean 'topology'"),
        ({"kind": "error", "below_pu": 0.1, "after": "1 h"}, "not before the end"),
        ({"kind": "truth", "meter": "v:bus:1"}, "needs 'min', 'max' or both"),
    ],
)
def test_a_wrong_one_is_bad_input(play, entry, message):
    with pytest.raises(twin.InputError, match=f"expect.0.*{message}"):
        play(expect=[entry])


def test_a_run_that_shows_nothing_meets_nothing(play):
    Path("heavy.csv").write_text("time,factor\n0,70\n")
    expect = [{"kind": "all-right"}, {"kind": "no-false-finding"}]
    card = play(loads__profile="heavy.csv", expect=expect, duration=8).card
    assert [outcome.met for outcome in card.expectations] == [False, False]


def test_an_estimate_of_one_bus_is_no_small_error():
    class OneBus:
        def __init__(self, model):
            self.answer = {"vm_pu": [1.06] + [np.nan] * 13, "va_degree": [0] + [np.nan] * 13}

        def process(self, scan):
            return self.answer

    expect = [{"kind": "error", "below_pu": 0.01, "partly_observable": allowed} for allowed in (False, True)]
    card = twin.run("minimal", estimator=OneBus, set={"expect": expect, "duration": 8})
    assert [outcome.met for outcome in card.expectations] == [False, True]
