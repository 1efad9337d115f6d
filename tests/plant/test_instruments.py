import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import twin
from support import STILL, event

FLOW = "p:line:0:from"
BARE = {f"estimator.{stage}": False for stage in ("topology", "parameters", "tuning", "calibration")}


def errors(run):
    return run["scada/value"] - run["truth/value"]


@pytest.mark.slow
def test_a_class_is_three_sigmas_of_each_phase_and_a_bus_shares_its_voltage(play):
    fine = {f"scada.{key}": 1e-5 for key in ("voltage_sigma_pu", "injection_sigma", "flow_sigma")}
    run = play(settings=BARE | fine, duration="4 h", scada__instruments="chain", scada__vt_class=1, scada__ct_class=0.1)
    volts, flow, other = (
        (errors(run) / run["truth/value"].clip(1e-9))[:, run.meters.index(m)] for m in ("v:bus:0", FLOW, "v:bus:1")
    )
    assert volts.std() == pytest.approx(0.01 / 3 / np.sqrt(3), rel=0.05)
    assert np.corrcoef(volts, flow)[0, 1] > 0.95
    assert abs(np.corrcoef(volts, other)[0, 1]) < 0.06


def test_a_converter_rounds_to_its_step_unless_readings_are_exact(play):
    chain = {"scada.instruments": "chain", "scada.converter_bits": 8, "duration": 40}
    steps = play(settings=chain).meter("scada/value", FLOW) / (200 / 256)
    assert_allclose(steps, steps.round(), atol=1e-9)
    assert not errors(play(settings=chain | STILL)).any()


def test_outliers_come_at_their_rate_with_a_heavy_tail(play):
    plain, spiky = (
        play(settings=BARE, duration="1 h", scada__outlier_rate=rate, estimator__bad_data="none") for rate in (0, 0.05)
    )
    sizes = np.abs(errors(spiky) - errors(plain)) / plain["network/sigma"]
    assert_allclose([np.mean(sizes > k) for k in (0, 4.99, 10, 20)], [0.05, 0.05, 0.05 / 4, 0.05 / 16], rtol=0.2)


def test_a_dead_band_holds_a_reading_until_it_has_moved(play):
    plain, held = (play(settings=BARE, scada__dead_band=band).meter("scada/value", FLOW) for band in (0, 2))
    is_sent = np.abs(plain[1:] - held[:-1]) >= 1.6
    assert_array_equal(held[1:], np.where(is_sent, plain[1:], held[:-1]))
    assert 0.05 < is_sent.mean() < 0.5


def test_skewed_units_see_a_ramp_and_a_step_each_at_its_own_time(play):
    run = play(
        events=[event("load", 38, element="load:1", factor=1.5)],
        scada__skew=4,
        scada__noise=0,
        duration=60,
        plant__mode="steady",
    )
    lead = -errors(run)[1:] / np.where(np.abs(change := np.diff(run["truth/value"], axis=0)) > 1e-6, change, np.nan)
    moving = np.isfinite(lead[[2, 5, 9]]).all(axis=0)
    assert_allclose(lead[2, moving], lead[5, moving], atol=1e-6)
    assert_allclose(lead[9, moving], lead[2, moving] > 0.5, atol=1e-6)
    assert 0 <= lead[2, moving].min() < 0.3 < 0.7 < lead[2, moving].max() <= 1


def test_drift_freeze_and_reverse(play):
    faults = [
        event("drift", 40, meter=FLOW, rate=36.0),
        event("freeze", 40, meter="p:bus:2"),
        event("reverse", 40, meter="p:bus:3"),
    ]
    run = play(events=[fault | {"duration": 40} for fault in faults], scada__noise=0, duration=120)
    expected, (flow, frozen, turned) = run["truth/value"], (run.meters.index(fault["meter"]) for fault in faults)
    expected[10:20, flow] += 0.04 * np.arange(10)
    expected[10:20, frozen], expected[10:20, turned] = expected[9, frozen], -expected[10:20, turned]
    assert_allclose(run["scada/value"], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"vt_class": 0.3}, "not one of the classes"), ({"ct_class": 1}, "no effect"), ({"skew": 5}, "period")],
)
def test_wrong_instruments_are_refused(play, keys, message):
    with pytest.raises(twin.InputError, match=message):
        play(settings={f"scada.{key}": value for key, value in keys.items()})
