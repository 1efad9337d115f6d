"""How well an error in one branch would explain the residuals, from the factor at hand.

An error that adds the columns of D, times unknown amounts a, to the readings lowers the objective
by at most bᵀA⁻¹b, where b = DᵀWr and A = DᵀW·S·D. That is the *evidence* for it, in units of σ².
A *path* is a branch or, numbered after the branches, a coupler.
"""

import numpy as np
from scipy import sparse

from estimator.rows import RowTable
from estimator.solve.fit import Fit
from gridmodel.network import Network
from gridmodel.quantities import Quantity

# How many residuals to look at, and paths to keep: when one reading could explain the misfit, and when it could not.
_NARROW, _WIDE = (4, 8), (12, 32)


class Signatures:
    def __init__(self, network: Network, rows: RowTable) -> None:
        switches, branches = network.switches, network.branches
        couplers = switches.couplers
        self.ends = np.vstack([branches.bus, np.column_stack([switches.bus[couplers], switches.other_bus[couplers]])])
        self._branch_count = len(branches)
        # Power into a path's end shows at the end's own point, and is missing from what its bus consumes.
        end = np.arange(self.ends.size)
        own = np.append(
            network.end_point, np.column_stack([network.switch_point[couplers], np.full(len(couplers), -1)])
        )
        entries = (np.append(end[own >= 0], end), np.append(own[own >= 0], self.ends))
        signs = np.append(np.ones(np.count_nonzero(own >= 0)), -np.ones(len(end)))
        at_points = sparse.csr_array((signs, entries), shape=(len(end), len(network.point_bus)))
        # Real parts go to P meters and imaginary parts to Q meters: a change is Re(power · entry).
        part = (rows.quantity == Quantity.P) - 1j * (rows.quantity == Quantity.Q)
        self._effect = sparse.csr_array(at_points[:, rows.point].multiply(part[None, :]))

    def suspects(self, fit: Fit) -> list[int]:
        """The paths at the largest residuals, those first whose own meters pull the hardest."""
        rows, node = fit.model.rows, fit.model.topology.node
        tested = fit.normalised * fit.problem.used
        most_rows, most_paths = _WIDE if fit.objective - fit.redundancy > 1.5 * fit.largest**2 else _NARROW
        leading = rows.bus[np.argsort(-np.abs(tested))[:most_rows]]
        near = np.isin(node, node[leading]) & (node >= 0)
        paths = np.flatnonzero(near[self.ends].any(axis=1))
        pull = self._effect @ tested
        return paths[np.argsort(-np.abs(pull[2 * paths] - pull[2 * paths + 1]))[:most_paths]].tolist()

    def flow_evidence(self, fit: Fit, path: int, switched: bool = False) -> float:
        """For any extra P and Q through the path. If it is `switched` in or out, its charging comes or goes too."""
        directions = [self._direction(path, (1, -1)), self._direction(path, (1j, -1j))]
        if switched and path < self._branch_count:
            branches, topology = fit.model.network.branches, fit.model.topology
            sign = -1 if topology.connected[path].all() else 1
            directions.append(self._direction(path, sign * branches.shunt[path].conj()))
        matrix, pull = self._normal_equations(fit, directions)
        inverse = np.linalg.pinv(matrix[:2, :2], rcond=1e-9, hermitian=True)
        evidence = pull[:2] @ inverse @ pull[:2]
        if len(directions) == 2:
            return float(evidence)
        rest = pull[:2] - matrix[:2, 2]
        return float(max(evidence, 2 * pull[2] - matrix[2, 2] + rest @ inverse @ rest))

    def reactance_evidence(self, fit: Fit, branch: int) -> tuple[float, float]:
        """For a wrong series reactance; and the linear estimate of the change in its logarithm."""
        branches, topology = fit.model.network.branches, fit.model.topology
        if branch >= self._branch_count or not topology.connected[branch].all():
            return 0.0, 0.0
        voltage = topology.at_buses(fit.state)[branches.bus[branch]] / np.array([branches.ratio[branch], 1])
        impedance = branches.impedance[branch]
        current = (voltage - voltage[::-1]) / impedance
        change = voltage * np.conj(-1j * impedance.imag / impedance * current)
        matrix, pull = self._normal_equations(fit, [self._direction(branch, change)])
        return (pull[0] ** 2 / matrix[0, 0], pull[0] / matrix[0, 0]) if matrix[0, 0] > 0 else (0.0, 0.0)

    def _direction(self, path: int, powers: tuple[complex, complex] | np.ndarray) -> np.ndarray:
        """What these extra powers into the path's two ends add to each row."""
        effect = self._effect
        direction = np.zeros(effect.shape[1])
        for end, power in enumerate(powers, start=2 * path):
            entries = slice(effect.indptr[end], effect.indptr[end + 1])
            direction[effect.indices[entries]] += (power * effect.data[entries]).real
        return direction

    @staticmethod
    def _normal_equations(fit: Fit, directions: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        gain = fit.model.gain_of(fit)
        left = np.array([gain.project(direction) for direction in directions])
        weighted = left * gain.weight
        # What the state can absorb entirely leaves only rounding error behind.
        weighted[(weighted * left).sum(axis=1) < 1e-7 * (np.square(directions) @ gain.weight)] = 0
        return weighted @ left.T, weighted @ np.nan_to_num(fit.residual)
