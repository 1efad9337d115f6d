import numpy as np
import pandas as pd
import pytest

import twin
from support import STILL, History, assert_same_history, event, everything, network, runpp

NORTH = {"network.area": ["bus:0..2", "bus:16..17", "bus:24..29", "bus:36..37"], "plant.mode": "steady", "duration": 80}
OWN, FAR = [0, 1, 2, 16, 17, 24, 25, 26, 27, 28, 29, 36, 37], [3, 15, 38]


def test_exact_readings_give_the_area_and_the_slacks_angle_from_outside(play):
    run = play("case39", [], NORTH | STILL)
    assert {int(meter[6:]) for meter in run.meters if meter.startswith("v:")} == set(OWN)
    assert run["network/boundary"].tolist() == FAR
    estimate = run.voltage("estimate")[-1]
    np.testing.assert_allclose(estimate[OWN + FAR], runpp(network("case39"))[OWN + FAR], atol=1e-6)
    assert np.isnan(np.delete(estimate, OWN + FAR)).all()
    assert not run["estimate/status"].any()


@pytest.mark.slow
def test_an_outage_next_door_is_unheard_and_shows_in_the_matching_and_the_violations():
    run = History(twin.run("unseen-outage"))
    assert set(run.closed("scada", "breaker:line:19:from")) == {-1}
    assert not len(run["scada/events"])
    assert run["score/error_pu"].max() < 0.004
    before, after = np.split(run["estimate/boundary_p_mw"], 2)
    assert np.abs(after.mean(axis=0) - before.mean(axis=0)).max() > 20 * before.std(axis=0).max()
    early, late = run.card.contingencies
    assert not early.missed + early.invented
    assert late.missed[0].truth - late.missed[0].estimate > 30
    assert "N-1 at 3 min" in str(run.card)
    np.testing.assert_allclose(runpp(twin.snapshot(run.path))[:3], run.voltage("estimate")[-1, :3], atol=1e-7)
    assert_same_history(run.path, twin.replay(run.path).history, but=["origin"])


def test_the_stages_work_inside_and_a_tie_may_open(play):
    events = [event("open", 12, element="line:31", reported=False), event("open", 40, element="line:1")]
    run = play("case39", [*events, event("gross-error", 60, meter="p:line:2:from", error=50.0, duration=8)], NORTH)
    assert run.found == [("topology", "line:31"), ("bad-data", "p:line:2:from")]
    assert not run["estimate/status"].any()
    assert np.isfinite(run["estimate/boundary_p_mw"]).all()
    assert run["score/error_pu"][-3:].max() < 0.004


def test_transformers_of_two_and_three_windings_may_be_ties(play):
    run = play(everything(), [], STILL, network__area=["bus:20..23"], duration=8)
    assert not run["estimate/status"].any()
    assert run["score/error_pu"].max() < 1e-4  # The equivalent gives the angle between its two pieces.


def test_your_own_readings_of_an_area(play):
    run = play("case39", [], NORTH | STILL, duration=4)
    settings = {"network.area": NORTH["network.area"]}
    found = twin.estimate(
        network("case39"), pd.DataFrame(run["scada/value"], columns=run.meters).assign(time=0), set=settings
    )
    np.testing.assert_allclose(found.buses.va_degree, run["truth/va_degree"][0, sorted(OWN + FAR)], atol=1e-4)
    assert twin.check("case39", set=settings).observable


def test_a_meter_outside_is_refused():
    meters = pd.DataFrame({"meter": ["v:bus:0", "p:bus:3", "v:bus:20"], "sigma": 1.0})
    with pytest.raises(twin.InputError, match="outside it and its ties: p:bus:3, v:bus:20"):
        twin.check("case39", meters, set={"network.area": NORTH["network.area"]})


def test_an_area_in_pieces_gets_a_notice(play, caplog):
    play("case24_ieee_rts", duration=4, network__area=["bus:0..9"])
    assert "pieces" not in caplog.text
    play("case24_ieee_rts", duration=4, network__area=["bus:0..1", "bus:20..21"])
    assert "fall into 2 pieces" in caplog.text


def test_an_operator_cannot_watch_the_outside(play):
    with pytest.raises(twin.InputError, match=r"line:25 lies outside network\.area"):
        play("case24_ieee_rts", network__area=["bus:0..9"], operators=[{"kind": "overload", "elements": ["line:25"]}])
