"""Second-order autoregression of many series at once. Each is a column, oldest value first."""

from typing import NamedTuple, Self

import numpy as np


class Autoregression(NamedTuple):
    """x[n] − mean = first·(x[n−1] − mean) + second·(x[n−2] − mean)."""

    mean: np.ndarray
    first: np.ndarray
    second: np.ndarray

    @classmethod
    def fit(cls, series: np.ndarray) -> Self:
        """The modified covariance method: the least sum of the squared forward and backward prediction errors."""
        mean = series.mean(axis=0)
        x = series - mean
        ahead, middle, behind = x[2:], x[1:-1], x[:-2]
        middles, ends = 2 * (middle**2).sum(axis=0), (ahead**2 + behind**2).sum(axis=0)
        one_apart, two_apart = (middle * (ahead + behind)).sum(axis=0), 2 * (ahead * behind).sum(axis=0)
        determinant = middles * ends - one_apart**2
        determinant = np.where(determinant > 1e-12 * middles * ends, determinant, np.inf)
        first = one_apart * (ends - two_apart) / determinant
        second = np.clip((middles * two_apart - one_apart**2) / determinant, -1, 1)
        # The method does not promise a stable model, and a forecast far ahead needs one.
        return cls(mean, np.clip(first, second - 1, 1 - second), second)

    def forecast(self, before: np.ndarray, last: np.ndarray, steps: int = 1) -> np.ndarray:
        before, last = before - self.mean, last - self.mean
        for _ in range(steps):
            before, last = last, self.first * last + self.second * before
        return self.mean + last
