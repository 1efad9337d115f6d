"""The measurement equations h(x) of one topology, and the compiled iteration that solves them.

Each complex state moves by (a + jb)·unit·V, where V is the voltage of its node. For a node's own
voltage a and b are thus d|V|/|V| and dθ. These are the columns 2k and 2k + 1 of the Jacobian H.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from estimator.rows import RowTable
from gridmodel.admittance import point_currents
from gridmodel.compiled import kernel
from gridmodel.ldl import solve_in_place
from gridmodel.network import Network
from gridmodel.quantities import Quantity, gradient, measure, moved
from gridmodel.sparse import Factor, Rows, rows_of
from gridmodel.topology import Topology

LONGEST_STEP, _NEAR = 0.5, 1e-4
# A link's current is counted in this many typical sigmas, which makes it about as large as a voltage in pu.
_LINK_UNIT = 1e3


class Equations(NamedTuple):
    currents: Rows  # metered points × states, each with an entry for its own node
    node: np.ndarray  # per metered point; −1 if dead
    quantity: np.ndarray  # per row
    point: np.ndarray
    scale: np.ndarray
    link_node: np.ndarray
    link_unit: np.ndarray
    first_constraint: int


def build_equations(network: Network, topology: Topology, rows: RowTable) -> tuple[Equations, Rows]:
    """The equations, and the pattern of their Jacobian."""
    points, point = np.unique(rows.point, return_inverse=True)
    node = topology.node[network.point_bus[points]]
    live = np.flatnonzero(node >= 0)
    found = point_currents(network, topology)[points].tocoo()
    keep = node[found.row] >= 0
    entries = (np.append(found.row[keep], live), np.append(found.col[keep], node[live]))
    currents = sparse.csr_array((np.append(found.data[keep], np.zeros(len(live))), entries), shape=found.shape)

    own = sparse.csr_array((np.ones(len(live)), (live, node[live])), shape=found.shape)
    whole = sparse.csr_array((np.ones(currents.nnz), currents.indices, currents.indptr), shape=found.shape)
    is_voltage = np.isin(rows.quantity, (Quantity.V, Quantity.VA))
    pattern = sparse.vstack([whole, own], format="csr")[point + len(points) * is_voltage]
    columns = (2 * pattern.indices[:, None] + np.arange(2)).astype(np.uint32).ravel()
    jacobian = Rows((2 * pattern.indptr).astype(np.uint32), columns, np.zeros(len(columns)))

    link_bus = network.switches.bus[topology.links]
    link_unit = _LINK_UNIT * rows.power_sigma[link_bus]
    equations = Equations(
        rows_of(currents),
        node,
        rows.quantity,
        point.astype(np.uint32),
        rows.scale,
        topology.node[link_bus],
        link_unit,
        rows.first_constraint,
    )
    return equations, jacobian


@kernel
def _phasors(equations: Equations, state: np.ndarray, voltage: np.ndarray, current: np.ndarray) -> None:
    start, column, admittance = equations.currents
    for point in range(len(voltage)):
        total = 0j
        for p in range(start[point], start[point + 1]):
            total += admittance[p] * state[column[p]]
        current[point] = total
        voltage[point] = state[equations.node[point]] if equations.node[point] >= 0 else 0j


@kernel
def _residual(quantity: int, scale: float, reading: float, voltage: complex, current: complex) -> float:
    difference = reading - scale * measure(quantity, voltage, current)
    return (difference + 180) % 360 - 180 if quantity == Quantity.VA or quantity == Quantity.IA else difference


@kernel
def _frame(equations: Equations, state: np.ndarray, k: int) -> complex:
    link = k - (len(state) - len(equations.link_node))
    return state[k] if link < 0 else state[equations.link_node[link]] * equations.link_unit[link]


@kernel
def residuals(equations: Equations, state: np.ndarray, reading: np.ndarray) -> np.ndarray:
    """z − h(x); NaN where either does not exist."""
    voltage, current = (np.empty(len(equations.node), np.complex128), np.empty(len(equations.node), np.complex128))
    _phasors(equations, state, voltage, current)
    residual = np.empty(len(reading))
    for row in range(len(reading)):
        point = equations.point[row]
        residual[row] = _residual(
            equations.quantity[row], equations.scale[row], reading[row], voltage[point], current[point]
        )
    return residual


@kernel
def linearise(equations: Equations, state: np.ndarray, jacobian: Rows) -> None:
    voltage, current = (np.empty(len(equations.node), np.complex128), np.empty(len(equations.node), np.complex128))
    _phasors(equations, state, voltage, current)
    for row in range(len(equations.point)):
        point = equations.point[row]
        by_voltage, by_current = gradient(equations.quantity[row], voltage[point], current[point])
        first = jacobian.start[row] // 2
        for entry in range(jacobian.start[row + 1] // 2 - first):
            k = jacobian.column[2 * (first + entry)] // 2
            slope = by_current * np.conj(equations.currents.value[equations.currents.start[point] + entry])
            if k == equations.node[point]:
                slope += by_voltage
            slope *= equations.scale[row] * np.conj(_frame(equations, state, k))
            jacobian.value[2 * (first + entry)] = slope.real
            jacobian.value[2 * (first + entry) + 1] = slope.imag


@kernel
def advance(equations: Equations, state: np.ndarray, step: np.ndarray, share: float) -> None:
    nodes = len(state) - len(equations.link_node)
    for k in range(nodes, len(state)):
        state[k] += share * step[k] * _frame(equations, state, k)
    for k in range(nodes):
        state[k] = moved(state[k], share * step[k].real, share * step[k].imag)


@kernel
def iterate(
    equations: Equations,
    jacobian: Rows,
    factor: Factor,
    reading: np.ndarray,
    weight: np.ndarray,
    state: np.ndarray,
    multiplier: np.ndarray,
    tolerance: float,
    steps: int,
) -> int:
    """Move `state` and the constraints' `multiplier` towards the optimum with the gain matrix as factorised.

    With c(x) = 0 the constraints, ρ their weights and C₀ their rows of the stored Jacobian, a step is

        G₀·dx = Hᵀ W (z − h) − Cᵀλ − C₀ᵀρc,    dλ = ρ (c + C₀·dx).

    H and C are the present slopes, taken straight from the admittances, so the fixed point is the
    exact constrained optimum however old G₀ is. Returns the number of steps, or 0 if they stop shrinking.
    """
    points, meters = len(equations.node), equations.first_constraint
    voltage, current = np.empty(points, np.complex128), np.empty(points, np.complex128)
    by_voltage, by_current = np.empty(points, np.complex128), np.empty(points, np.complex128)
    pull = np.empty(len(state), np.complex128)
    step = pull.view(np.float64)
    violation = np.zeros(len(multiplier))
    start, column, admittance = equations.currents
    before = np.inf
    for taken in range(1, steps + 1):
        _phasors(equations, state, voltage, current)
        by_voltage[:], by_current[:], pull[:] = 0, 0, 0
        for row in range(len(reading)):
            point, quantity = equations.point[row], equations.quantity[row]
            if weight[row] == 0 or equations.node[point] < 0:
                continue
            residual = _residual(quantity, equations.scale[row], reading[row], voltage[point], current[point])
            if row < meters:
                force = weight[row] * residual * equations.scale[row]
            else:
                force, violation[row - meters] = -multiplier[row - meters], -residual
            a, b = gradient(quantity, voltage[point], current[point])
            by_voltage[point] += complex(force * a.real, force * a.imag)
            by_current[point] += complex(force * b.real, force * b.imag)
        for point in range(points):
            if equations.node[point] >= 0:
                pull[equations.node[point]] += by_voltage[point]
            for p in range(start[point], start[point + 1]):
                pull[column[p]] += by_current[point] * np.conj(admittance[p])
        for k in range(len(state)):
            pull[k] *= np.conj(_frame(equations, state, k))
        for row in range(meters, len(reading)):
            for p in range(jacobian.start[row], jacobian.start[row + 1]):
                step[jacobian.column[p]] -= jacobian.value[p] * weight[row] * violation[row - meters]
        solve_in_place(factor, step)

        size = 0.0
        for value in step:
            size = max(size, abs(value)) if np.isfinite(value) else np.inf
        # The first step knows no multipliers, so near the optimum the second may have to take it back.
        if not size < max(0.7 * before, _NEAR if taken == 2 else tolerance):
            return 0
        share, met = min(1.0, LONGEST_STEP / size), True
        for row in range(meters, len(reading)):
            left, slope = violation[row - meters], 0.0
            for p in range(jacobian.start[row], jacobian.start[row + 1]):
                left += jacobian.value[p] * step[jacobian.column[p]]
                slope = max(slope, abs(jacobian.value[p]))
            multiplier[row - meters] += share * weight[row] * left
            met &= weight[row] == 0 or abs(left) <= tolerance * slope
        advance(equations, state, pull, share)
        if size < tolerance and met:
            return taken
        if share < 1:
            return 0
        before = size
    return 0
