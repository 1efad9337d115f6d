import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from estimator.forecasts.autoregression import Autoregression
from support import event, meter_list, network, powers

# These RTUs are all that sees IEEE buses 29 and 30.
LOST = [event("outage", 400, element=f"bus:{bus}", duration=1200) for bus in (26, 28, 29)]


def errors(run):
    return np.abs(run.voltage("estimate") - run.voltage("truth"))


def test_the_modified_covariance_method_is_forward_and_backward_least_squares():
    series = 5 + lfilter([1], [1, -1.2, 0.5], np.random.default_rng(0).standard_normal((4000, 2)), axis=0)
    model, x = Autoregression.fit(series), series[:, 0] - series[:, 0].mean()
    design = np.column_stack([np.tile(x[1:-1], 2), np.append(x[:-2], x[2:])])
    assert_allclose([model.first[0], model.second[0]], np.linalg.lstsq(design, np.append(x[2:], x[:-2]))[0])
    assert_allclose([model.first, model.second], [[1.2, 1.2], [-0.5, -0.5]], atol=0.04)


def test_a_sinusoid_is_foretold_and_a_constant_stays():
    series = np.column_stack([np.sin(np.arange(45) * np.pi / 10), np.ones(45)])
    assert_allclose(Autoregression.fit(series[:40]).forecast(series[38], series[39], 5), series[44], atol=1e-9)


def test_forecasts_carry_the_estimate_through_the_loss_of_rtus(play):
    carried, bare = (play("case_ieee30", LOST, duration="30 min", estimator__forecast=on) for on in (True, False))
    during = slice(100, 400)
    assert set(bare["estimate/status"][during]) == {1}
    assert set(carried["estimate/status"][during]) == {3}
    assert errors(carried)[during].max() < 0.015
    assert not carried["estimate/status"][400:].any()
    assert [(kind, "forecasts stand in" in detail) for _, kind, _, detail in carried.findings] == [
        ("unobservable", True)
    ]
    assert not carried["estimate/rejected"].any()


def test_the_forecast_loads_follow_the_others_through_a_morning(play):
    lost = [one | {"at": "5 h", "duration": "4 h"} for one in LOST]
    run = play("case_ieee30", lost, duration="9 h", scada__period=60, estimator__forecast_horizon="4.5 h")
    assert run.meter("truth/value", "p:bus:29")[-1] > 1.4 * run.meter("truth/value", "p:bus:29")[300]
    assert run["estimate/status"][-1] == 3
    assert errors(run)[-30:, 29].mean() < 2 * errors(run)[:300, 29].mean()


def test_forecasts_stand_in_no_longer_than_the_horizon(play):
    run = play("case_ieee30", LOST, estimator__forecast_horizon="1 min")
    assert run["estimate/status"][99:117].tolist() == [0, *[3] * 15, 1, 1]


def test_a_real_event_overrules_the_forecast_at_once(play):
    lost = [event("outage", 400, element=f"bus:{bus}") for bus in (28, 29)]
    feeders = network("case_ieee30").line.query("from_bus == 26").index
    lost += [event("outage", 400, element=f"line:{line}") for line in feeders]
    run = play("case_ieee30", [*lost, event("load", 500, element="load:20", factor=4.0)], plant__mode="steady")
    assert run["estimate/status"][125] == 3
    assert not run["estimate/rejected"].any()
    assert abs(run.voltage("truth")[125, 26] - run.voltage("truth")[124, 26]) > 0.05
    assert errors(run)[125, :28].max() < 0.015


@pytest.fixture
def sparse_meters(tmp_path):
    """On case9, line 3 has two meters that only check each other, and line 0 has one."""
    meters = ["v:bus:0", *powers(*(f"line:{line}:from" for line in range(8)), "line:3:to")]
    meter_list(meters, [0.004] + [0.5] * 18).to_csv(tmp_path / "meters.csv", index=False)
    return {"scada.meters": tmp_path / "meters.csv", "estimator.zero_injections": "none", "plant.mode": "steady"}


@pytest.mark.parametrize("meter", ["p:line:3:from", "p:line:3:to"])
def test_the_forecast_tells_which_of_a_critical_pair_is_bad(play, sparse_meters, meter):
    wrong = [event("gross-error", 400, meter=meter, error=15.0, duration=8)]
    assert play("case9", wrong, sparse_meters).found == [("bad-data", meter)]
    assert [kind for kind, _ in play("case9", wrong, sparse_meters, estimator__forecast=False).found] == ["ambiguous"]


def test_a_critical_meter_that_jumps_alone_is_named_and_a_real_step_is_not(play, sparse_meters):
    run = play("case9", [event("gross-error", 400, meter="p:line:0:from", error=40.0, duration=4)], sparse_meters)
    assert run.found == [("ambiguous", "p:line:0:from")]
    assert not run["estimate/rejected"].any()
    assert not play("case9", [event("load", 400, element="load:0", factor=1.6)], sparse_meters).findings
