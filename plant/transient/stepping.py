"""The compiled time step: inject the history currents, solve, update."""

import math
from typing import NamedTuple

import numpy as np

from gridmodel.numerics.compiled import kernel
from gridmodel.numerics.ldl import solve_in_place
from gridmodel.numerics.sparse import Rows
from plant.transient.nodal import Nodal
from plant.transient.parts import followers, machines, motors, nonlinear, outside, poles, waves
from plant.transient.parts.nonlinear import NO_NONLINEAR, Nonlinear
from plant.transient.parts.outside import Outside
from plant.transient.parts.poles import NO_POLES, Poles
from plant.transient.parts.waves import NO_WAVES, Waves
from plant.transient.state import Clock, Elements, Samples, Sources


class Parts(NamedTuple):
    waves: Waves = NO_WAVES
    nonlinear: Nonlinear = NO_NONLINEAR
    machines: np.ndarray = np.zeros(0, machines.MACHINE)
    motors: np.ndarray = np.zeros(0, motors.MOTOR)
    followers: np.ndarray = np.zeros(0, followers.FOLLOWER)
    poles: Poles = NO_POLES
    ports: np.ndarray = np.zeros(0, outside.PORT)


class Watch(NamedTuple):
    """Sums of element currents, each of which ends a march when it exceeds its level."""

    rows: Rows
    level: np.ndarray


class Course(NamedTuple):
    first: int
    last: int
    damped: int  # the last step to be taken by `_restart`
    resumed: float  # the share of the first step that has been taken already; −1 if it has not begun
    holds: bool  # whether the last step is to be left open, so that it can be taken back


@kernel
def _advance(
    nodal: Nodal,
    elements: Elements,
    sources: Sources,
    curves: Nonlinear,
    equivalent: Poles,
    bias: np.ndarray,
    angle: float,
    of_slope: float,
    of_change: float,
) -> None:
    """To the instant at which ωt = `angle`."""
    element, unknown, weight, stamped, factor, solution, _ = nodal
    (
        conductance,
        inductive,
        capacitive,
        current,
        current_memory,
        charged,
        charged_memory,
        _,
        _,
        across,
        history,
        _,
        _,
    ) = elements
    for k in range(len(current)):
        history[k] = inductive[k] * (current[k] + current_memory[k]) - charged[k] - charged_memory[k] - bias[k]
    cosine, sine = math.cos(angle), math.sin(angle)
    for k in sources.driven:
        history[k] += sources.emf[k].imag * sine - sources.emf[k].real * cosine
    for k in range(len(current)):
        history[k] *= conductance[k]
    if len(equivalent.blocks):
        poles.inject(equivalent, elements)
    for attempt in range(2):
        solution[:] = 0.0
        for p in range(stamped):
            solution[unknown[p]] -= weight[p] * history[element[p]]
        solve_in_place(factor, solution)
        across[:] = 0.0
        for p in range(len(weight)):
            across[element[p]] += weight[p] * solution[unknown[p]]
        if attempt or not len(curves.parts) or not nonlinear.compensate(curves, elements):
            break
    if len(equivalent.blocks):
        poles.excite(equivalent, across)
    for k in range(len(current)):
        change = conductance[k] * across[k] + history[k] - current[k]
        current[k] += change
        current_memory[k] = (of_slope + of_change) * change - of_slope * current_memory[k]
    for k in range(len(current)):
        change = charged_memory[k] + capacitive[k] * current[k]
        charged[k] += change
        charged_memory[k] = (of_slope + of_change) * change - of_slope * charged_memory[k]


@kernel
def _restart(
    nodal: Nodal,
    elements: Elements,
    sources: Sources,
    curves: Nonlinear,
    equivalent: Poles,
    clock: Clock,
    number: int,
    begun: float,
) -> None:
    """From the share `begun` of this step to its end, with no memory of the slopes before.

    Two backward Euler steps of length hₑ have the rule's own conductances. The line through them gives the end.
    """
    values = (elements.current, elements.charged, elements.across, nodal.solution)
    earlier = (values[0].copy(), values[1].copy(), values[2].copy(), values[3].copy())
    bias = np.empty(len(elements.bias))
    for count in (1, 2):
        lead = begun + count * clock.share - 1
        for k in range(len(bias)):
            bias[k] = elements.bias[k] + lead * (elements.bias[k] - elements.bias_before[k])
            elements.current_memory[k] = elements.charged_memory[k] = 0.0
        for kind in range(4):
            for k in range(len(values[kind])):
                earlier[kind][k] = values[kind][k]
        angle = clock.start_angle + (number + lead) * clock.omega * clock.step_length
        _advance(
            nodal, elements, sources, curves, equivalent, bias, angle, clock.of_slope, clock.of_change / clock.share
        )
    back = 2 - (1 - begun) / clock.share
    for kind in range(4):
        for k in range(len(values[kind])):
            values[kind][k] -= back * (values[kind][k] - earlier[kind][k])


@kernel
def _is_beyond(watch: Watch, current: np.ndarray) -> bool:
    (start, column, value), level = watch
    for row in range(len(level)):
        total = 0.0
        for p in range(start[row], start[row + 1]):
            total += value[p] * current[column[p]]
        if total > level[row]:
            return True
    return False


@kernel
def _finish(
    nodal: Nodal, elements: Elements, sources: Sources, parts: Parts, samples: Samples, clock: Clock, number: int
) -> None:
    (start, column, value), solution = nodal.probes, nodal.solution
    voltage, current = samples.voltage[number % len(samples.voltage)], samples.current[number % len(samples.current)]
    for node in range(len(voltage)):
        total = 0.0
        for p in range(start[node], start[node + 1]):
            total += value[p] * solution[column[p]]
        voltage[node] = total
    for k in range(len(current)):
        current[k] = elements.current[k]
    h, omega, emf = clock.step_length, clock.omega, sources.emf
    angle = clock.start_angle + number * omega * h
    back = complex(math.cos(angle), -math.sin(angle))
    for k in sources.gliding:
        emf[k] += (clock.glide if sources.target[k] != 0 else clock.fade) * (sources.target[k] - emf[k])
    waves.update(parts.waves, elements, number)
    nonlinear.update(parts.nonlinear, elements, angle / omega, h)
    machines.update(parts.machines, elements, emf, back, h, omega)
    motors.update(parts.motors, elements, emf, back, h, omega)
    followers.update(parts.followers, elements, emf, back, h)
    outside.follow(parts.ports, voltage, emf, back)


@kernel
def march(
    nodal: Nodal,
    elements: Elements,
    sources: Sources,
    parts: Parts,
    samples: Samples,
    watch: Watch,
    clock: Clock,
    course: Course,
    surroundings: Outside | None,
) -> tuple[int, bool]:
    """Returns the last step taken, and whether it is finished. One in which the watch is exceeded is left open."""
    for number in range(course.first, course.last + 1):
        is_held, begun = course.holds and number == course.last, course.resumed if number == course.first else -1.0
        if is_held or len(watch.level):
            for k in range(len(elements.current)):
                elements.current_before[k], elements.charged_before[k] = elements.current[k], elements.charged[k]
        if begun < 0:
            waves.inject(parts.waves, elements, number)
        if begun >= 0 or number <= course.damped:
            _restart(nodal, elements, sources, parts.nonlinear, parts.poles, clock, number, max(begun, 0.0))
        else:
            angle = clock.start_angle + number * clock.omega * clock.step_length
            _advance(
                nodal,
                elements,
                sources,
                parts.nonlinear,
                parts.poles,
                elements.bias,
                angle,
                clock.of_slope,
                clock.of_change,
            )
        if is_held or _is_beyond(watch, elements.current):
            return number, False
        _finish(nodal, elements, sources, parts, samples, clock, number)
        if surroundings is not None and number % surroundings.stride == 0:
            outside.update(surroundings, parts.ports, clock)
    return course.last, True
