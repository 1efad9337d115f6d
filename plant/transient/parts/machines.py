"""Synchronous machines as a voltage behind their subtransient reactance, with swing, exciter and governor.

The classical one has an EMF of steady size on its rotor. Park's has the field, one damper in d and two in q, in the
variables of Sauer and Pai. A complex dq value is d + jq, and all is per unit of the machine's rating.
"""

import math
from typing import Any

import numpy as np

from gridmodel.numerics.compiled import kernel
from gridmodel.quantities import magnitude
from plant.equipment import MachineData
from plant.transient.parts.terminals import drive, read, records, steady
from plant.transient.state import Elements

_DATA = "inertia damping xd xq xds xqs xdss xl td0s tq0s td0ss tq0ss exciter_gain ceiling droop governor_time"
MACHINE = records(f"is_park is_running {_DATA} angle slip eqs eds psi_d psi_q sensed v_set integral mechanical p_set")
_SENSOR_TIME, _RESET_TIME = 0.02, 1.0
# Up to each rating in MVA: a salient-pole unit, then turbogenerators.
_TYPICAL = {
    50: {"inertia": 3.0, "xd": 1.3, "xq": 0.8, "xds": 0.35, "xqs": 0.8, "td0s": 5.0},
    500: {"inertia": 4.5, "xd": 1.8, "xq": 1.7, "xds": 0.3, "xqs": 0.55, "td0s": 6.5},
    math.inf: {"inertia": 3.5, "xd": 1.9, "xq": 1.8, "xds": 0.33, "xqs": 0.6, "td0s": 6.0},
}


def subtransient(data: MachineData, usual: float) -> float:
    """The `usual` one gives way to the reactances that the `data` have above and below it."""
    above = min((value for value in (data.xds, data.xqs, data.xd, data.xq) if value), default=math.inf)
    xdss = min(usual, above / 1.2)
    return data.xdss or (min(1.2 * data.xl, (data.xl + above) / 2) if data.xl and data.xl >= xdss else xdss)


def completed(data: MachineData, rating: float, xdss: float) -> dict[str, float]:
    """The fields of its record, with typical values for what the `data` leave open."""
    values = next(typical for most, typical in _TYPICAL.items() if rating <= most) | {"xdss": xdss, "xl": 0.6 * xdss}
    for slow, fast in (("xds", "xdss"), ("xqs", "xdss"), ("xd", "xds"), ("xq", "xqs")):
        values[slow] = getattr(data, slow) or max(values[slow], (1.2 if fast == "xdss" else 1) * values[fast])
    for slow, fast in (("xd", "xds"), ("xq", "xqs")):
        values[fast] = min(values[fast], values[slow])
    values |= {name: value for name in _DATA.split() if (value := getattr(data, name)) is not None}
    return values | {
        "exciter_gain": data.exciter_gain * data.exciter,
        "droop": data.droop if data.governor else math.inf,
    }


def rotor_angle(machines: np.ndarray, emf: np.ndarray, current: np.ndarray) -> np.ndarray:
    """That of the q axis in a steady state, for the `current` that it delivers."""
    return np.angle(emf + 1j * (machines["xq"] - machines["xdss"]) * machines["is_park"] * current)


def start(machines: np.ndarray, across: np.ndarray, currents: np.ndarray, emfs: np.ndarray) -> None:
    """In balance, at the phasors of all elements."""
    m, emf, current = machines, steady(machines, emfs, "volts"), -steady(machines, currents, "amps")
    m["angle"] = rotor_angle(m, emf, current)
    flux, current = (value * np.exp(-1j * m["angle"]) for value in (emf, 1j * current))
    i_d, i_q = current.real * m["is_park"], current.imag
    m["eqs"], m["eds"] = flux.real + (m["xds"] - m["xdss"]) * i_d, (m["xq"] - m["xqs"]) * i_q
    m["psi_d"], m["psi_q"] = m["eqs"] - (m["xds"] - m["xl"]) * i_d, -m["eds"] - (m["xqs"] - m["xl"]) * i_q
    m["integral"] = m["eqs"] + (m["xd"] - m["xds"]) * i_d
    m["ceiling"] = np.maximum(m["ceiling"], 1.2 * np.abs(m["integral"]))
    m["sensed"] = m["v_set"] = np.abs(steady(m, across, "volts"))
    m["mechanical"] = m["p_set"] = (flux.conj() * current).imag


@kernel
def update(machines: np.ndarray, elements: Elements, emf: np.ndarray, back: complex, h: float, omega: float) -> None:
    for m in machines:
        if not m.is_running:
            continue
        m.sensed += h / _SENSOR_TIME * (magnitude(read(m, elements.across, back)) / m.volts - m.sensed)
        error = m.exciter_gain * (m.v_set - m.sensed)
        field = min(max(m.integral + error, -m.ceiling), m.ceiling)
        if abs(field) < m.ceiling:
            m.integral += h / _RESET_TIME * error
        axis = complex(math.sin(m.angle), -math.cos(m.angle))
        current = -read(m, elements.current, back) * axis.conjugate() * (1 / m.amps)
        if m.is_park:
            flux, change = _windings(m, current, field, h)
            voltage = change * (1 / omega) + 1j * (1 + m.slip) * flux
        else:
            m.eqs += h / m.td0s * (field - m.eqs)
            flux, voltage = complex(m.eqs, 0), complex(0, m.eqs)
        torque = flux.real * current.imag - flux.imag * current.real
        m.slip += h * (m.mechanical - torque - m.damping * m.slip) / (2 * m.inertia)
        m.mechanical += h / m.governor_time * (m.p_set - m.slip / m.droop - m.mechanical)
        turn = omega * h * m.slip
        m.angle += turn
        drive(m, emf, voltage * axis * complex(1 - turn * turn / 2, turn))


@kernel
def _windings(m: Any, current: complex, field: float, h: float) -> tuple[complex, complex]:
    """Take the rotor's fluxes a step on. Returns the subtransient flux, and its rate of change."""
    leak_d, leak_q = m.xds - m.xl, m.xqs - m.xl
    share_d, share_q = (m.xdss - m.xl) / leak_d, (m.xdss - m.xl) / leak_q
    damper_d, damper_q = m.psi_d + leak_d * current.real - m.eqs, m.psi_q + leak_q * current.imag + m.eds
    eqs = (field - m.eqs - (m.xd - m.xds) * (current.real - (1 - share_d) / leak_d * damper_d)) / m.td0s
    eds = (-m.eds + (m.xq - m.xqs) * (current.imag - (1 - share_q) / leak_q * damper_q)) / m.tq0s
    psi_d, psi_q = -damper_d / m.td0ss, -damper_q / m.tq0ss
    m.eqs, m.eds, m.psi_d, m.psi_q = m.eqs + h * eqs, m.eds + h * eds, m.psi_d + h * psi_d, m.psi_q + h * psi_q
    flux = complex(share_d * m.eqs + (1 - share_d) * m.psi_d, (1 - share_q) * m.psi_q - share_q * m.eds)
    return flux, complex(share_d * eqs + (1 - share_d) * psi_d, (1 - share_q) * psi_q - share_q * eds)
