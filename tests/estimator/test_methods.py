"""The formulations, the robust estimators and the remedies for bad data, on one scan."""

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose

import twin
from estimator.settings import ROBUST_METHODS
from estimator.solve.formulations import CONSTRAINED, WEIGHTED
from peers import add_measurements
from support import STILL, everything, feeder, measure, network, phasors, powers, runpp

METHODS = ["tracking", *WEIGHTED, *CONSTRAINED, "fast-decoupled", *ROBUST_METHODS]
ALONE = {"estimator.topology": False, "estimator.parameters": False}


@pytest.fixture
def noisy(play):
    """IEEE 30 with a scan in its measurement table, the meters' ids, and the true voltages."""
    run = play("case_ieee30", duration=4)
    net = network("case_ieee30")
    add_measurements(net, run.meters, run["scada/value"][0], run["estimate/sigma"][0])
    return net, run.meters, run.voltage("truth")[0]


def solved(net, **settings):
    return twin.estimate(net, set=ALONE | {f"estimator.{key}": value for key, value in settings.items()})


def rejected(result):
    return set(result.residuals.index[result.residuals.rejected])


@pytest.mark.parametrize("method", METHODS)
def test_every_method_returns_the_power_flow_from_exact_readings(play, method):
    net = everything()
    run = play(net, settings=STILL, duration=8, estimator__method=method)
    assert_allclose(run.voltage("estimate")[1], runpp(net), rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", [*WEIGHTED, *CONSTRAINED])
def test_the_exact_formulations_agree_in_state_and_in_residuals(noisy, method):
    ours, default = solved(noisy[0], method=method), solved(noisy[0])
    assert_allclose(phasors(ours.buses), phasors(default.buses), rtol=0, atol=1e-7)
    assert_allclose(ours.residuals.normalised, default.residuals.normalised, atol=0.02)


def test_the_fast_decoupled_estimate_lies_near_the_optimum_and_not_on_it(noisy):
    ours, default = solved(noisy[0], method="fast-decoupled"), solved(noisy[0])
    assert 1e-5 < np.abs(phasors(ours.buses) - phasors(default.buses)).max() < 3 * default.buses.vm_std_pu.max()
    assert ours.findings.empty


@pytest.mark.parametrize("method", ROBUST_METHODS)
def test_a_robust_method_withstands_gross_errors_with_every_reading_in_use(noisy, method):
    net, meters, truth = noisy
    wrong = ["p:bus:29", "q:line:17:from", "v:bus:6"]
    net.measurement.loc[[meters.index(meter) for meter in wrong], "value"] += [60, -50, 0.4]
    dragged, ours = (solved(net, method=name, bad_data="none") for name in ("tracking", method))
    assert np.abs(phasors(dragged.buses) - truth).max() > 0.05
    assert np.abs(phasors(ours.buses) - truth).max() < 0.012
    assert rejected(solved(net, method=method)) == set(wrong)


def test_each_robust_method_minimises_its_own_objective(noisy):
    sizes = {
        method: (lambda rows: np.abs(rows.residual / rows.sigma).to_numpy())(solved(noisy[0], method=method).residuals)
        for method in ("tracking", *ROBUST_METHODS)
    }
    objectives = {
        "tracking": lambda r: np.sum(r**2),
        "least-absolute-value": np.sum,
        "huber": lambda r: np.sum(np.where(r < 1.5, r**2, 3 * r - 2.25)),
        "least-trimmed-squares": lambda r: np.sum(np.sort(r)[:-18] ** 2),
    }
    for method, objective in objectives.items():
        assert all(objective(sizes[method]) < objective(sizes[other]) - 0.05 for other in sizes if other != method)
    assert np.sum(sizes["least-absolute-value"] < 1e-3) >= 59 - 12  # It fits as many readings as it has freedom.


def test_on_one_voltage_the_robust_methods_are_the_textbook_locations():
    net = feeder([])
    for value in (1.0, 1.001, 1.003, 1.004, 1.1):
        pp.create_measurement(net, "v", "bus", value, 0.004, 0, check_existing=False)
    found = [solved(net, method=method, bad_data="none").buses.vm_pu[0] for method in ROBUST_METHODS]
    assert found == pytest.approx([1.003, 1.002 + 1.5 * 0.004 / 4, 1.002], abs=1e-6)


def test_a_leverage_point_is_flagged():
    net = feeder([1.0, 1.0])
    pp.create_line_from_parameters(net, 0, 2, 1.0, 0.004, 0.003, 0.0, 0.4)
    pp.create_load(net, 1, 0.0)
    measure(net, ["v:bus:0", *powers("line:0:from", "line:0:to", "line:1:from", "line:1:to", "line:2:from")])
    flagged = solved(net).residuals.query("leverage_point").index.tolist()
    assert flagged == twin.check(net).leverage_points == ["v:bus:0", *powers("line:2:from")]


@pytest.mark.parametrize("bad_data", ["remove", "correct", "hypothesis"])
def test_each_remedy_names_three_errors_and_restores_the_estimate(noisy, bad_data):
    net, meters, _ = noisy
    wrong = ["p:line:0:from", "q:bus:11", "v:bus:20"]
    rows = [meters.index(meter) for meter in wrong]
    net.measurement.loc[rows, "value"] += 20 * net.measurement.std_dev[rows]
    result = solved(net, bad_data=bad_data)
    assert rejected(result) == set(wrong)
    net.measurement = net.measurement.drop(rows)
    assert_allclose(phasors(result.buses), phasors(solved(net).buses), atol=2e-4 if bad_data == "correct" else 1e-7)


@pytest.mark.parametrize("wrong", [{"p:bus:0": -20, "p:line:0:from": 20}, {"p:bus:10": 20, "p:bus:9": -20}])
def test_hypothesis_testing_names_errors_that_agree_where_the_largest_residual_blames_others(wrong):
    net = network("case14")
    places = [f"bus:{bus}" for bus in range(14) if bus not in (6, 8)] + [f"line:{line}:from" for line in range(15)]
    measure(net, [*(f"v:bus:{bus}" for bus in range(14)), *powers(*places)], {"p": 1.0, "q": 1.0})
    net.measurement["value"] += [wrong.get(meter, 0) for meter in solved(net).residuals.index]
    assert rejected(solved(net, bad_data="hypothesis")) == set(wrong)
    assert rejected(solved(net)).isdisjoint(wrong)


def test_the_default_recovers_from_weights_that_defeat_the_normal_equations(noisy):
    net, meters, truth = noisy
    net.measurement.loc[[meters.index(meter) for meter in ("p:bus:3", "q:bus:14", "p:line:20:from")], "std_dev"] = 1e-8
    assert solved(net, method="normal").status == "failed"
    assert_allclose(phasors(solved(net).buses), phasors(solved(net, method="hachtel").buses), rtol=0, atol=1e-6)
    assert_allclose(phasors(solved(net).buses), truth, atol=0.02)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "fast-decoupled"}, "cannot use a current, such as i:line:0:from"),
        ({"method": "huber", "bad_data": "correct"}, "finds bad data itself"),
        ({"method": "hubert"}, "did you mean 'huber'"),
    ],
)
def test_a_method_that_cannot_serve_is_refused(settings, message):
    with pytest.raises(twin.InputError, match=message):
        solved(measure(feeder([1.0]), ["v:bus:0", "i:line:0:from"]), **settings)
