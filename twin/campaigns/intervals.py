"""95 % intervals from independent runs. The events of one run are not taken to be independent of each other."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

_UPPER = 0.975


class Figure(NamedTuple):
    value: float = math.nan
    low: float = math.nan
    high: float = math.nan


def ratio(totals: np.ndarray, counts: np.ndarray) -> Figure:
    """The mean over all that was counted, with Student's interval. It is of what cannot be negative."""
    if not (runs := np.count_nonzero(counts)):
        return Figure()
    value = float(totals.sum() / counts.sum())
    if runs == 1:
        return Figure(value)
    margin = stats.t.ppf(_UPPER, runs - 1) * math.sqrt(_variance(totals, counts))
    return Figure(value, max(value - margin, 0.0), value + margin)


def share(hits: np.ndarray, counts: np.ndarray) -> Figure:
    """Wilson's interval, for as many independent trials as the scatter between the runs is worth.

    That lies between the number of runs and that of the trials. With no hit or no miss it is the former.
    """
    if not (runs := np.count_nonzero(counts)):
        return Figure()
    value, z, trials = float(hits.sum() / counts.sum()), stats.norm.ppf(_UPPER), float(runs)
    if runs > 1 and 0 < value < 1:
        variance = _variance(hits, counts) * (stats.t.ppf(_UPPER, runs - 1) / z) ** 2
        trials = max(value * (1 - value) / max(variance, value * (1 - value) / counts.sum()), trials)
    centre, scale = value + z**2 / (2 * trials), 1 + z**2 / trials
    margin = z * math.sqrt(value * (1 - value) / trials + (z / (2 * trials)) ** 2)
    return Figure(value, (centre - margin) / scale if value else 0.0, (centre + margin) / scale if value < 1 else 1.0)


def rate(counts: np.ndarray) -> Figure:
    """The mean count of a run. Garwood's interval for Poisson counts, widened where they come in bunches."""
    if not (runs := len(counts)):
        return Figure()
    value = float(counts.mean())
    bunch = max(counts.var(ddof=1) / value, 1.0) if runs > 1 and value else 1.0
    total = counts.sum() / bunch
    low = stats.gamma.ppf(1 - _UPPER, total) if total else 0.0
    return Figure(value, low * bunch / runs, stats.gamma.ppf(_UPPER, total + 1) * bunch / runs)


def _variance(totals: np.ndarray, counts: np.ndarray) -> float:
    """Of Σ totals / Σ counts, to the first order."""
    runs, residuals = np.count_nonzero(counts), totals - counts * totals.sum() / counts.sum()
    return float(runs / (runs - 1) * (residuals @ residuals) / counts.sum() ** 2)
