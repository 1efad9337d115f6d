"""A passive equivalent, fitted to the response to a multisine.

The outside's currents are confined to the few patterns that best fit those of its response. Each pattern obeys the
current law, so it is a mesh, and the meshes form an RLC circuit: passive whatever the quality of the fit.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from gridmodel.numerics.compiled import kernel
from gridmodel.numerics.ldl import NormalMatrix, solve_in_place
from gridmodel.numerics.sparse import Factor, Rows, rows_of
from plant.transient.nodal import FLOATING
from plant.transient.outside.modes import ModeCircuit

STEPS, _STEPS_APART = 1024, 8  # of a multisine, and between its snapshots
_HIGHEST_TONE = 0.4  # over the rate of the steps
_LEAST_SHARE = 1e-4  # of the response, for a mesh to be kept
_MOST_UNBALANCE = 1e-6  # at any node, as a share of a pattern's largest current
_STRAY = 1e-5  # Each element gets this much inductance beside its R and its 1/C, in steps, so that no mesh has none.


class PoleResidue(NamedTuple):
    """Y(s) = Σ c·bᵀ/(s − λ), each term averaged with that of the conjugate pole."""

    poles: np.ndarray
    inputs: np.ndarray  # poles × ports: b
    outputs: np.ndarray  # likewise: c

    def admittance(self, derivative: complex) -> np.ndarray:
        def half(s: complex) -> np.ndarray:
            return (self.outputs.T / (s - self.poles)) @ self.inputs / 2

        return half(derivative) + half(derivative.conjugate()).conj()


def multisine(steps: int, count: int) -> np.ndarray:
    """Steps × so many signals of one period, with Schroeder's phases and equal power in each octave."""
    tone = np.arange(1, int(_HIGHEST_TONE * steps))
    spectrum = np.append(0, np.exp(-1j * np.pi * tone * (tone - 1) / len(tone)) / np.sqrt(tone))
    signal = np.fft.irfft(spectrum, steps)
    return np.column_stack([np.roll(signal, number * steps // count) for number in range(count)])


def response(
    circuit: ModeCircuit, nodes: np.ndarray, signals: np.ndarray, step_length: float, every: int
) -> np.ndarray:
    """Snapshots × elements: the currents, from rest and by the trapezoidal rule, as `signals` flow into `nodes`."""
    inductive, capacitive = 2 * circuit.inductance / step_length, circuit.elastance * step_length / 2
    conductance, size = 1 / (circuit.resistance + inductive + capacitive), circuit.incidence.shape[1]
    matrix = NormalMatrix(rows_of(circuit.incidence), size)
    matrix.factorise(conductance, np.full(size, FLOATING))
    recalled = inductive - circuit.resistance - capacitive
    return _respond(matrix.rows, matrix.factor, conductance, recalled, capacitive, nodes, signals, every)


@kernel
def _respond(
    rows: Rows,
    factor: Factor,
    conductance: np.ndarray,
    recalled: np.ndarray,
    capacitive: np.ndarray,
    nodes: np.ndarray,
    signals: np.ndarray,
    every: int,
) -> np.ndarray:
    (start, column, value), count = rows, len(conductance)
    current, charged, history = np.zeros(count), np.zeros(count), np.zeros(count)
    voltage, inflow = np.zeros(len(factor.order)), np.zeros(len(factor.order))
    snapshots = np.empty((len(signals) // every, count))
    for step in range(len(signals)):
        for k in range(len(nodes)):
            inflow[nodes[k]] += signals[step, k]
        for k in range(len(voltage)):
            voltage[k], inflow[k] = inflow[k], 0.0
        solve_in_place(factor, voltage)
        for k in range(count):
            across = 0.0
            for p in range(start[k], start[k + 1]):
                across += value[p] * voltage[column[p]]
            new = conductance[k] * across + history[k]
            charged[k] += capacitive[k] * (current[k] + new)
            current[k], history[k] = new, conductance[k] * (across + recalled[k] * new - 2 * charged[k])
            for p in range(start[k], start[k + 1]):
                inflow[column[p]] -= value[p] * history[k]
        if (step + 1) % every == 0:
            snapshots[step // every] = current
    return snapshots


def excited(circuit: ModeCircuit, nodes: np.ndarray, step_length: float, steps: int) -> np.ndarray:
    return response(circuit, nodes, multisine(steps, len(nodes)), step_length, _STEPS_APART)


def fitted(
    outside: ModeCircuit, ports: np.ndarray, snapshots: np.ndarray, derivative: complex, step_length: float
) -> PoleResidue:
    """It is exact where d/dt multiplies by `derivative`, for it also has the currents that each port drives there."""
    seen, at_ports = outside.seen_from(ports, derivative), outside.incidence[:, ports]
    driven = outside.admittance(derivative)[:, None] * (at_ports + outside.incidence[:, seen.gone] @ seen.following)
    stray = _STRAY * step_length * (outside.resistance + step_length * outside.elastance)
    weight = np.sqrt(outside.inductance + stray)  # A pattern's size is the root of its magnetic energy.
    exact = np.vstack([driven.T.real, driven.T.imag])
    # What a port drives into a dead end is rounding error. Scaled up, it would be a path to ground.
    unbalance = np.abs(exact @ outside.incidence[:, seen.gone]).max(axis=1, initial=0)
    exact = exact[unbalance < _MOST_UNBALANCE * np.abs(exact).max(axis=1, initial=0)] * weight
    exact = _principal(exact / np.linalg.norm(exact, axis=1, keepdims=True), 1e-5, len(exact))
    snapshots = snapshots * weight
    whole = np.linalg.norm(snapshots)
    snapshots -= snapshots @ exact.T @ exact
    patterns = np.vstack([exact, _principal(snapshots, _LEAST_SHARE * whole, len(snapshots) // 2)])
    meshes = linalg.solve_triangular(np.linalg.cholesky(patterns @ patterns.T), patterns, lower=True) / weight

    # With unit inductances, di/dt = −R·i − Q·y + B·u and dy/dt = Qᵀ·i, where Q·Qᵀ is the meshes' elastance.
    stiffness, shapes = np.linalg.eigh(meshes * outside.elastance @ meshes.T)
    root = (shapes * np.sqrt(np.abs(stiffness)))[:, stiffness > 1e-12 * stiffness.max(initial=0)]
    system = np.block([[-meshes * outside.resistance @ meshes.T, -root], [root.T, np.zeros((root.shape[1],) * 2)]])
    poles, modes = np.linalg.eig(system)
    terminals = np.vstack([meshes @ at_ports, np.zeros((root.shape[1], len(ports)))])
    inputs, outputs = np.linalg.solve(modes, terminals), modes.T @ terminals * (1 + (poles.imag > 0))[:, None]
    return PoleResidue(*(one[poles.imag >= 0].astype(complex) for one in (poles, inputs, outputs)))


def _principal(rows: np.ndarray, least: float, most: int) -> np.ndarray:
    """The orthonormal rows that fit these best: at `most` so many, each with a singular value above `least`."""
    squares, mixes = np.linalg.eigh(rows @ rows.T)
    chosen = np.flatnonzero(squares > least**2)[::-1][:most]
    return (mixes[:, chosen] / np.sqrt(squares[chosen])).T @ rows
