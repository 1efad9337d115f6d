"""The public circuits, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import twin

OMEGA = 100 * np.pi


def switched_rl(**times):
    circuit = twin.Circuit().source("grid", "a", peak=100.0, degree=90.0, ohm=1.0, henry=0.01)
    return circuit.switch("switch", "a", "b", **times).inductor("load", "b", "0", 0.04, ohm=2.0), 100j / (
        3 + 0.05j * OMEGA
    )


@pytest.mark.parametrize("closes", [0.0, 0.003013])
def test_closing_gives_the_decaying_offset_from_its_very_instant(closes):
    circuit, phasor = switched_rl(closes=closes)
    found = circuit.simulate("60 ms", "20 us")
    exact = (phasor * np.exp(1j * OMEGA * found.time)).real - (phasor * np.exp(1j * OMEGA * closes)).real * np.exp(
        (closes - found.time) * 60
    )
    for part, sign in (("load", 1), ("switch", 1), ("grid", -1)):
        assert_allclose(sign * found.current[part], exact * (found.time > closes), atol=1e-4 * abs(phasor))


@pytest.mark.parametrize("integration", ["trapezoidal", "gear-2"])
@pytest.mark.parametrize("step", [100e-6, 2e-6])
def test_a_pole_opens_at_its_current_zero_and_nothing_rings(step, integration):
    circuit, phasor = switched_rl(opens=0.0)
    found = circuit.simulate(0.06, step, integration=integration)
    after = found.time > (np.pi / 2 - np.angle(phasor)) / OMEGA
    assert_allclose(found.voltage["a"][after], -100 * np.sin(OMEGA * found.time[after]), atol=0.1)
    assert_allclose(found.voltage["b"][after], 0, atol=0.1)
    assert_allclose(found.current["switch"][~after], (phasor * np.exp(1j * OMEGA * found.time[~after])).real, atol=0.01)


def test_a_charged_capacitor_discharges_through_a_transformer():
    circuit = twin.Circuit().capacitor("bank", "a", "0", 1e-4, charged_to=50.0).resistor("load", "b", "0", 2.5)
    found = circuit.transformer("step down", ("a", "0"), ("b", "0"), 2.0, 1e-9).simulate(0.003, 1e-6, start="rest")
    assert_allclose(found.voltage["b"][1:], 25 * np.exp(-found.time[1:] / 1e-3), atol=2e-3)


def test_two_lines_with_delays_between_steps_pass_a_matched_wave_on():
    circuit = twin.Circuit().source("grid", "a", peak=1.0).resistor("end", "c", "0", 100.0)
    found = (
        circuit.line("one", "a", "b", 0.0, 0.0133, 1.33e-6).line("two", "b", "c", 0.0, 0.0271, 2.71e-6).simulate(0.02)
    )
    assert_allclose(found.voltage["c"], np.cos(OMEGA * (found.time - 404e-6)), atol=1e-4)


@pytest.mark.parametrize("method", ["compensation", "piecewise-linear"])
def test_an_arrester_follows_its_curve(method):
    circuit = twin.Circuit().source("grid", "a", peak=400e3, degree=-90.0, ohm=100.0)
    found = circuit.arrester("arrester", "a", "0", 200e3, exponent=25.0, method=method).simulate(0.02, start="rest")
    exact = [
        brentq(lambda v, e=e: v + 1e6 * np.sign(v) * abs(v / 200e3) ** 25 - e, -3e5, 3e5)
        for e in 400e3 * np.sin(OMEGA * found.time)
    ]
    assert_allclose(found.voltage["a"], exact, atol=0.008 * 200e3)


@pytest.mark.parametrize(
    ("data", "slope"),
    [
        ({"volt": 100.0}, lambda g, i: (i**2 / (100**2 * g) - g) / 2e-4),
        ({"watt": 2e3}, lambda g, i: (i**2 / 2e3 - g) / 2e-4),
    ],
    ids=["Cassie", "Mayr"],
)
def test_an_arc_follows_its_equation(data, slope):
    circuit = twin.Circuit().source("grid", "a", peak=5e3, ohm=10.0).arc("arc", "a", "0", 2e-4, siemens=5.0, **data)
    found = circuit.simulate(0.0045, 1e-6)

    def current(time, g):
        return 5e3 * np.cos(OMEGA * time) / (10 + 1 / g)

    g = solve_ivp(
        lambda t, g: slope(g, current(t, g)), (0, 0.0045), [5.0], t_eval=found.time[1:-1] - 1e-6, rtol=1e-8
    ).y[0]
    assert_allclose(found.voltage["a"][1:-1], current(found.time[1:-1], g) / g, rtol=0.03)


def test_a_motor_starts_and_settles_on_its_equivalent_circuit():
    circuit = twin.Circuit().motor("motor", ["a", "b", "c"], 1.0, 6.0, inertia=0.15, loading=0.5)
    for k, phase in enumerate("abc"):
        circuit.source(phase, f"grid {phase}", peak=6e3 * np.sqrt(2 / 3), degree=-120.0 * k).switch(
            f"pole {phase}", f"grid {phase}", phase, closes=0.01
        )
    found = circuit.simulate(2.0, 100e-6)

    def current_and_torque(slip):
        rotor = 0.02 / slip + 0.1j
        current = 1 / (0.02 + 0.1j + 3j * rotor / (3j + rotor))
        return abs(current), abs(current * 3j / (3j + rotor)) ** 2 * 0.02 / slip

    slip = brentq(lambda slip: current_and_torque(slip)[1] - 0.5 * (1 - slip) ** 2, 1e-4, 0.05)
    size = np.sqrt((found.current["motor"] ** 2).sum(axis=1)) * 6e3 / 1e6
    assert found.speed["motor"][-1] == pytest.approx(1 - slip, abs=1e-5)
    assert size[-1] == pytest.approx(current_and_torque(slip)[0], rel=1e-3)
    assert size[1000:1200].mean() == pytest.approx(current_and_torque(1 - found.speed["motor"][1100])[0], rel=0.05)


@pytest.mark.parametrize("model", ["classical", "park"])
@pytest.mark.slow
def test_exciter_and_governor_answer_a_load_step(model):
    circuit = twin.Circuit().machine("machine", ["a", "b", "c"], 100, 20, model=model, damping=0.0, ra=0.0)
    for phase in "abc":
        circuit.switch(f"pole {phase}", phase, f"load {phase}", closes=0.1).resistor(phase, f"load {phase}", "0", 20.0)
    found = circuit.simulate(12.0, 200e-6)
    assert found.speed["machine"][-1] == pytest.approx(1 - 0.05 * 0.2, abs=2e-4)
    assert np.sqrt(sum(found.voltage[phase][-1] ** 2 for phase in "abc")) == pytest.approx(20e3, rel=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda c: c.resistor("lost", "x", "y", 1.0), "no path leads to ground.* from 'x', 'y', at lost"),
        (lambda c: c.transformer("t", ("a", "0"), ("x", "y"), 2.0, 1e-3), "no path leads to ground.* at t"),
        (lambda c: c.source("second", "a", peak=2.0), "ideal source second is in a loop with grid"),
        (lambda c: c.switch("short", "a", "0", closes=0.01), "ideal source grid is in a loop with short from 0.01 s"),
        (lambda c: c.line("stub", "a", "b", 0.1, 1e-3, 1e-8), "stub: the step of 50 us is longer than its travel time"),
        (lambda c: c.resistor("grid", "a", "0", 1.0), "two parts named 'grid'"),
        (lambda c: c.inductor("coil", "a", "0", -1), "coil: henry is -1; it must be above 0"),
        (lambda c: c.machine("g", ["a", "b", "c"], 100, 20, inertai=3), "did you mean 'inertia'"),
        (lambda c: c.switch("s", "a", "b", opens="soon"), "s: opens"),
    ],
)
def test_a_circuit_that_cannot_be_simulated_is_refused_by_name(build, message):
    with pytest.raises(twin.InputError, match=message):
        build(twin.Circuit().source("grid", "a", peak=1.0)).simulate(0.02)
