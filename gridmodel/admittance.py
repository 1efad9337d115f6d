"""Admittances of the bus-branch model: every current as a linear function of the state."""

import numpy as np
from scipy import sparse

from gridmodel.network import Branches, Network, Role
from gridmodel.numerics.graphs import Laplacian
from gridmodel.topology import Topology

_CLOCK_HOUR = np.pi / 6


def two_ports(branches: Branches) -> np.ndarray:
    """Each branch's 2×2 admittance matrix: the currents into its ends from their voltages."""
    series, ratio = 1 / branches.impedance, branches.ratio
    matrix = np.empty((len(branches), 2, 2), dtype=complex)
    matrix[:, 0, 0] = (series[:, 0] + branches.shunt[:, 0]) / np.abs(ratio) ** 2
    matrix[:, 0, 1] = -series[:, 0] / ratio.conj()
    matrix[:, 1, 0] = -series[:, 1] / ratio
    matrix[:, 1, 1] = series[:, 1] + branches.shunt[:, 1]
    return matrix


def _switched_two_ports(branches: Branches, connected: np.ndarray) -> np.ndarray:
    """A branch that is open at one end still draws its charging current at the other."""
    full = two_ports(branches)
    matrix = full * (connected[:, 0] & connected[:, 1])[:, None, None]
    for near, far in ((0, 1), (1, 0)):
        stub = connected[:, near] & ~connected[:, far] & branches.shunt.any(axis=1)
        y = full[stub]
        matrix[stub, near, near] = y[:, near, near] - y[:, near, far] * y[:, far, near] / y[:, far, far]
    return matrix


def by_terminal(values: np.ndarray) -> np.ndarray:
    """From conductor × end to single-line branch × terminal."""
    return values.reshape(-1, 3, 2).transpose(0, 2, 1).reshape(-1, 6)


def joined_terminals(network: Network, topology: Topology) -> np.ndarray:
    return by_terminal(topology.connected & ~topology.dead[network.branches.bus])


def terminal_voltages(network: Network, topology: Topology, blocks: np.ndarray) -> np.ndarray:
    """For each coupled branch, the voltages of all its terminals from those of the joined ones. The others float."""
    joined = joined_terminals(network, topology)
    floating, spread = blocks.any(axis=2) & ~joined, (joined[:, None] * np.eye(6)).astype(complex)
    for k in np.flatnonzero(floating.any(axis=1) & joined.any(axis=1)):
        own, across = (blocks[k][np.ix_(floating[k], other)] for other in (floating[k], joined[k]))
        spread[k][np.ix_(floating[k], joined[k])] = -np.linalg.pinv(own, rcond=1e-12) @ across
    return spread


def _reduced(blocks: np.ndarray, spread: np.ndarray, joined: np.ndarray) -> np.ndarray:
    reduced = blocks @ spread * joined[:, :, None]
    return reduced * (np.abs(reduced) > 1e-13 * np.abs(blocks).max(axis=(1, 2), keepdims=True, initial=0))


def shunt_admittance(network: Network) -> sparse.csr_array:
    """Buses × buses."""
    shunts = network.coupling.shunt / 3 if network.coupling else network.buses.shunt[:, None, None]
    buses = np.arange(len(network.buses)).reshape(len(shunts), -1)
    return _matrix(shunts, buses[:, :, None], buses[:, None], (buses.size, buses.size))


def _matrix(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    values, rows, columns = (array.ravel() for array in np.broadcast_arrays(values, rows, columns))
    keep = (columns >= 0) & (values != 0)
    return sparse.csr_array((values[keep].astype(complex), (rows[keep], columns[keep])), shape=shape)


def point_currents(network: Network, topology: Topology) -> sparse.csr_array:
    """Points × states. A bus's row follows from Kirchhoff's current law at that very bus."""
    switches, links = network.switches, topology.links
    shape = (len(network.point_bus), topology.state_count)
    end_point, end_bus = network.end_point, network.branches.bus
    if network.coupling:
        end_point, end_bus = by_terminal(end_point), by_terminal(end_bus)
        blocks = network.coupling.modal.admittance()
        y = _reduced(blocks, terminal_voltages(network, topology, blocks), joined_terminals(network, topology)) / 3
    else:
        y = _switched_two_ports(network.branches, topology.connected)
    end_node, shunts = topology.node[end_bus][:, None, :], shunt_admittance(network).tocoo()
    link_state = topology.node_count + np.arange(len(links))
    one = np.ones(len(links))
    return (
        _matrix(y, end_point[:, :, None], end_node, shape)
        + _matrix(one, network.switch_point[links], link_state, shape)
        - _matrix(y, end_bus[:, :, None], end_node, shape)
        - _matrix(shunts.data, shunts.row, topology.node[shunts.col], shape)
        - _matrix(one, switches.bus[links], link_state, shape)
        + _matrix(one, switches.other_bus[links], link_state, shape)
    )


def node_admittance(topology: Topology, currents: sparse.csr_array) -> sparse.csr_array:
    """The bus admittance matrix of the bus-branch model, from the result of `point_currents`."""
    buses, nodes = len(topology.node), topology.node_count
    membership = _matrix(np.ones(buses), np.arange(buses), topology.node, (buses, nodes))
    return sparse.csr_array(-membership.T @ currents[:buses, :nodes])


def linear_angles(network: Network, topology: Topology, consumption_mw: np.ndarray) -> np.ndarray:
    """Node angles in radians from a lossless linear flow, for what each bus consumes.

    They follow the transformers' phase shifts, which makes them a start for iterative solvers.
    """
    branches, injections, live = network.branches, network.injections, ~topology.dead
    active = topology.connected.all(axis=1) & live[branches.bus[:, 0]]
    strength = 1 / np.abs(branches.impedance[active, 0])
    # Every slack hangs on one further node by a stiff edge that shifts by the slack's angle.
    slacks, origin = (injections.role == Role.SLACK) & live[injections.bus], topology.node_count
    ties = np.column_stack([topology.node[injections.bus[slacks]], np.full(np.count_nonzero(slacks), origin)])
    edges = np.vstack([topology.node[branches.bus[active]], ties])
    strength = np.append(strength, np.full(len(ties), 1e3 * strength.max(initial=1)))
    grid = Laplacian(origin + 1, edges, strength, held=np.array([origin]))
    inflow = grid.incidence.T @ (strength * np.angle(np.append(branches.ratio[active], injections.voltage[slacks])))
    inflow -= np.bincount(topology.node[live], consumption_mw[live], origin + 1)
    return grid.potentials(inflow)[:origin]


def frames(network: Network, topology: Topology) -> np.ndarray:
    """For each bus, the unit phasor by which the transformers' vector groups have turned it from its slack."""
    angle = linear_angles(network, topology, np.zeros(len(network.buses)))
    turn = angle - np.angle(network.injections.voltage[topology.slack])[topology.island]
    return topology.at_buses(np.exp(1j * _CLOCK_HOUR * np.round(turn / _CLOCK_HOUR)), dead=1)
