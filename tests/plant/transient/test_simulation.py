"""Single-conductor circuits against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from plant.transient.circuit import GROUND, Circuit
from plant.transient.phasors import fit_weights, samples_per_cycle
from plant.transient.simulation import Simulation

OMEGA = 100 * np.pi


def series_rlc(step, steps):
    """100 V DC, 4 ohm, node 1, 1 mH, node 2, 100 uF; from rest."""
    circuit = Circuit()
    first, second = circuit.add_nodes(2)
    circuit.add_elements([first, GROUND], resistance=4.0, emf=100.0)
    circuit.add_elements([first, second], inductance=1e-3)
    circuit.add_elements([second, GROUND], elastance=1e4)
    simulation = Simulation(circuit, step, 0.0, kept=steps + 1)
    simulation.advance(steps)
    return simulation.samples


def test_textbook_example_3_1_with_zero_history_terms():
    voltage, current = series_rlc(1e-4, 2)
    assert_allclose(voltage[1:, 1:], [[83.6735, 2.04082], [57.6843, 9.37110]], rtol=5e-6)
    assert_allclose(current[1:, 1], [4.08163, 10.5789], rtol=5e-6)


def test_series_rlc_follows_its_closed_form_to_second_order():
    def error(step):
        steps = round(2e-3 / step)
        time = (np.arange(steps + 1) - 0.5) * step  # Zero history terms put the source's edge half a step late.
        exact = 100 / (1e-3 * 6e6**0.5) * np.exp(-2000 * time) * np.sin(6e6**0.5 * time)
        return np.abs(series_rlc(step, steps).current[:, 1] - exact)[1:].max()

    assert error(1e-6) < 1e-4
    assert error(2e-6) / error(1e-6) == pytest.approx(4, rel=0.05)


def switched_rl(step, closed):
    """100 V peak behind 1 ohm and 10 mH, a switch, and 2 ohm with 40 mH."""
    circuit = Circuit()
    source, load = circuit.add_nodes(2)
    circuit.add_elements([source, GROUND], resistance=1.0, inductance=0.01, emf=100j)
    circuit.add_elements([load, GROUND], resistance=2.0, inductance=0.04)
    switch = circuit.add_switches([source, load], closed)
    simulation = Simulation(circuit, step, 50.0, kept=round(0.06 / step) + 1)
    simulation.start_steady()
    return simulation, switch, np.arange(round(0.06 / step) + 1) * step, 100j / (3 + 0.05j * OMEGA)


def test_closing_gives_the_decaying_offset():
    simulation, switch, time, phasor = switched_rl(20e-6, closed=False)
    simulation.operate(switch, closed=True)
    simulation.advance(len(time) - 1)
    exact = (phasor * np.exp(1j * OMEGA * time)).real - phasor.real * np.exp(-time * 3 / 0.05)
    assert_allclose(simulation.samples.current[:, 1], exact, atol=1e-4 * abs(phasor))


@pytest.mark.parametrize("step", [100e-6, 20e-6, 2e-6])
def test_a_pole_opens_at_its_current_zero_and_nothing_rings(step):
    simulation, switch, time, phasor = switched_rl(step, closed=True)
    simulation.open_at_zero(switch)
    (opening,) = simulation.advance(len(time) - 1)
    simulation.advance(len(time) - 1)
    assert opening.time == pytest.approx((np.pi / 2 - np.angle(phasor)) / OMEGA, abs=1e-7)
    after = time > opening.time
    assert_allclose(simulation.samples.voltage[after, 1], -100 * np.sin(OMEGA * time[after]), atol=0.05)
    assert_allclose(simulation.samples.voltage[after, 2], 0, atol=0.05)
    assert_allclose(simulation.samples.current[after], 0, atol=1e-3)


def test_a_phasor_is_exact_over_a_cycle_of_333_and_a_third_steps():
    times = 0.123 + 50e-6 * np.arange(samples_per_cycle(60, 50e-6))
    samples = 0.4 + 2 * np.cos(120 * np.pi * times + 0.7)
    assert fit_weights(times, 60) @ samples == pytest.approx(2 * np.exp(0.7j), abs=1e-12)
