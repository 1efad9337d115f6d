"""Recursive calibration of a meter's offset and gain against what the other meters predict.

A meter found to be off is left out while its curve is learnt. The curve is then tried on scans
that it has not seen, and only then applied. It goes on being refined, and is withdrawn as soon as
the raw readings fit better again.
"""

import math
from enum import Enum, auto

import numpy as np

from estimator.solve.fit import Fit
from gridmodel.quantities import Quantity

_LEARNING_SCANS, _TRIAL_SCANS, _PATIENCE_SCANS = 15, 15, 120
_VERIFIED = 25.0  # the drop in the sum of squares that the curve must earn on unseen scans
_REPAIRED = 10.0  # log-likelihood ratio of the raw readings over the curve
_OUTLIER_SIGMAS, _MOST_OUTLIERS = 5.0, 5
_LARGE_SIGMAS = 5.0
_GAIN_PRIOR = 0.2  # standard deviation about 1
_LEAST_GAIN = 0.3  # a flatter curve cannot be inverted: the meter is as good as frozen
_LARGEST_OFFSET_PU = 0.3  # a voltmeter that is further off has lost its voltage


class Stage(Enum):
    LEARNING = auto()
    APPLIED = auto()
    ABANDONED = auto()


class Curve:
    """A Kalman filter for: reading − x = offset + slope·(x − centre)."""

    def __init__(self, quantity: Quantity) -> None:
        self.stage = Stage.LEARNING
        self.offset = self.slope = self.centre = 0.0
        self._has_gain = quantity not in (Quantity.V, Quantity.VA, Quantity.IA)
        self._largest_offset = _LARGEST_OFFSET_PU if quantity == Quantity.V else math.inf
        self._covariance = (0.0, 0.0, 0.0)  # offset², offset·slope, slope²
        self._level = self._shown = 0.0  # what it should read, and what it does, both smoothed
        self._is_dead = False
        self._scans = self._outliers = 0
        self._earned = self._misfit = self._repair = 0.0

    @property
    def gain_deviation(self) -> float:
        return math.sqrt(max(self._covariance[2], 0))

    @property
    def _is_usable(self) -> bool:
        return abs(1 + self.slope) >= _LEAST_GAIN and abs(self.offset) <= self._largest_offset and not self._is_dead

    def correct(self, reading: float) -> float:
        return self.centre + (reading - self.centre - self.offset) / (1 + self.slope)

    def is_repaired(self, reading: float, predicted: float, variance: float) -> bool:
        if self._scans:
            raw = reading - predicted
            corrected = raw - self.offset - self.slope * (predicted - self.centre)
            if raw**2 < 4**2 * variance:
                self._repair = max(0.0, self._repair + (corrected**2 - raw**2) / (2 * variance))
        return self._repair > _REPAIRED

    def learn(self, reading: float, predicted: float, variance: float, prediction_variance: float) -> None:
        error = reading - predicted
        if not self._scans:
            self.offset, self.centre, self._level = error, predicted, predicted
            # An offset seldom happens to reverse a large value: that meter is wired backwards.
            is_reversed = (
                self._has_gain
                and predicted**2 > _LARGE_SIGMAS**2 * variance
                and (reading + predicted) ** 2 < 3**2 * variance
            )
            self.slope = -2.0 * is_reversed
            self._covariance, self._scans = (variance, 0.0, _GAIN_PRIOR**2 * self._has_gain), 1
            return
        # The error shares the prediction's noise, so regressing on the prediction would find a gain in
        # a quantity that never moves. Earlier predictions share none, unless the quantity has jumped.
        if (predicted - self._level) ** 2 > _OUTLIER_SIGMAS**2 * prediction_variance:
            self._level = predicted
        x = self._level - self.centre
        self._level += 0.3 * (predicted - self._level)
        self._shown += (reading - self._shown) / min(self._scans, _LEARNING_SCANS)
        if self.stage is Stage.LEARNING:  # An offset seldom happens to cancel a large value either.
            is_large = self._has_gain and self._level**2 > _LARGE_SIGMAS**2 * variance
            self._is_dead = is_large and abs(self._shown) < _LEAST_GAIN / 2 * abs(self._level)
        a, b, c = self._covariance
        to_offset, to_slope = a + b * x, b + c * x
        total = variance + to_offset + to_slope * x
        surprise = error - self.offset - self.slope * x
        self._scans += 1
        self._judge(error**2 / total, surprise**2 / total)
        if surprise**2 > _OUTLIER_SIGMAS**2 * total:
            self._outliers += 1
            if self._outliers >= _MOST_OUTLIERS:
                self.relearn()
            return
        self._outliers = 0
        self.offset += to_offset / total * surprise
        self.slope += to_slope / total * surprise
        self._covariance = (a - to_offset**2 / total, b - to_offset * to_slope / total, c - to_slope**2 / total)
        if not self._is_usable:
            self.stage = Stage.LEARNING

    def relearn(self) -> None:
        self.stage, self._scans, self._outliers = Stage.LEARNING, 0, 0
        self._earned = self._misfit = self._repair = 0.0

    def _judge(self, raw_square: float, corrected_square: float) -> None:
        tried = self._scans - _LEARNING_SCANS
        if self.stage is not Stage.LEARNING or tried <= 0 or not self._is_usable:
            return
        self._earned += min(raw_square, 50) - min(corrected_square, 50)
        self._misfit += min(corrected_square, 50)
        if (
            tried >= _TRIAL_SCANS
            and self._earned > _VERIFIED * max(self._misfit / tried, 1)
            and self._misfit < 4 * tried
        ):
            self.stage = Stage.APPLIED
        elif tried > _PATIENCE_SCANS:
            self.stage = Stage.ABANDONED


class Calibrator:
    def __init__(self, quantity: np.ndarray) -> None:
        self.curves: dict[int, Curve] = {}
        self._quantity = quantity

    @property
    def suspended(self) -> list[int]:
        """The meters that are left out while their curves are learnt."""
        return [meter for meter, curve in self.curves.items() if curve.stage is Stage.LEARNING]

    def correct(self, reading: np.ndarray) -> None:
        for meter, curve in self.curves.items():
            if curve.stage is Stage.APPLIED:
                reading[meter] = curve.correct(reading[meter])

    def suspect(self, meter: int) -> None:
        self.curves[meter] = Curve(Quantity(self._quantity[meter]))

    def withdraw_repaired(self, raw: np.ndarray, fit: Fit) -> list[int]:
        repaired = [
            meter
            for meter, curve in self.curves.items()
            if fit.spread[meter] < np.inf
            and curve.is_repaired(raw[meter], _predicted(fit, meter), fit.spread[meter] ** 2)
        ]
        for meter in repaired:
            del self.curves[meter]
        return repaired

    def learn(self, raw: np.ndarray, fit: Fit) -> list[int]:
        """Returns the meters whose curves have entered another stage."""
        changed = []
        for meter, curve in list(self.curves.items()):
            stage, variance = curve.stage, fit.spread[meter] ** 2
            if variance < np.inf:
                curve.learn(raw[meter], _predicted(fit, meter), variance, variance - fit.problem.sigma[meter] ** 2)
            if curve.stage is not stage:
                changed.append(meter)
            if curve.stage is Stage.ABANDONED:
                del self.curves[meter]
        return changed


def _predicted(fit: Fit, meter: int) -> float:
    """What all the other rows say that this meter should read."""
    return float(fit.problem.reading[meter] - fit.normalised[meter] * fit.spread[meter])
