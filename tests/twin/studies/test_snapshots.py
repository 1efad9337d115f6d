import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.contingency import run_contingency

import twin
from support import STILL, event, everything, network, runpp

STEADY = {"plant.mode": "steady", "duration": 60}


@pytest.mark.slow
def test_it_solves_to_each_scan_with_the_statuses_that_are_believed(play):
    events = [event("open", 8, element="line:2", reported=False), event("open", 8, element="breaker:line:8:to")]
    run = play(everything(), [*events, event("close", 30, element="line:14")], STEADY)
    for group, at in (("estimate", 0), ("estimate", 22), ("estimate", 56), ("truth", 56)):
        twin.snapshot(run.path, "scan.json", at=at, truth=group == "truth", force=True)
        net = pp.from_json("scan.json")
        np.testing.assert_allclose(runpp(net), run.voltage(group)[at // 4], atol=1e-7)
        assert net.line.in_service[[2, 8, 14]].tolist() == [at < 8, True, at > 30]
        assert (net.res_line.p_to_mw[8] == pytest.approx(0, abs=1e-7)) == (at > 8)


def test_it_has_the_true_or_the_corrected_parameters_and_loads(play):
    wrong = [
        event("parameter", 0, element="line:2", x_factor=1.4),
        event("parameter", 0, element="trafo:0", x_factor=0.7),
    ]
    run, data = play("case14", wrong, STEADY | STILL, duration=240), network("case14")
    for truth, margin in ((True, 1e-6), (False, 0.02)):
        net = twin.snapshot(run.path, truth=truth)
        assert net.line.x_ohm_per_km[2] / data.line.x_ohm_per_km[2] == pytest.approx(1.4, rel=margin)
        assert net.trafo.vk_percent[0] / data.trafo.vk_percent[0] == pytest.approx(0.7, rel=margin)
        np.testing.assert_allclose(net.load.p_mw[:11], data.load.p_mw, rtol=margin)
        assert net.load.p_mw[11:].abs().sum() < margin


def test_pandapowers_optimal_power_flow_runs_on_it(play):
    net, data = twin.snapshot(play("case9", [], STEADY | STILL).path), network("case9")
    for one in (net, data):
        pp.runopp(one, numba=False)
    assert net.res_cost == pytest.approx(data.res_cost, rel=1e-5)


@pytest.mark.slow
def test_the_violations_are_those_of_pandapowers_contingency_analysis(play):
    run = play(
        "case39", [event("open", 20, element="line:7", reported=False)], STEADY | STILL, estimator__topology=False
    )
    before, after = twin.score(run.path, contingencies=[16, "40 s"]).contingencies
    assert (before.missed, before.invented, before.outages) == ([], [], 46)
    assert before.agreed > 0
    worst = next(one for one in after.missed if one.element.startswith("line") and one.outage.startswith("line"))
    for truth, percent in ((True, worst.truth), (False, worst.estimate)):
        net = twin.snapshot(run.path, at=40, truth=truth)
        run_contingency(net, {"line": {"index": [int(worst.outage[5:])]}}, numba=False)
        assert net.res_line.max_loading_percent[int(worst.element[5:])] == pytest.approx(percent, abs=1e-4)
    assert worst.truth > 100 > worst.estimate


def test_a_bus_that_is_not_observed_is_named(play, caplog):
    dark = [event("outage", 0, element=one) for one in ("bus:7", "bus:6")]
    run = play("case14", dark, STEADY, estimator__zero_injections="none")
    seen = ~np.isnan(estimate := run.voltage("estimate")[-1])
    np.testing.assert_allclose(runpp(twin.snapshot(run.path))[seen], estimate[seen], atol=1e-7)
    assert "bus:7 could not be observed" in caplog.text


def test_what_a_history_cannot_give_is_refused(play):
    with pytest.raises(twin.InputError, match="no scan at 5 min; its scans run from 0 s to 56 s"):
        twin.snapshot(play("case9", [], STEADY).path, at="5 min")
    with pytest.raises(twin.InputError, match="three phases"):
        twin.snapshot(play("case9", [], duration=4, network__phases=3).path)
    with pytest.raises(twin.InputError, match=r"score\.contingencies: 2 min is not before the end"):
        twin.run({"duration": 60, "network": {"source": "case9"}, "score": {"contingencies": ["2 min"]}})


@pytest.mark.parametrize("net", [network("case30"), everything()], ids=["IEEE 30", "every element"])
def test_penalty_factors_are_pandapowers_finite_differences(net):
    def slacks(bus, mw):
        trial = copy.deepcopy(net)
        pp.create_sgen(trial, bus, mw)
        runpp(trial)
        return trial.res_ext_grid.p_mw.sum() + trial.res_gen.p_mw[trial.gen.slack].sum()

    found = twin.penalties(net)
    expected = [0.02 / (slacks(bus, -0.01) - slacks(bus, 0.01)) for bus in found.bus]
    np.testing.assert_allclose(found.penalty_factor, expected, rtol=1e-6)
    assert np.ptp(expected) > 0.002


def test_a_bus_that_is_held_at_its_limit_breaks_none(play):
    (cost,) = play("case24_ieee_rts", settings=STILL, duration=4, score__contingencies=[0]).card.contingencies
    assert (cost.missed, cost.invented) == ([], [])
