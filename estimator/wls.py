"""Tracking weighted least squares with equality constraints, on one bus-branch model."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimator.equations import build_equations, iterate, linearise, residuals
from estimator.gain import Gain
from estimator.observability import Structure
from estimator.rows import RowTable
from gridmodel.admittance import linear_angles
from gridmodel.compiled import kernel
from gridmodel.network import Network
from gridmodel.quantities import Quantity
from gridmodel.topology import Topology

_TRACKING_STEPS, _SLOW_STEPS = 10, 6
_FACTORISATIONS = 15
_DAMPED_STEPS, _FIRST_DAMPING = 80, 1e5
_LEAST_DROP = 1e-3  # A damped step that lowers the objective by less has moved the state by 0.03 sigma.
# A meter whose residual keeps less than this share of its variance is critical: its error cannot be seen.
_CRITICAL = 1e-4


class Problem(NamedTuple):
    """One value per row."""

    reading: np.ndarray  # NaN if missing
    sigma: np.ndarray
    used: np.ndarray

    def without(self, rows: int | list[int] | np.ndarray) -> "Problem":
        used = self.used.copy()
        used[rows] = False
        return self._replace(used=used)


class Fit(NamedTuple):
    """If it has not `converged`, `state` is the start and the residuals are those of a linear estimate there."""

    model: "Model"
    problem: Problem
    converged: bool
    state: np.ndarray
    residual: np.ndarray  # z − h(x̂), for rows that were left out too
    normalised: np.ndarray  # over its standard deviation; 0 if it cannot be tested
    spread: np.ndarray  # the standard deviation of z less what the *other* rows predict; inf if untestable
    objective: float
    redundancy: int  # degrees of freedom
    worst: int  # the row in use, and in doubt, with the largest normalised residual
    largest: float  # the size of that residual
    unobservable: np.ndarray  # per unknown

    @property
    def fitted(self) -> np.ndarray:
        """h(x̂) of each row that has a reading, with NaN where the estimate does not determine it."""
        determined = (self.problem.used | (self.spread < np.inf)) & self.converged
        return np.where(determined, self.problem.reading - self.residual, np.nan)

    @property
    def voltage(self) -> np.ndarray:
        """Per bus, with NaN for one that is dead or unobservable."""
        known = np.where(self.unobservable.view(np.uint16) == 0, self.state, np.nan)
        return self.model.topology.at_buses(known, dead=np.nan)


class Model:
    """Keeps its factorised gain matrix from call to call."""

    def __init__(self, network: Network, topology: Topology, rows: RowTable, tolerance: float) -> None:
        self.network, self.topology, self.rows = network, topology, rows
        self._tolerance = tolerance
        self._equations, self._jacobian = build_equations(network, topology, rows)
        self.gain = Gain(self._jacobian, 2 * topology.state_count)
        self._stale = True
        self._slack_node = topology.node[network.injections.bus[topology.slack]]
        self._slack_angle = np.angle(network.injections.voltage[topology.slack])
        self._angle_rows = np.flatnonzero((rows.quantity == Quantity.VA) & ~topology.dead[rows.bus])
        self._every_reference = 2 * self._slack_node + 1

    def fit(self, problem: Problem, near: Fit | None = None) -> Fit:
        """Start from the fit `near`, which may belong to another model, and else from afar.

        If that fails, leave out the rows outside the observable islands; if there are none, damp the steps.
        """
        weight = problem.used / problem.sigma**2
        fixed = self._references(problem.used)
        first = None
        for start in self._starts(problem, near, fixed):
            first = start if first is None else first
            state, multiplier = start.copy(), np.zeros(len(weight) - self.rows.meter_count)
            if self._converge(problem.reading, weight, fixed, state, multiplier):
                residual = residuals(self._equations, state, problem.reading)
                return self._tested(problem, True, state, residual, multiplier)
        relevant = self._structure.relevant(problem.used, fixed)
        if relevant is not problem.used:
            return self.fit(problem._replace(used=relevant), near)
        assert first is not None
        descended = self._descend(problem.reading, weight, fixed, first)
        state = first if descended is None else descended
        self._factorise(state, weight, fixed)
        self.gain.assess()
        self._stale = True
        residual = residuals(self._equations, state, problem.reading)
        if descended is None:
            residual = np.where(np.isnan(residual), np.nan, self.gain.project(np.nan_to_num(residual)))
        return self._tested(
            problem,
            descended is not None,
            state,
            residual,
            -(weight * np.nan_to_num(residual))[self.rows.meter_count :],
        )

    def predict(self, state: np.ndarray) -> np.ndarray:
        """h(x)."""
        return -residuals(self._equations, state, np.zeros(len(self.rows)))

    def gain_of(self, fit: Fit) -> Gain:
        """The gain matrix with the weights of one of this model's fits."""
        weight = fit.problem.used / fit.problem.sigma**2
        if not self.gain.reweigh(weight):
            self._factorise(fit.state, weight, self._references(fit.problem.used))
            self.gain.assess()
        return self.gain

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self.network, self.topology, self.rows)

    def _converge(
        self, reading: np.ndarray, weight: np.ndarray, fixed: np.ndarray, state: np.ndarray, multiplier: np.ndarray
    ) -> bool:
        """Track with the factor at hand; when that stalls, this becomes Gauss-Newton with a limit on the step."""
        same_references = fixed is self.gain.fixed or np.array_equal(fixed, self.gain.fixed)
        reusable = not self._stale and same_references and self.gain.reweigh(weight)
        arguments = (self._equations, self._jacobian, self.gain.matrix.factor, reading, weight, state, multiplier)
        if reusable and (steps := iterate(*arguments, self._tolerance, _TRACKING_STEPS)):
            self._stale = steps >= _SLOW_STEPS
            return True
        for _ in range(_FACTORISATIONS):
            self._factorise(state, weight, fixed)
            multiplier[:] = 0
            if iterate(*arguments, self._tolerance, _TRACKING_STEPS) > 0:
                self.gain.assess()
                return True
        self._stale = True
        return False

    def _descend(
        self, reading: np.ndarray, weight: np.ndarray, fixed: np.ndarray, state: np.ndarray
    ) -> np.ndarray | None:
        """Levenberg and Marquardt's method, for an optimum at which the gain matrix is nearly singular."""

        def objective(at: np.ndarray) -> float:
            return float(np.nansum(weight * residuals(self._equations, at, reading) ** 2))

        damping, level = _FIRST_DAMPING, objective(state)
        for _ in range(_DAMPED_STEPS):
            self._factorise(state, weight, fixed, damping)
            trial, multiplier = state.copy(), np.zeros(len(weight) - self.rows.meter_count)
            # The second step leads back into a valley that curves away from the first.
            iterate(
                self._equations, self._jacobian, self.gain.matrix.factor, reading, weight, trial, multiplier, 0.0, 2
            )
            drop = level - objective(trial)
            if 0 < drop < _LEAST_DROP:
                return trial
            state, level, damping = (trial, level - drop, damping / 3) if drop > 0 else (state, level, damping * 4)
        return None

    def _factorise(self, state: np.ndarray, weight: np.ndarray, fixed: np.ndarray, damping: float = 0.0) -> None:
        linearise(self._equations, state, self._jacobian)
        self.gain.factorise(weight, fixed, damping)
        self._stale = False

    def _references(self, used: np.ndarray) -> np.ndarray:
        """The slack's angle is fixed in each island that has no angle meter in use."""
        if not len(self._angle_rows):
            return self._every_reference
        metered = self.topology.node[self.rows.bus[self._angle_rows[used[self._angle_rows]]]]
        return np.delete(self._every_reference, self.topology.island[metered])

    def _starts(self, problem: Problem, near: Fit | None, fixed: np.ndarray) -> Iterator[np.ndarray]:
        topology, rows = self.topology, self.rows
        if near is not None and near.model is self and not len(self._angle_rows) and not near.unobservable.any():
            yield near.state
        elif near is not None:
            state, voltage = self._flat_start(np.zeros(len(topology.node))), near.voltage
            known = ~topology.dead & np.isfinite(voltage)
            state[topology.node[known]] = voltage[known]
            turn = np.exp(1j * (self._slack_angle - np.angle(state[self._slack_node])))
            state[: topology.node_count] *= np.where(np.isin(self._every_reference, fixed), turn, 1)[topology.island]
            yield state
        injected = problem.used & (rows.quantity == Quantity.P) & (rows.point < len(topology.node))
        consumption = np.zeros(len(topology.node))
        consumption[rows.bus[injected]] = problem.reading[injected]
        yield self._flat_start(0 * consumption)
        yield self._flat_start(consumption)

    def _flat_start(self, consumption: np.ndarray) -> np.ndarray:
        angle = linear_angles(self.network, self.topology, consumption)
        angle += (self._slack_angle - angle[self._slack_node])[self.topology.island]
        return np.append(np.exp(1j * angle), np.zeros(len(self.topology.links)))

    def _tested(
        self, problem: Problem, converged: bool, state: np.ndarray, residual: np.ndarray, multiplier: np.ndarray
    ) -> Fit:
        gain = self.gain
        normalised, spread, objective, count, worst, largest = _normalise(
            residual, multiplier, problem.sigma, problem.used, gain.explained, self.rows.certain
        )
        redundancy = count - gain.rank
        return Fit(
            self,
            problem,
            converged,
            state,
            residual,
            normalised,
            spread,
            objective,
            redundancy,
            worst,
            largest,
            gain.unobservable,
        )


@kernel
def _normalise(
    residual: np.ndarray,
    multiplier: np.ndarray,
    sigma: np.ndarray,
    used: np.ndarray,
    explained: np.ndarray,
    certain: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float, int, int, float]:
    """The residual's variance is σ² − var h(x̂) for a row in use and σ² + var h(x̂) for one left out.

    For a constraint, −λσ² takes the residual's place, which gives its normalised Lagrange multiplier.
    """
    meters = len(residual) - len(multiplier)
    normalised, spread = np.zeros(len(residual)), np.full(len(residual), np.inf)
    objective, count, worst, largest = 0.0, 0, 0, 0.0
    for row in range(len(residual)):
        value, variance = residual[row], sigma[row] ** 2
        if np.isnan(value):
            continue
        if not used[row]:
            spread[row] = np.sqrt(variance + explained[row])
            normalised[row] = value / spread[row]
            continue
        count += 1
        if row < meters:
            objective += value * value / variance
        else:
            value = -multiplier[row - meters] * variance
        if variance - explained[row] > _CRITICAL * variance:
            inverse = 1 / np.sqrt(variance - explained[row])
            normalised[row], spread[row] = value * inverse, variance * inverse
            if abs(normalised[row]) > largest and not certain[row]:
                worst, largest = row, abs(normalised[row])
    return normalised, spread, objective, count, worst, largest
