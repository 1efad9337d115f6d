"""Swing models with fewer states. `groups` are arrays of machines, and hold each machine once.

Each aggregation also returns where the old nodes lie among the new ones, and how the old machines follow the new.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridmodel.equivalents.coherency import slow_subspace
from gridmodel.equivalents.nodes import merging, zhukov
from gridmodel.equivalents.swings import SwingModel, with_machines
from gridmodel.numerics.graphs import components, incidence


class Reduced(NamedTuple):
    model: SwingModel
    node: np.ndarray  # per old node of the network
    machine: np.ndarray  # per old machine


def unchanged(model: SwingModel) -> Reduced:
    return Reduced(model, np.arange(len(model.voltage)), np.arange(len(model.inertia)))


def _labels(groups: list[np.ndarray]) -> np.ndarray:
    return np.repeat(np.arange(len(groups)), list(map(len, groups)))[np.argsort(np.concatenate(groups))]


def _sums(model: SwingModel, group: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each group: the impedances in parallel, the inertia and the damping."""
    admittance = np.bincount(group, (1 / model.impedance).real) + 1j * np.bincount(group, (1 / model.impedance).imag)
    return 1 / admittance, np.bincount(group, model.inertia), np.bincount(group, model.damping)


def _means(model: SwingModel, group: np.ndarray) -> np.ndarray:
    """Groups × machines: each one's share of its group's inertia."""
    inertia = np.where(np.isfinite(model.inertia), model.inertia, 1)
    return (group == np.arange(group.max() + 1)[:, None]) * inertia / np.bincount(group, inertia)[:, None]


def by_zhukov(model: SwingModel, groups: list[np.ndarray]) -> Reduced:
    """Ideal transformers join a group's terminals to one node, on which one machine stands for them all."""
    group, size, count = _labels(groups), len(model.voltage) - len(model.inertia), len(model.inertia)
    across, voltage = incidence(size + count, np.column_stack([model.terminal, model.inner])), model.voltage[:size]
    network = (model.network - across.T @ sparse.diags_array(1 / model.impedance) @ across)[:size, :size]
    leader = model.terminal[[members[0] for members in groups]]
    part = components(size, np.column_stack([model.terminal, leader[group]]))
    nodes = [np.flatnonzero(part == one) for one in np.unique(part[leader])]
    at_terminals, means = (
        voltage[model.terminal],
        _means(model, np.searchsorted(np.unique(part[leader]), part[model.terminal])),
    )
    near = means @ at_terminals
    merged = (means @ np.abs(at_terminals)) * near / np.abs(near)
    ratios = merging(voltage, nodes, merged)
    new_voltage, terminal = np.append(np.delete(voltage, np.concatenate(nodes)), merged), ratios.indices[leader]
    power = at_terminals * np.conj((model.emf - at_terminals) / model.impedance)
    current = np.conj((_means(model, group) > 0) @ power / new_voltage[terminal])
    new = with_machines(model.omega, zhukov(network, ratios), new_voltage, terminal, current, _sums(model, group))
    return Reduced(new, ratios.indices, group)


def by_inertia(model: SwingModel, groups: list[np.ndarray]) -> Reduced:
    """Ideal transformers join a group's EMFs to their mean by inertia. Each keeps its own impedance."""
    group = _labels(groups)
    merged, (impedance, inertia, damping) = _means(model, group) @ model.emf, _sums(model, group)
    ratios, free = (
        merging(model.voltage, [model.inner[one] for one in groups], merged),
        np.eye(len(groups))[np.isfinite(inertia)],
    )
    voltage, terminal = np.append(np.delete(model.voltage, model.inner), merged), np.full(len(groups), -1)
    new = SwingModel(
        model.omega, zhukov(model.network, ratios), voltage, terminal, impedance, inertia, damping, free.T, free
    )
    return Reduced(new, ratios.indices, group)


def by_slow_coherency(model: SwingModel, groups: list[np.ndarray]) -> Reduced:
    """A group's state is its centre of inertia. Its machines stand off from that by what accelerates them all alike."""
    moving = [members for members in groups if np.isfinite(model.inertia[members[0]])]
    means = _means(model, _labels(groups))[[np.isfinite(model.inertia[members[0]]) for members in groups]]
    pairs = np.array([(members[0], other) for members in moving for other in members[1:]], dtype=np.int64).reshape(
        -1, 2
    )
    conditions = np.vstack([means, incidence(len(model.inertia), pairs) @ model.stiffness]) @ model.shapes
    shapes = model.shapes @ np.linalg.solve(conditions, np.eye(len(conditions), len(moving)))
    return unchanged(replace(model, shapes=shapes, weights=means))


def by_modes(model: SwingModel, count: int) -> Reduced:
    """The linearised model, in its slowest modes alone."""
    shapes, weights = slow_subspace(model, count)
    return unchanged(replace(model, shapes=model.shapes @ shapes, weights=weights @ model.weights, is_linear=True))


AGGREGATIONS = {"slow-coherency": by_slow_coherency, "inertial": by_inertia, "zhukov": by_zhukov}
