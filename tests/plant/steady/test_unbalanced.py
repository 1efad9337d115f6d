"""The three-phase plant against OpenDSS, pandapower and the textbook."""

from pathlib import Path

import numpy as np
import opendssdirect
import pandapower as pp
import pytest

import twin
from support import STILL, empty_network, event, everything, network, outside_file, runpp, textbook_feeder

POSITIVE = np.exp(-2j * np.pi / 3 * np.arange(3))
FEEDER = """
new circuit.small basekv=33 pu=1.02 angle=10 mvasc3=300 mvasc1=250
new transformer.sub phases=3 windings=2 xhl=7 buses=[sourcebus head] conns=[delta wye] kvs=[33 11]
~ kvas=[5000 5000] %imag=1 %noloadloss=0.2
new transformer.reg phases=1 xhl=0.1 buses=[mid.2 boosted.2] kvs=[6.35 6.35] kvas=[900 900]
new regcontrol.reg transformer=reg winding=2 vreg=124 band=1 ptratio=52.9
new linecode.three nphases=3 units=km rmatrix=[0.4|0.1 0.41|0.1 0.11 0.4] xmatrix=[0.7|0.3 0.72|0.25 0.3 0.7]
~ cmatrix=[9|-2 9|-1 -2 9]
new line.main bus1=head bus2=mid linecode=three length=4 units=km
new line.two phases=2 bus1=mid.3.1 bus2=fork.3.1 r1=0.5 x1=0.4 r0=1.1 x0=1.3 length=2
new line.tie bus1=mid bus2=far switch=yes r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0
new line.spare bus1=head bus2=far linecode=three length=3 units=km
new transformer.works xhl=4 buses=[far works] conns=[delta delta] kvs=[11 0.4] kvas=[400 400]
new load.works bus1=works conn=delta kv=0.4 kw=200 kvar=80
new load.mid bus1=mid kv=11 kw=2500 kvar=1300 model=1
new load.fork bus1=fork.3.1 phases=1 conn=delta kv=11 kw=400 kvar=100 model=5
new load.zip bus1=fork.1 phases=1 kv=6.35 kw=150 kvar=50 model=8 zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0.1] vminpu=0.7
new load.boosted bus1=boosted.2 phases=1 kv=6.35 kw=300 kvar=90 model=2
new generator.sun bus1=far.3 phases=1 kv=6.35 kw=120 pf=1 vminpu=0.7
new capacitor.bank bus1=mid conn=delta kv=11 kvar=300
open line.spare term=2
set voltagebases=[33 11 0.4]
calcvoltagebases
"""


def by_opendss(path, *commands):
    dss = opendssdirect.dss.NewContext()
    dss.Basic.AllowChangeDir(False)
    for command in (
        f'redirect "{path}"',
        "solve",
        "set controlmode=off tolerance=1e-9 maxiterations=99",
        *commands,
        "solve",
    ):
        dss.Text.Command(command)
    voltage = np.full((dss.Circuit.NumBuses(), 3), np.nan + 0j)
    for bus in range(len(voltage)):
        dss.Circuit.SetActiveBusi(bus)
        voltage[bus, np.array(dss.Bus.Nodes()) - 1] = np.array(dss.Bus.PuVoltage()).view(complex)
    return voltage


@pytest.fixture
def feeder():
    Path("small.dss").write_text(FEEDER)
    return Path("small.dss").absolute()


def run(path, events=(), **keys):
    scenario = {"duration": 4, "network": {"source": str(path)}, "events": list(events)}
    with twin.History(twin.run(scenario, force=True, set=STILL | keys).history) as history:
        size, angle = (history.read(f"truth/{part}_abc").to_numpy()[-1] for part in ("vm_pu", "va_degree"))
    return (size * np.exp(1j * np.radians(angle))).reshape(-1, 3)


@pytest.mark.parametrize("name", ["13Bus/IEEE13Nodeckt.dss", "123Bus/IEEE123Master.dss", None])
def test_feeders_equal_opendss_with_nan_for_absent_phases(name, feeder):
    path = outside_file(f"feeders/{name}") if name else feeder
    np.testing.assert_allclose(run(path), by_opendss(path), atol=2e-6)


def test_an_open_pole_equals_opendss(feeder):
    """Phase a of the fork then hangs on phase c through a delta load."""
    ours = run(feeder, [event("open", 0, element="line.two", phases="a")], **{"plant.mode": "steady"})
    theirs = by_opendss(
        feeder, "edit load.zip zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0]", "open line.two 1 2", "open line.two 2 2"
    )
    np.testing.assert_allclose(np.abs(ours), np.abs(theirs), atol=1e-4)


def by_pandapower(net):
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10)
    return np.column_stack(
        [net.res_bus_3ph[f"vm_{p}_pu"] * np.exp(1j * np.radians(net.res_bus_3ph[f"va_{p}_degree"])) for p in "abc"]
    )


def test_the_european_feeder_equals_runpp_3ph(play):
    net = network("ieee_european_lv_asymmetric")
    ours = play(net, settings=STILL, duration=4, network__phases=3)
    np.testing.assert_allclose(ours.voltage("truth", "_abc")[0], by_pandapower(net), atol=1e-5)
    np.testing.assert_allclose(ours.voltage("estimate", "_abc"), ours.voltage("truth", "_abc"), atol=1e-7)


@pytest.mark.parametrize(("group", "shift"), [("Dyn", 150), ("YNyn", 0)])
def test_a_weak_grid_and_delta_loads_equal_runpp_3ph(play, group, shift):
    net = empty_network()
    pp.create_buses(net, 3, [20, 0.4, 0.4])
    pp.create_ext_grid(net, 0, va_degree=20, s_sc_max_mva=20, rx_max=0.3, x0x_max=1.5, r0x0_max=0.2)
    zero = {"vk0_percent": 5, "vkr0_percent": 1, "mag0_percent": 300, "mag0_rx": 0.1, "si0_hv_partial": 0.7}
    pp.create_transformer_from_parameters(net, 0, 1, 0.4, 20, 0.4, 1.2, 6, 0, 0, shift, vector_group=group, **zero)
    pp.create_line_from_parameters(
        net, 1, 2, 0.1, 0.2, 0.08, 200, 0.3, r0_ohm_per_km=0.8, x0_ohm_per_km=0.3, c0_nf_per_km=100
    )
    pp.create_asymmetric_load(net, 2, 0.06, 0.01, 0.02, 0.02, 0, 0.01)
    pp.create_asymmetric_load(net, 1, 0.01, 0.05, 0, 0, 0.02, 0, type="delta")
    ours = play(net, settings=STILL, duration=4, network__phases=3)
    np.testing.assert_allclose(ours.voltage("truth", "_abc")[0], by_pandapower(net), atol=1e-5)
    np.testing.assert_allclose(ours.voltage("estimate", "_abc"), ours.voltage("truth", "_abc"), atol=1e-7)


@pytest.mark.parametrize("limits", [False, True])
def test_a_balanced_network_equals_runpp_in_each_phase(play, limits):
    net = everything()
    net.impedance[["rtf_pu", "xtf_pu"]] = net.impedance[["rft_pu", "xft_pu"]].to_numpy()
    net.asymmetric_load["in_service"] = net.asymmetric_sgen["in_service"] = False
    ours = play(net, settings=STILL, duration=4, network__phases=3, plant__reactive_limits=limits)
    expected = runpp(net, enforce_q_lims=limits)
    np.testing.assert_allclose(ours.voltage("truth", "_abc")[0], expected[:, None] * POSITIVE, atol=1e-7)
    np.testing.assert_allclose(ours.voltage("truth")[0], expected, atol=1e-7)
    assert ours.meter("truth/value", "p:line:5:from:b")[0] == pytest.approx(net.res_line.p_from_mw[5] / 3)


def test_an_untransposed_line_drops_what_its_matrix_says(play):
    net = textbook_feeder()
    ours = play(net, settings=STILL, duration=4, network__phases=3, network__mutual_ratio=0.6)
    (head, middle, _), own, mutual = ours.voltage("truth", "_abc")[0], 2.4388e-3 + 6.1727e-3j, 0.4132e-3 + 3.2579e-3j
    power = np.array([complex(*(ours.meter("truth/value", f"{x}:line:0:from:{p}")[0] for x in "pq")) for p in "abc"])
    matrix = own * np.eye(3) + mutual * np.array([[0, 1, 0.6], [1, 0, 1], [0.6, 1, 0]])
    np.testing.assert_allclose(head - middle, matrix @ np.conj(power / head), rtol=1e-6)


def test_a_window_starts_from_the_unbalanced_state_and_opens_one_pole(play, feeder):
    events = [event("open", 2, element="line.main", phases="c")]
    ours = play(str(feeder), events, STILL, duration=8, scada__period=1, plant__record=["mid", "fork"])
    time, kilovolts = ours["transients/0/time"], ours["transients/0/voltage"]
    before, steady = time < 2, ours.voltage("truth", "_abc")[0, [2, 4]] * 11 * np.sqrt(2 / 3)
    np.testing.assert_allclose(
        kilovolts[before], (steady * np.exp(120j * np.pi * time[before, None, None])).real, atol=1e-4
    )
    end = ours["transients/0/terminals"].tolist().index(b"line:0:to")
    peaks = np.abs(ours["transients/0/current"][time > 2.1, end]).max(axis=0)
    assert peaks[2] < 1e-6 < 0.05 < peaks[:2].min()
    assert ours.windows[0]["mismatch_pu"] < 1e-3
    assert ours.closed("truth", "breaker:line:0:to")[-1] == 1


def test_machines_ride_through_a_fault_on_an_unbalanced_grid(play):
    events = [
        event("fault", 1, element="line:3", phases="ag", duration=0.1, location=0.4),
        event("open", 1.06, element="line:3"),
    ]
    ours = play(events=events, duration=12, network__phases=3, network__phase_loads=[1, 1, 0.7])
    assert [(one["settled"], one["mismatch_pu"] < 1e-3) for one in ours.windows] == [(True, True)]
    assert not ours.findings


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("new isource.x bus1=mid amps=1", "Isource.x: an element of the class isource is not supported"),
        ("edit load.mid model=4", "Load.mid: the load model 4"),
        (
            "new transformer.ct phases=1 windings=3 buses=[mid.1 s.1.0 s.0.2] kvs=[6.35 .23 .23]",
            "Transformer.ct: .* 3 windings",
        ),
        ("new load.n bus1=mid.1.4 phases=1 kv=6.35 kw=1", "Load.n: it uses the node 4"),
        ("new lode.x", "OpenDSS says.*line"),
        ("doscmd touch ran", "OpenDSS says"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(line, cause):
    Path("bad.dss").write_text(FEEDER.replace("open line.spare", f"{line}\nopen line.spare"))
    with pytest.raises(twin.InputError, match=cause):
        run("bad.dss")
    assert not Path("ran").exists()


def test_a_script_leaves_no_files_and_no_other_folder(tmp_path):
    Path("shown.dss").write_text(FEEDER + "solve\nshow voltages\nexport powers\nplot circuit\n")
    run("shown.dss")
    assert (Path.cwd(), sorted(path.suffix for path in tmp_path.iterdir())) == (tmp_path, [".dss", ".h5"])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (
            {"events": [event("gross-error", 0, meter="v:fork:b", error=1.0)]},
            'bus:4 "fork" has no phase b, only a and c',
        ),
        ({"events": [event("fault", 0, element="fork")]}, "has no phase b"),
        ({"events": [event("noise", 0, meter="v:fork", factor=2.0)]}, "needs its phase"),
        ({"network.phases": 1}, "set network.phases = 3"),
        ({"estimator.method": "sequence"}, "all three at every bus"),
    ],
)
def test_a_phase_that_does_not_exist_is_refused(feeder, keys, cause):
    with pytest.raises(twin.InputError, match=cause):
        run(feeder, **keys)


def test_a_pole_opens_behind_a_constant_current_delta_load(play, feeder):
    run = play(feeder, [event("open", 0, element="line.two", phases="c")], STILL, plant__mode="steady", duration=4)
    expected = by_opendss(feeder, "open line.two 1 1", "open line.two 2 1")
    np.testing.assert_allclose(run["truth/vm_pu_abc"][0], np.abs(expected), atol=1e-5)


def test_a_window_starts_while_a_pole_is_open(play):
    pole = event("open", 1, element="line:3", phases="b", duration=3)
    run = play("case33bw", [pole], STILL, network__phases=3, plant__longest_window=0.1, duration=5)
    assert len(run.windows) == 2
    assert run.card.complete
