import numpy as np
import pytest

from support import STILL, event, two_buses

DISTANCE = {"kind": "distance", "element": "all"}
NEAR, FAR = "breaker:line:3:from", "breaker:line:3:to"


def actions(run, kind="trip"):
    return {subject: time - 0.1 for time, its_kind, subject, _ in run.events if its_kind == kind}


def faulted(play, equipment, **keys):
    fault = event("fault", 0.1, element="line:3", **{"location": 0.5, "resistance_ohm": 1.0} | keys)
    return play(
        "case14", [fault], STILL, duration=2.1, scada__period=1, equipment=equipment, plant__longest_window=0.35
    )


@pytest.mark.parametrize("phases", ["abcg", "ag", "bc", "cag"])
def test_distance_relays_clear_their_own_line_and_the_estimator_hears_of_it(play, phases):
    run = faulted(play, [DISTANCE], phases=phases)
    assert actions(run).keys() == {NEAR, FAR}
    assert all(0.04 < time < 0.075 for time in actions(run).values())
    assert set(run["scada/events"]["switch"]) == {NEAR.encode(), FAR.encode()}
    assert run.closed("estimate", NEAR).tolist() == [1, 0, 0]
    assert not run.card.false_findings


@pytest.mark.parametrize(("location", "zone"), [(0.7, 1), (0.9, 2)])
def test_zone_1_reaches_80_per_cent(play, location, zone):
    assert actions(faulted(play, [DISTANCE], location=location, resistance_ohm=0.0))[NEAR] == pytest.approx(
        0.3 * zone - 0.245, abs=0.02
    )


@pytest.mark.parametrize(
    ("curve", "k", "exponent"), [("inverse", 0.14, 0.02), ("very-inverse", 13.5, 1), ("definite", 0, 1)]
)
def test_an_overcurrent_relay_follows_its_curve(play, curve, k, exponent):
    relay = {"kind": "overcurrent", "element": "breaker:line:0:from", "pickup_ka": 1.0, "curve": curve, "delay": 0.1}
    run = play(
        two_buses(p_mw=0.0, q_mvar=0.0), [event("fault", 0.1, element="bus:1")], STILL, duration=1, equipment=[relay]
    )
    current = 110 / np.sqrt(3) / abs(110**2 / 2000 * np.exp(1j * np.arctan(15)) + 1 + 10j)
    assert actions(run) == {
        "breaker:line:0:from": pytest.approx(0.1 + 0.1 * k / (current**exponent - 1) + 0.05, abs=0.012)
    }


@pytest.mark.parametrize(("duration", "closed"), [({"duration": 0.2}, 1), ({}, 0)])
def test_reclosing_holds_after_a_passing_fault_and_locks_out_on_a_lasting_one(play, duration, closed):
    run = faulted(
        play, [DISTANCE, {"kind": "breaker", "element": "line:3", "reclose": ["300 ms"]}], phases="ag", **duration
    )
    assert [kind for _, kind, subject, _ in run.events if subject == NEAR] == [
        "trip",
        "reclose",
        *["trip"] * (1 - closed),
    ]
    assert run.closed("truth", NEAR)[-1] == closed


def test_a_failed_breaker_is_backed_up_by_the_others_at_its_bus(play):
    run = faulted(play, [DISTANCE, {"kind": "breaker", "element": NEAR, "fails": True}])
    assert actions(run, "breaker-failure").keys() == {NEAR}
    assert actions(run).keys() == {FAR, "breaker:line:0:to", "breaker:line:2:from", "breaker:line:4:from"}
    assert run.closed("truth", NEAR).all()


def test_poles_close_one_after_another(play):
    net = two_buses()
    net.line["in_service"], net.bus["vn_kv"] = False, 110.0
    spread = [{"kind": "breaker", "element": "line:0", "pole_spread": "6 ms"}]
    run = play(
        net,
        [event("fault", 0.1, element="bus:1"), event("close", 0.1, element="line:0")],
        STILL,
        duration=1,
        equipment=spread,
        plant__record=["bus:0"],
        plant__longest_window=0.05,
    )
    first = run["transients/0/time"][(np.abs(run["transients/0/current"][:, 0]) > 1e-3).argmax(axis=0)]
    assert first == pytest.approx([0.1, 0.103, 0.106], abs=1.1e-4)


def test_a_relay_sees_a_fault_at_its_own_terminal(play):
    relay = {"kind": "overcurrent", "element": "breaker:line:0:from", "pickup_ka": 1.0}
    fault = event("fault", 0.1, element="line:0", resistance_ohm=20.0)
    run = play(two_buses(p_mw=0.0, q_mvar=0.0), [fault], STILL, duration=1, equipment=[relay], plant__record=["bus:0"])
    assert list(actions(run)) == ["breaker:line:0:from"]
    peak = np.sqrt(2 / 3) * 110 / abs(110**2 / 2000 * np.exp(1j * np.arctan(15)) + 20)
    assert np.abs(run["transients/0/current"]).max() == pytest.approx(peak, rel=0.01)


def test_a_breaker_that_the_script_opens_does_not_reclose(play):
    equipment = [
        {"kind": "overcurrent", "element": "breaker:line:0:from", "pickup_ka": 1.0},
        {"kind": "breaker", "element": "line:0", "reclose": [0.3]},
    ]
    events = [event("fault", 0.1, element="bus:1", duration=0.1), event("open", 0.3, element="breaker:line:0:from")]
    run = play(two_buses(), events, STILL, duration=8, equipment=equipment)
    assert not actions(run, "reclose")
    assert run.closed("truth", "breaker:line:0:from").tolist() == [1, 0]


@pytest.mark.parametrize(("share", "trips"), [(0.9, True), (1.1, False)])
def test_a_ground_relay_measures_the_sum_of_the_three_phases(play, share, trips):
    current = 110 / np.sqrt(3) / abs(110**2 / 2000 * np.exp(1j * np.arctan(15)) + 100)
    relay = {"kind": "overcurrent", "element": "line:0", "pickup_ka": 50.0, "ground_pickup_ka": share * current}
    fault = event("fault", 0.1, element="line:0", phases="ag", resistance_ohm=100.0)
    run = play(two_buses(p_mw=0.0, q_mvar=0.0), [fault], STILL, duration=1, equipment=[relay])
    assert bool(actions(run)) == trips
