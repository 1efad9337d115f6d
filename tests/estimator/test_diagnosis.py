"""A sample of the confusion matrix."""

import pytest

from confusion import outcome
from support import event


@pytest.mark.parametrize("seed", range(10_000, 10_025, 6))
def test_each_cause_alone_is_named(seed):
    ((cause, kind),), others = outcome(False, seed)
    assert (kind, others) == (cause, [])


@pytest.mark.slow
def test_all_five_at_once_are_named():
    runs = [outcome(True, seed) for seed in range(10_000, 10_005)]
    assert sum(sum(cause == kind for cause, kind in pairs) - len(others) for pairs, others in runs) >= 0.9 * 25


@pytest.mark.parametrize(
    "fault",
    [event("parameter", element="line:3", x_factor=1.3), event("status-error", element="line:3")],
    ids=["parameter", "status"],
)
def test_no_meter_is_tuned_or_calibrated_for_a_fault_of_the_model(play, fault):
    run = play(events=[fault], duration="1 h", plant__mode="steady")
    assert (run["estimate/sigma"] == run["network/sigma"]).all()
    assert not len(run["estimate/curves"])


@pytest.mark.parametrize(
    "trouble",
    [{"outlier_rate": 0.005}, {"dead_band": 2.0}, {"dead_band": 4.0}, {"skew": 4}, {"instruments": "chain"}],
    ids=str,
)
@pytest.mark.slow
def test_everyday_telemetry_calls_for_no_lasting_finding(play, trouble):
    run = play(settings={f"scada.{key}": value for key, value in trouble.items()}, duration="3 h")
    assert {kind for kind, _ in run.found} <= {"bad-data"}
