"""Kinds of input that have broken other estimators."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import twin
from support import STILL, empty_network, event, feeder, measure, meter_list, network, phasors, powers


def assert_is_the_power_flow(result, net, atol=1e-7):
    assert result.status == "solved"
    assert_allclose(phasors(result.buses), phasors(net.res_bus), rtol=0, atol=atol)
    assert result.findings.empty


def busbars():
    net = feeder([3.0])
    pp.create_bus(net, 20.0)
    pp.create_switch(net, 1, 2, "b")
    pp.create_load(net, 2, 5.0, 1.5)
    return net


def test_busbars_on_a_closed_coupler_add_up():
    net = measure(busbars(), ["v:bus:0", *powers("bus:1", "bus:2")])
    result = twin.estimate(net)
    assert_is_the_power_flow(result, net)
    assert result.branches.p_to_mw["line:0"] == pytest.approx(-8)
    assert result.branches.p_from_mw["switch:0"] == pytest.approx(5)


def test_one_metered_busbar_is_not_taken_for_the_total():
    alone = twin.estimate(measure(busbars(), ["v:bus:0", *powers("bus:1")]))
    assert alone.status == "partly observable"
    assert np.isnan(alone.branches.p_to_mw["line:0"])
    net = measure(busbars(), ["v:bus:0", *powers("bus:1", "line:0:from")])
    assert_is_the_power_flow(twin.estimate(net), net)
    assert twin.estimate(net).buses.p_mw[[1, 2]].tolist() == pytest.approx([3, 5])


def test_a_flow_meter_in_a_coupler_gives_the_other_busbar():
    net = measure(busbars(), ["v:bus:0", *powers("bus:1")])
    scan = pd.DataFrame([[1.02, 3.0, 0.9, 5.0, 1.5]], columns=["v:bus:0", *powers("bus:1", "switch:0")])
    assert_is_the_power_flow(twin.estimate(net, scan), net)


@pytest.mark.parametrize("spare", [0, 1])
def test_a_line_out_of_service_beside_a_three_winding_transformer_is_as_if_deleted(spare):
    net = empty_network()
    pp.create_buses(net, 4, [110.0, 110.0, 20.0, 10.0])
    pp.create_ext_grid(net, 0)
    for line in range(2):
        pp.create_line(net, 0, 1, 10 + line, "149-AL1/24-ST1A 110.0", in_service=line != spare)
    pp.create_transformer3w(net, 1, 2, 3, "63/25/38 MVA 110/20/10 kV")
    pp.create_loads(net, [2, 3], [10, 15], [3, 4])
    measure(net, ["v:bus:0", *powers(f"line:{1 - spare}:from", "trafo3w:0:hv", "trafo3w:0:mv", "trafo3w:0:lv")])
    assert_is_the_power_flow(twin.estimate(net), net)
    net.measurement["value"] += np.random.default_rng(1).normal(0, net.measurement.std_dev.astype(float))
    beside = twin.estimate(net)
    net.line = net.line.drop(spare)
    assert_allclose(phasors(beside.buses), phasors(twin.estimate(net).buses), rtol=0, atol=1e-10)
    assert beside.branches.p_from_mw["trafo3w:0:lv"] == pytest.approx(-15, abs=0.2)


@pytest.mark.parametrize("ends", [[2], [3], [2, 3]])
def test_a_last_bus_that_is_cut_off_is_dead_and_the_rest_solves(ends):
    net = feeder([1.0, 2.0, 0.5])
    net.line["c_nf_per_km"] = 300.0
    for bus in ends:
        pp.create_switch(net, bus, 2, "l", closed=False)
    measure(net, ["v:bus:0", "v:bus:3", *powers("bus:1", "bus:2", "bus:3", "line:0:from", "line:2:from")])
    result = twin.estimate(net)
    assert_is_the_power_flow(result, net)
    assert result.buses.dead.tolist() == [False, False, False, True]


def test_behind_a_150_degree_transformer_only_the_empty_bus_is_a_zero_injection():
    net = feeder([1.0])
    pp.create_buses(net, 2, 0.4)
    pp.create_transformer(net, 1, 2, "0.4 MVA 20/0.4 kV")
    pp.create_line(net, 2, 3, 0.1, "NAYY 4x150 SE")
    pp.create_load(net, 2, 0.2, 0.05)
    measure(net, ["v:bus:0", *powers("line:0:from", "bus:1")], {"p": 0.001, "q": 0.001})
    result = twin.estimate(net)
    assert_is_the_power_flow(result, net)
    assert result.buses.va_degree[3] < -150
    assert result.buses.p_mw[[2, 3]].tolist() == pytest.approx([0.2, 0], abs=1e-6)


@pytest.mark.parametrize("sn_mva", [1, 10, 100])
def test_labels_and_the_power_base_do_not_matter(sn_mva):
    net = feeder([1.0, 2.0, 0.5], [7, 3, 120, 45], sn_mva)
    measure(net, ["v:bus:7", *powers("bus:3", "bus:120", "line:0:from", "line:2:to")])
    result = twin.estimate(net)
    assert_is_the_power_flow(result, net)
    assert result.buses.p_mw[[3, 120, 45]].tolist() == pytest.approx([1, 2, 0.5], abs=1e-6)


def test_a_capacitor_on_a_metered_bus_counts_once():
    net = feeder([2.0])
    pp.create_shunt(net, 1, -1.5)
    measure(net, ["v:bus:0", "p:bus:1", *powers("line:0:from")])
    pp.create_measurement(net, "q", "bus", 0.6, 0.05, 1)
    result = twin.estimate(net)
    assert_is_the_power_flow(result, net)
    assert result.objective < 1e-9


def test_enough_meters_by_count_but_none_on_one_line():
    net = measure(feeder([1.0] * 3), ["v:bus:0", "v:bus:1", *powers("bus:0", "line:0:from", "line:0:to", "line:2:to")])
    result = twin.estimate(net)
    assert result.status == "partly observable"
    assert result.findings.detail.tolist() == ["the readings do not determine bus:2, bus:3"]
    assert_allclose(phasors(result.buses), phasors(net.res_bus) * [1, 1, np.nan, np.nan], rtol=0, atol=1e-7)
    assert twin.check(net).unobservable_buses == ["bus:2", "bus:3"]


@pytest.mark.parametrize("sigma", [0, -0.1, np.nan])
def test_a_sigma_that_is_not_positive_is_refused_by_name(sigma):
    with pytest.raises(twin.InputError, match="measurement:1: p:line:0:to has sigma"):
        twin.estimate(measure(feeder([1.0]), ["v:bus:0", "p:line:0:to"], {"p": sigma}))


def ammeter_feeder(spur_mw, generator_mw=0.0):
    net = feeder([1.0, 2.0, 0.8])
    pp.create_bus(net, 20.0)
    pp.create_line_from_parameters(net, 1, 4, 1.0, 0.2, 0.15, 0.0, 0.4)
    if spur_mw is not None:
        pp.create_load(net, 4, spur_mw)
    pp.create_sgen(net, 3, generator_mw)
    return net


@pytest.mark.parametrize("spur_mw", [None, 0.0])
@pytest.mark.parametrize("others", [powers("line:0:from", "bus:2", "bus:3"), ["q:bus:1", "q:bus:2", "q:bus:3"]])
@pytest.mark.parametrize("generator_mw", [0.0, 1.6])
def test_ammeters_with_an_unloaded_spur_from_a_flat_start(spur_mw, others, generator_mw):
    net = ammeter_feeder(spur_mw, generator_mw)
    measure(net, ["v:bus:0", *others, *(f"i:line:{line}:from" for line in range(4))])
    assert_is_the_power_flow(twin.estimate(net), net)
    exact, rng = net.measurement.value.copy(), np.random.default_rng(3)
    for _ in range(8):
        net.measurement["value"] = exact + rng.normal(0, net.measurement.std_dev.astype(float))
        result = twin.estimate(net)
        assert result.status == "solved"
        assert_allclose(result.branches.p_from_mw, net.res_line.p_from_mw, atol=0.3)


def test_ammeters_that_alone_decide_a_direction_are_named():
    meters = ["v:bus:0", *powers("line:0:from", "line:1:from"), "q:bus:3", "i:line:2:from", "i:line:0:to"]
    found = twin.check(feeder([1.0] * 3), meter_list(meters))
    assert found.observable
    assert (found.ambiguous_buses, found.deciding_ammeters) == (["bus:3"], ["i:line:2:from"])
    assert found.meters_to_add == ["p:line:2:from"]


def test_only_the_redundant_bad_meter_goes_and_the_critical_one_is_untestable():
    net = feeder([1.0, 2.0])
    measure(net, ["v:bus:0", "v:bus:1", *powers("bus:0", "line:0:from", "line:0:to", "line:1:from")])
    net.measurement.loc[4, "value"] += 2.0
    result = twin.estimate(net)
    assert result.findings[["kind", "subject"]].values.tolist() == [["bad-data", "p:line:0:from"]]
    assert result.residuals.query("rejected").index.tolist() == ["p:line:0:from"]
    assert (
        result.residuals.query("not testable").index.tolist()
        == powers("line:1:from")
        == twin.check(net).critical_meters
    )
    assert_allclose(phasors(result.buses), phasors(net.res_bus), rtol=0, atol=1e-7)


@pytest.mark.parametrize("ohm", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("method", ["tracking", "orthogonal", "hybrid", "peters-wilkinson", "hachtel"])
def test_a_link_of_almost_no_impedance_feeding_a_ring(ohm, method):
    net = feeder([None, 2.0, 1.0, 3.0])
    net.line.loc[0, ["r_ohm_per_km", "x_ohm_per_km"]] = 1e-3
    pp.create_line_from_parameters(net, 4, 1, 2.0, 0.2, 0.15, 0.0, 0.4)
    measure(net, ["v:bus:0", "v:bus:3", *powers("bus:2", "bus:3", "bus:4", "line:0:to", "line:1:from")])
    net.line.loc[0, ["r_ohm_per_km", "x_ohm_per_km"]] = ohm
    net.ext_grid.vm_pu = 1.02
    result = twin.estimate(net, set={"estimator.method": method})
    assert_is_the_power_flow(result, net, atol=5e-5)
    assert result.branches.p_to_mw["line:0"] == pytest.approx(net.res_line.p_to_mw[0], abs=1e-4)
    assert result.buses.vm_std_pu[0] == pytest.approx(0.004 / 2**0.5, rel=0.02)


@pytest.mark.parametrize(("pmus", "unobservable"), [((0, 1), [2, 3]), ((0, 3), []), ((2, 3), [0, 1])])
def test_each_observable_island_needs_a_pmu_of_its_own(pmus, unobservable):
    meters = ["v:bus:0", "v:bus:3", *powers("line:0:from", "line:2:from"), *(f"va:bus:{bus}" for bus in pmus)]
    net = measure(feeder([1.0] * 3), meters)
    result = twin.estimate(net)
    assert result.buses.query("not observable").index.tolist() == unobservable
    assert_allclose(result.buses.va_degree.drop(unobservable), net.res_bus.va_degree.drop(unobservable), atol=1e-6)
    for method in ("numerical", "topological"):
        assert twin.check(net, method=method).unobservable_buses == [f"bus:{bus}" for bus in unobservable]


@pytest.mark.parametrize("name", ["case14", "case118", "create_cigre_network_mv"])
@pytest.mark.parametrize("turn", [0, 170])
def test_pmus_alone_give_the_state_in_their_own_frame(name, turn):
    net = network(name)
    net.ext_grid.va_degree += turn
    ends = [f"line:{k}:from" for k in net.line.index] + [f"trafo:{k}:hv" for k in net.trafo.index]
    measure(
        net, ["v:bus:1", "va:bus:1", *(f"{quantity}:{end}" for end in ends for quantity in ("i", "ia"))], {"i": 1e-5}
    )
    net.measurement.loc[net.measurement.measurement_type == "i", "std_dev"] = 1e-3 * net.measurement.value.abs() + 1e-5
    net.ext_grid.va_degree -= turn
    assert_is_the_power_flow(twin.estimate(net), net, atol=1e-6)


def test_every_kind_of_meter_together_in_the_loop(play, tmp_path):
    meters = {
        f"{quantity}:line:{line}:to": sigma for line in range(12) for quantity, sigma in (("i", 0.002), ("ia", 0.3))
    }
    meters |= {"v:bus:0": 0.002, "va:bus:0": 0.05, "v:bus:8": 0.002, "va:bus:8": 0.05, "i:trafo:0:lv": 0.005}
    meters |= dict.fromkeys(powers(*(f"bus:{bus}" for bus in range(1, 15))), 0.03)
    meter_list(meters, list(meters.values())).to_csv(tmp_path / "meters.csv", index=False)
    run = play("create_cigre_network_mv", scada__meters=tmp_path / "meters.csv")
    assert not run["estimate/status"].any()
    assert not run.findings
    assert_allclose(run.voltage("estimate"), run.voltage("truth"), atol=0.008)


def test_after_a_first_scan_with_no_reading_the_second_solves(play):
    run = play(
        events=[event("outage", 0, element=f"bus:{bus}", duration=4) for bus in range(14)], settings=STILL, duration=8
    )
    assert run["estimate/status"].tolist() == [2, 0]
    assert_allclose(run.voltage("estimate"), run.voltage("truth") * [[np.nan], [1]], rtol=0, atol=1e-7)


def branch_ends(net):
    return [f"line:{k}:from" for k in net.line.index] + [f"trafo:{k}:hv" for k in net.trafo.index]


@pytest.mark.parametrize("name", ["case33bw", "create_cigre_network_mv", "create_cigre_network_lv"])
def test_ammeters_and_reactive_flows_on_a_long_feeder_give_the_right_directions(name, caplog):
    net = network(name)
    meters = ["v:bus:0", *(f"{quantity}:{end}" for end in branch_ends(net) for quantity in "iq")]
    assert_is_the_power_flow(twin.estimate(measure(net, meters, {"q": 0.001, "i": 1e-4})), net, atol=1e-4)
    assert "directions are assumed from the loads" in caplog.text


def test_pseudo_measurements_with_very_uneven_sigmas():
    net = network("create_cigre_network_lv")
    measure(net, ["v:bus:0", *powers(*(f"bus:{bus}" for bus in net.bus.index))])
    net.measurement.loc[1:, "std_dev"] = np.maximum(0.3 * net.measurement.value[1:].abs(), 1e-4)
    assert_is_the_power_flow(twin.estimate(net), net)


@pytest.mark.parametrize("degrees", [180, 120])
def test_a_reversed_or_swapped_current_phase_is_the_one_rejection(degrees):
    net = network("case30")
    meters = [f"{quantity}:bus:{bus}" for bus in net.bus.index for quantity in ("v", "va")]
    meters += [f"{quantity}:{end}" for end in branch_ends(net) for quantity in ("i", "ia")]
    exact = measure(net, meters).measurement.value.copy()
    for line in (0, 3, 6, 8, 9, 15, 18):
        net.measurement["value"] = exact + degrees * (np.array(meters) == f"ia:line:{line}:from")
        result = twin.estimate(net)
        assert result.findings.subject.tolist() == [f"ia:line:{line}:from"]
        assert_allclose(phasors(result.buses), phasors(net.res_bus), rtol=0, atol=1e-6)


def test_noisy_ammeters_with_no_reactive_reading_at_all():
    net = feeder([0.2] * 20)
    measure(net, ["v:bus:0", *(f"p:bus:{bus}" for bus in range(1, 21)), *(f"i:line:{k}:from" for k in range(20))])
    net.measurement["value"] += np.random.default_rng(0).normal(0, net.measurement.std_dev.astype(float))
    result = twin.estimate(net)
    assert result.status == "solved"
    assert_allclose(result.branches.p_from_mw, net.res_line.p_from_mw, atol=0.4)
