"""A network known by its poles, behind some resistive *port* elements.

Each pole λ has a state with dz/dt = λ·z + bᵀu, for the ports' voltages u, and the ports draw Re Σ c·z. The real and
imaginary parts of z are the currents of two elements of 1 Ω that join nothing, so every rule integrates them, and a
step is taken back, as for any other. What a step's own u adds to the ports' currents is their conductance.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridmodel.numerics.compiled import kernel
from plant.transient.state import Elements

# The first port and the first state among the elements; how many poles there are; and where in the arrays they begin.
BLOCK = np.dtype([(name, "i8") for name in ("port", "ports", "state", "count", "first")], align=True)


class Poles(NamedTuple):
    blocks: np.ndarray  # networks that are alike share their poles
    gain: np.ndarray  # 1 / (1 − hₑ·λ)
    inputs: np.ndarray  # states × ports: hₑ·b·gain, as rows of its real and its imaginary part
    outputs: np.ndarray  # likewise: c*


NO_POLES = Poles(np.zeros(0, BLOCK), np.zeros(0, dtype=complex), np.zeros((0, 0)), np.zeros((0, 0)))


def in_parts(values: np.ndarray) -> np.ndarray:
    """Each complex row as two real ones."""
    return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), -1 if len(values) else values.shape[1])


def coupling(poles: Poles, predicted: complex, conductance: np.ndarray) -> sparse.csr_array:
    """Elements × elements: the EMFs that stand for the states, from the voltages across, for a sinusoid.

    `predicted` is the phasor of the rule's predictor, over that of its variable.
    """
    rows, columns, values = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)], [np.zeros(0)]
    for port, ports, state, count, first in poles.blocks.tolist():
        gain, part = poles.gain[first : first + count, None], slice(2 * first, 2 * (first + count))
        driving = poles.inputs[part][::2] + 1j * poles.inputs[part][1::2]
        ahead, behind = driving / (1 - gain * predicted), driving.conj() / (1 - gain.conj() * predicted)
        states = np.stack([(ahead + behind) / 2, (ahead - behind) / 2j], axis=1).reshape(-1, ports)
        drawn = poles.outputs[part].T @ (states - poles.inputs[part])
        block = -np.vstack([drawn / conductance[port : port + ports, None], states])
        rows.append(np.repeat(np.append(port + np.arange(ports), state + np.arange(2 * count)), ports))
        columns.append(np.tile(port + np.arange(ports), len(block)))
        values.append(block.ravel())
    size = len(conductance)
    return sparse.csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), (size, size))


@kernel
def inject(poles: Poles, elements: Elements) -> None:
    """Add to the history currents."""
    current, memory, history = elements.current, elements.current_memory, elements.history
    for b in poles.blocks:
        for k in range(b.count):
            re = np.uint64(b.state + 2 * k)
            im = re + np.uint64(1)
            state = poles.gain[np.uint64(b.first + k)] * complex(current[re] + memory[re], current[im] + memory[im])
            history[re], history[im] = state.real, state.imag
        drawn = np.dot(history[b.state : b.state + 2 * b.count], poles.outputs[2 * b.first : 2 * (b.first + b.count)])
        for k in range(b.ports):
            history[b.port + k] += drawn[k]


@kernel
def excite(poles: Poles, across: np.ndarray) -> None:
    """Set what drives the states, once the ports' voltages are known."""
    for b in poles.blocks:
        inputs = poles.inputs[2 * b.first : 2 * (b.first + b.count)]
        np.dot(inputs, across[b.port : b.port + b.ports], across[b.state : b.state + 2 * b.count])
