from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import twin
from processes import command
from support import event

NOISY, OFF, DEAD = "p:line:4:from", "p:line:0:from", "v:bus:9"
FAULTS = [
    event("noise", 0, meter=NOISY, factor=6.0),
    event("miscalibrate", 0, meter=OFF, gain=0.7, offset=3.0),
    event("miscalibrate", 0, meter=DEAD, gain=0.0),
    event("outage", 0, meter="q:bus:3"),
]


def test_the_table_tells_each_fault_and_a_later_run_starts_from_it(play, tmp_path):
    first = play(events=FAULTS, duration="12 h", scada__period=30)
    printed = command("meters", first.path, "-o", "health.csv")
    assert "82 meters: 78 healthy" in printed.stdout
    health = twin.meters(first.path)
    assert health.verdict[health.verdict != "healthy"].to_dict() == {
        NOISY: "noisy",
        OFF: "calibrated",
        DEAD: "dead",
        "q:bus:3": "unread",
    }
    assert health.rejected[DEAD] == 1
    assert_allclose(pd.read_csv("health.csv").sigma, health.sigma)

    later = play(events=FAULTS[:2], seed=2, estimator__start="health.csv")
    assert not later["estimate/rejected"].any()
    assert later.meter("estimate/sigma", NOISY)[0] == pytest.approx(4.8, rel=0.2)
    assert later.meter("estimate/sigma", OFF)[0] == pytest.approx(0.8 / 0.7, rel=0.1)
    assert abs((later.meter("estimate/reading", OFF) - later.meter("truth/value", OFF)).mean()) < 0.4

    repaired = twin.meters(play(seed=3, duration="30 min", estimator__start="health.csv").path)
    assert repaired.verdict[repaired.verdict != "healthy"].to_dict() == {OFF: "repaired"}


def test_an_existing_table_is_replaced_only_by_force(play):
    run = play(duration=8)
    Path("health.csv").write_text("mine")
    with pytest.raises(twin.InputError, match="--force"):
        twin.meters(run.path, "health.csv")
    assert Path("health.csv").read_text() == "mine"
    assert len(twin.meters(run.path, "health.csv", force=True)) == len(pd.read_csv("health.csv"))


@pytest.mark.parametrize(
    ("start", "rows", "message"),
    [
        ("units", "", "did you mean 'unit'"),
        ("run.h5", "", "twin meters run.h5"),
        ("t.csv", "v:bus:99,1,1", "line 2: .*bus:99"),
        ("t.csv", "v:bus:1,0,1", "line 2: .*above 0"),
        ("t.csv", "p:bus:1,1,0.1", "line 2: .*too flat"),
        ("t.csv", "v:bus:1,1,\nv:bus:1,1,", "line 3: .*twice"),
    ],
)
def test_a_wrong_start_is_refused(play, start, rows, message):
    Path("t.csv").write_text(f"meter,sigma,gain\n{rows}\n")
    with pytest.raises(twin.InputError, match=message):
        play(estimator__start=start)
