import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support import NO_STAGES, STILL, event

METER, BREAKER = "p:line:3:from", "breaker:line:3:from"


def test_noise_is_independent_and_scales_the_nominal_sigmas(play):
    run = play(duration=8000, scada__noise=2.0, estimator=NO_STAGES)
    errors = (run["scada/value"] - run["truth/value"]) / run["estimate/sigma"][0]
    assert_allclose(errors.std(axis=0), 2, rtol=0.07)
    assert np.abs(errors.mean(axis=0)).max() < 0.2
    assert np.abs(np.corrcoef(errors.T) - np.eye(errors.shape[1])).max() < 0.11


@pytest.mark.parametrize(
    ("fault", "reads"),
    [
        (event("gross-error", 8, meter=METER, error=7.0, duration=8), lambda x: x + 7),
        (
            event("miscalibrate", 8, meter=METER, offset=1.0, gain=1.1, curvature=0.01, duration=8),
            lambda x: 0.01 * x**2 + 1.1 * x + 1,
        ),
        (event("outage", 8, meter=METER, duration=8), lambda x: np.nan * x),
    ],
)
def test_a_meter_fault_lasts_for_its_duration(play, fault, reads):
    run = play(events=[fault], settings=STILL, duration=24)
    expected = run.meter("truth/value", METER)
    expected[2:4] = reads(expected[2:4])
    assert_allclose(run.meter("scada/value", METER), expected)


def test_an_event_changes_no_other_reading(play):
    plain, noisy = play(duration=60), play(events=[event("noise", 20, meter=METER, factor=5.0)], duration=60)
    expected = plain["scada/value"] - plain["truth/value"]
    expected[5:, plain.meters.index(METER)] *= 5
    assert_allclose(noisy["scada/value"] - noisy["truth/value"], expected, atol=1e-12)


def test_an_outage_of_a_bus_silences_all_that_is_metered_there(play):
    run = play(events=[event("outage", 4, element="bus:0")], duration=8)
    silent = {meter for meter, value in zip(run.meters, run["scada/value"][1], strict=True) if np.isnan(value)}
    assert silent == {"v:bus:0", *(f"{q}:{place}" for q in "pq" for place in ("bus:0", "line:0:from", "line:1:from"))}
    assert run.closed("scada", "breaker:line:0:from").tolist() == [1, -1]


@pytest.mark.parametrize(
    ("change", "true", "reported"),
    [
        (event("open", 4, element="line:3", duration=8), [1, 0, 0, 1], [1, 0, 0, 1]),
        (event("open", 4, element="line:3", duration=8, reported=False), [1, 0, 0, 1], [1, 1, 1, 1]),
        (event("status-error", 4, element=BREAKER, duration=8), [1, 1, 1, 1], [1, 0, 0, 1]),
    ],
)
def test_statuses_and_breaker_events(play, change, true, reported):
    run = play(events=[change], duration=16, plant__mode="steady")
    assert run.closed("truth", BREAKER).tolist() == true
    assert run.closed("scada", BREAKER).tolist() == reported
    sent = [(row["time"], row["closed"]) for row in run["scada/events"] if row["switch"].decode() == BREAKER]
    assert sent == ([(4, 0), (12, 1)] if 0 in reported else [])


def test_the_channel_delays_and_loses(play):
    clean = play(duration=2000)
    run = play(duration=2000, scada__delay=1.5, scada__jitter="6 s", scada__loss=0.1)
    lateness = run["scada/arrival"] - run["time"]
    assert 1.5 <= lateness.min() < 2
    assert 7 < lateness.max() <= 7.5
    assert (np.diff(run["scada/arrival"]) >= 0).all()
    lost = np.isnan(run["scada/value"])
    assert lost.mean() == pytest.approx(0.1, abs=0.01)
    assert (run["scada/closed"] == -1).mean() == pytest.approx(0.1, abs=0.01)
    assert_array_equal(run["scada/value"][~lost], clean["scada/value"][~lost])
    assert not run["estimate/rejected"][lost].any()


def test_overlapping_switchings_hold_for_as_long_as_either_lasts(play):
    events = [event("open", at, element="line:3", duration=8) for at in (4, 8)]
    assert play(events=events, duration=20, plant__mode="steady").closed("truth", BREAKER).tolist() == [1, 0, 0, 0, 1]
