"""The chi-square test, the largest normalised residual test, and which rows can be told apart."""

from functools import cache

import numpy as np
from scipy.special import chdtri, ndtri

from estimator.wls import Fit

# Residuals that correlate this closely belong to a critical set: no test can say which is wrong.
INSEPARABLE = 0.995


class ResidualTests:
    """Each passes a clean scan with the probability 1 − `false_alarm_rate`, whatever its size."""

    def __init__(self, false_alarm_rate: float, row_count: int) -> None:
        self._rate = false_alarm_rate
        self.threshold = float(-ndtri(false_alarm_rate / (2 * row_count)))  # Bonferroni's bound

    def is_consistent(self, fit: Fit) -> bool:
        return fit.converged and (fit.redundancy <= 0 or fit.objective <= _chi_square_limit(fit.redundancy, self._rate))

    def has_outlier(self, fit: Fit) -> bool:
        return fit.largest > self.threshold


@cache
def _chi_square_limit(degrees: int, rate: float) -> float:
    return float(chdtri(degrees, rate))


def correlations(fit: Fit, row: int) -> np.ndarray:
    """The correlation of a testable row's residual with that of every *other* row in use."""
    problem = fit.problem
    inverse_deviation = np.where(problem.used & np.isfinite(fit.spread), fit.spread / problem.sigma**2, 0)
    correlation = fit.model.gain_of(fit).residual_covariances(row) * inverse_deviation * inverse_deviation[row]
    correlation[row] = 0
    return np.clip(correlation, -1, 1)


def twins(fit: Fit, row: int) -> list[int]:
    """The meters whose errors would look the same as this row's."""
    return np.flatnonzero(np.abs(correlations(fit, row)[: fit.model.rows.meter_count]) > INSEPARABLE).tolist()
