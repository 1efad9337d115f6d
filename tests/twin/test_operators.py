import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose

import twin
from support import STILL, History, event, everything, network, runpp, two_buses

EXACT = STILL | {"plant.mode": "steady"}


def own(code, **keys):
    return [{"kind": "python", "code": code} | keys]


def test_commands_take_effect_late_and_as_in_pandapower(play):
    def act(desk):
        if desk.time == 4:
            desk.set_position("trafo:3", 3)
            desk.set_position("trafo3w:2", -4)
            desk.set_position("shunt:0", 0)
            desk.redispatch("gen:0", -5)
            desk.shed("load:4", 0.25)
            desk.open("line:8")

    run, net = play(everything(), settings=EXACT, duration=24, operators=own(act, delay=9)), everything()
    assert_allclose(run.voltage("truth")[:4], [runpp(net)] * 4, atol=1e-8)
    net.trafo.loc[3, "tap_pos"], net.trafo3w.loc[2, "tap_pos"], net.shunt.loc[0, "step"] = 3, -4, 0
    net.gen.loc[0, "p_mw"], net.load.loc[4, "scaling"], net.line.loc[8, "in_service"] = 10, 0.75, False
    assert_allclose(run.voltage("truth")[4:], [runpp(net)] * 2, atol=1e-8)
    assert_allclose(run.voltage("estimate"), run.voltage("truth"), atol=1e-6)
    assert ({time for time, *_ in run.events}, run.card.commands, run.findings) == ({13.0}, 7, [])


def test_the_desk_shows_the_estimate_and_not_the_truth(play):
    seen = []

    def look(desk):
        loadings = [desk.loading(branch) for branch in ("line:5", "trafo:3", "trafo3w:2")]
        seen.append([desk.estimate("v:Bus 3"), desk.estimate("i:line:2:to"), *loadings, desk.position("trafo:3")])

    play(everything(), settings=EXACT, duration=4, operators=own(look))
    runpp(net := everything())
    loadings = [
        net[f"res_{table}"].loading_percent[label] / 100 for table, label in (("line", 5), ("trafo", 3), ("trafo3w", 2))
    ]
    assert seen.pop() == pytest.approx([net.res_bus.vm_pu[3], net.res_line.i_to_ka[2], *loadings, -2], rel=1e-5)
    run = play(everything(), duration=40, operators=own(look, period=8))
    assert [row[0] for row in seen] == run["estimate/vm_pu"][::2, 1].tolist()


@pytest.mark.parametrize(
    ("element", "bus", "target"), [("trafo:3", 20, 0.99), ("trafo:3", 20, 1.08), ("trafo3w:2", 23, 1.06)]
)
def test_a_tap_changer_brings_its_bus_into_the_band_and_rests(play, element, bus, target):
    control = {"kind": "voltage", "element": element, "bus": f"bus:{bus}", "target_pu": target, "wait": 8}
    run = play(everything(), settings=EXACT, operators=[control])
    voltage, steps = run.meter("truth/value", f"v:bus:{bus}"), np.diff(run["scada/position"], axis=0).sum(axis=1)
    assert abs(voltage[0] - target) > 0.01 > abs(voltage[-1] - target)
    assert len(set(steps) - {0}) == 1
    assert min(np.diff([time for time, *_ in run.events]), default=13) >= 13


def test_a_bank_steps_up_to_its_last_step_inside_a_window_too(play):
    net = two_buses(x=30.0, q_mvar=20.0)
    pp.create_shunt(net, 1, -3.0, step=0, max_step=2)
    control = {"kind": "voltage", "element": "shunt:0", "wait": 0, "delay": 0.05}
    run = play(net, settings=STILL, duration=3, scada__period=0.5, plant__mode="transient", operators=[control])
    assert run["scada/position"][:, 0].tolist() == [0, 1, 2, 2, 2, 2]
    net.shunt.step = 2
    assert run.voltage("truth")[-1] == pytest.approx(runpp(net), abs=1e-3)


def test_relief_redispatches_before_it_sheds_and_takes_its_orders_back():
    run = History(twin.run("overload"))
    orders = [
        (time, subject, float(detail.split()[3])) for time, kind, subject, detail in run.events if kind == "command"
    ]
    assert {subject.split(":")[0] for _, subject, _ in orders} == {"gen"}
    assert not any({subject: mw for _, subject, mw in orders}.values())
    net = network("case39")
    net.line.loc[26, "in_service"] = False
    for subject, mw in {subject: mw for time, subject, mw in orders if time < 1200}.items():
        net.gen.loc[int(subject[4:]), "p_mw"] += mw
    runpp(net)
    assert 90 < net.res_line.loading_percent.max() < 100


def test_relief_sheds_what_no_generator_can_carry(play):
    net = two_buses(p_mw=100.0, q_mvar=10.0)
    net.line.max_i_ka = 0.4
    pp.create_gen(net, 1, 0.0, 0.99, max_p_mw=10.0)
    run = play(net, [event("load", 300, element="load:0", factor=0.5)], EXACT, operators=[{"kind": "overload"}])
    flow = np.hypot(*(run.meter("truth/value", f"{quantity}:line:0:from") for quantity in "pq")) / (0.4 * 110 * 3**0.5)
    assert flow[0] > 1.3
    assert 0.93 < flow[70] < 1
    assert (5.0, "command", "gen:0", "is to give +10 MW over its schedule, by order of operator 0") in run.events
    assert run.meter("truth/value", "p:bus:1")[-1] == pytest.approx(50)


@pytest.mark.parametrize("seed", [11, 12, 13])
@pytest.mark.slow
def test_calibration_ends_the_misleading_of_voltage_control(seed):
    on, off = (
        History(twin.run("misled-voltage-control", f"{choice}.h5", set={"seed": seed, "estimator.calibration": choice}))
        for choice in (True, False)
    )
    assert on.meter("truth/value", "v:bus:1").min() < 0.988 < on.meter("truth/value", "v:bus:1")[-1]
    assert off.meter("truth/value", "v:bus:1")[-1] < 0.988 < off["estimate/vm_pu"][-1, 1]


def test_an_operator_that_raises_stops_the_run_and_says_where(play):
    with pytest.raises(
        twin.RunError, match=r"failed at 8 s: InputError: shunt:0 has the positions 0 to 1.*test_operators"
    ):
        play(operators=own(lambda desk: desk.set_position("shunt:0", 1 + (desk.time == 8))))
    assert twin.score("0.h5").scans == 3


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"kind": "voltage", "element": "line:5"}, "neither a transformer nor a shunt"),
        ({"kind": "voltage", "element": "trafo:4"}, "no tap changer that can be moved"),
        ({"kind": "voltage", "element": "trafo:3", "band_pu": 0.005}, "would hunt"),
        ({"kind": "overload", "elements": ["impedance:0"]}, "has no rating"),
        ({"kind": "python", "code": "absent.py:act"}, "no such file"),
        ({"kind": "voltag"}, "did you mean 'voltage'"),
    ],
)
def test_an_operator_that_cannot_work_is_bad_input(play, table, message):
    with pytest.raises(twin.InputError, match=f"operators.0.*{message}"):
        play(everything(), operators=[table])
