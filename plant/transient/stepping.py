"""The compiled time step: inject the history currents, solve, update."""

from typing import NamedTuple

import numpy as np

from gridmodel.compiled import kernel
from gridmodel.ldl import solve_in_place
from gridmodel.sparse import Factor, Rows


class Companions(NamedTuple):
    """Each element's companion model for the step h."""

    conductance: np.ndarray  # 1 / (R + 2L/h + h/2C)
    inductive: np.ndarray  # 2L/h
    capacitive: np.ndarray  # h/2C
    target_emf: np.ndarray


class ElementState(NamedTuple):
    current: np.ndarray
    inductor_voltage: np.ndarray
    capacitor_voltage: np.ndarray
    emf: np.ndarray


class Nodal(NamedTuple):
    """The equations with closed switches merged away."""

    incidence: Rows  # elements × unknown voltages
    factor: Factor
    unknown: np.ndarray  # per node; −1 for one that is joined to ground


class Samples(NamedTuple):
    """The latest steps. Step n lies in row n modulo their number."""

    voltage: np.ndarray  # per node
    current: np.ndarray  # per element


@kernel
def step(
    nodal: Nodal,
    companions: Companions,
    state: ElementState,
    angle: float,
    glide: float,
    memory: float,
    voltage: np.ndarray,
) -> None:
    """Advance to the instant at which ωt = `angle`, and put the node voltages into `voltage`.

    With `memory` = 1 this is a trapezoidal step of length h. With 0 it is a backward Euler step
    of length h/2, which has the same conductances. Each EMF goes the share `glide` towards its target.
    """
    start, column, weight = nodal.incidence
    conductance, inductive, capacitive, target_emf = companions
    current, inductor_voltage, capacitor_voltage, emf = state
    cosine, sine = np.cos(angle), np.sin(angle)
    history_current = np.empty(len(current))
    solution = np.zeros(len(nodal.factor.order))
    for k in range(len(current)):
        emf[k] += glide * (target_emf[k] - emf[k])
        history = inductive[k] * current[k] - capacitor_voltage[k]
        history += memory * (inductor_voltage[k] - capacitive[k] * current[k])
        history_current[k] = conductance[k] * (history - emf[k].real * cosine + emf[k].imag * sine)
        for p in range(start[k], start[k + 1]):
            solution[column[p]] -= weight[p] * history_current[k]
    solve_in_place(nodal.factor, solution)
    for k in range(len(current)):
        across = 0.0
        for p in range(start[k], start[k + 1]):
            across += weight[p] * solution[column[p]]
        new = conductance[k] * across + history_current[k]
        inductor_voltage[k] = inductive[k] * (new - current[k]) - memory * inductor_voltage[k]
        capacitor_voltage[k] += capacitive[k] * (new + memory * current[k])
        current[k] = new
    for node in range(len(voltage)):
        voltage[node] = solution[nodal.unknown[node]] if nodal.unknown[node] >= 0 else 0.0


@kernel
def march(
    nodal: Nodal,
    companions: Companions,
    state: ElementState,
    samples: Samples,
    watched: Rows,
    steps: tuple[int, int, int],
    clock: tuple[float, float, float],
) -> int:
    """Take the steps first…last, those up to `damped` as two backward Euler halves.

    Stop after a step in which one of the `watched` currents passes zero. Returns the last step taken.
    """
    first, last, damped = steps
    start_angle, step_angle, glide = clock
    rows = len(samples.voltage)
    for n in range(first, last + 1):
        voltage, angle = samples.voltage[n % rows], start_angle + n * step_angle
        if n <= damped:
            step(nodal, companions, state, angle - step_angle / 2, glide / 2, 0.0, voltage)
            step(nodal, companions, state, angle, glide / 2, 0.0, voltage)
        else:
            step(nodal, companions, state, angle, glide, 1.0, voltage)
        before, now = samples.current[(n - 1) % rows], samples.current[n % rows]
        for k in range(len(now)):
            now[k] = state.current[k]
        for pole in range(len(watched.start) - 1):
            old, new = 0.0, 0.0
            for p in range(watched.start[pole], watched.start[pole + 1]):
                old += watched.value[p] * before[watched.column[p]]
                new += watched.value[p] * now[watched.column[p]]
            if old * new <= 0:
                return n
    return last
