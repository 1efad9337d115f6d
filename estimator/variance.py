"""Recursive tuning of the meters' sigmas.

This is the second method of Zhong, *Measurement Calibration/Tuning & Topology Processing in Power
System State Estimation*: σ² ← var(r) / S, iterated. Three things differ. The variance comes from
the differences between successive scans, so an offset or a wrong status does not pass for noise.
A rejected reading counts too, so a meter that turns noisy is learnt. And a sigma moves only when
the evidence is significant, so right weights stay right.
"""

from collections.abc import Callable

import numpy as np

from estimator.bad_data import correlations
from estimator.diagnosis import residual_series
from estimator.evidence import CLIP, KEPT_SCANS, Evidence
from estimator.solve.fit import Fit, Problem
from gridmodel.compiled import kernel

# Page's CUSUM of the log-likelihood ratio for a doubled sigma.
_SLOPE, _COST, _ALARM = 0.375, np.log(2), 30.0
_REVIEW_SCANS = 16
_SIGNIFICANT_SIGMAS, _REFINING_SIGMAS = 5.5, 1.5
_MEMORY = 4096
# With less redundancy than this, a residual shows the neighbours' noise and not the meter's own.
_IDENTIFIABLE = 0.03
# With more alarms than this at once, no single neighbour can be the cause.
_WIDESPREAD = 40
_WORTH_TELLING, _BACK_TO_NORMAL = 1.5, 1.2

_LAST, _LAST_VARIANCE, _CUSUM, _RUN_COUNT, _RUN_SUM, _COUNT, _SUM = range(7)


class VarianceTuner:
    def __init__(self, nominal: np.ndarray, floor: float) -> None:
        self.sigma = nominal.copy()
        self._nominal, self._floor = nominal, floor * nominal
        self._told = nominal.copy()
        self._sums = np.zeros((len(nominal), 7))
        self._scans = 0

    def learn(self, fit: Fit, evidence: Evidence, offered: Problem) -> bool:
        """Returns whether a sigma has changed. `offered` is this scan's problem with no reading rejected."""

        def baseline() -> Fit:
            return fit if fit.problem is offered else fit.model.fit(offered, near=fit)

        self._scans += 1
        alarm = _accumulate(fit.normalised, fit.spread, self.sigma, self._sums)
        before = self.sigma
        if alarm and evidence.count >= 8:
            self._follow_alarms(baseline(), evidence)
        if self._scans % _REVIEW_SCANS == 0:
            self._review(baseline)
        return self.sigma is not before

    def news(self) -> list[tuple[int, float]]:
        """The meters that have proved much noisier than last told, in scans after their sigma rose; and how noisy."""
        if self._scans % _REVIEW_SCANS != _REVIEW_SCANS - 1:
            return []
        count, total = self._sums[:, _COUNT], self._sums[:, _SUM]
        self._told = np.where(self.sigma < _BACK_TO_NORMAL * self._nominal, self._nominal, self._told)
        seen = self.sigma * np.sqrt(total / np.maximum(count, 1))
        proven = np.minimum(seen, self.sigma) > _WORTH_TELLING * self._told
        noisy = np.flatnonzero((count >= _REVIEW_SCANS) & proven)
        self._told[noisy] = 2 * np.maximum(seen, self.sigma)[noisy]
        return list(zip(noisy.tolist(), seen[noisy].tolist(), strict=True))

    def _follow_alarms(self, fit: Fit, evidence: Evidence) -> None:
        sums = self._sums
        alarmed = np.flatnonzero(sums[:, _CUSUM] > _ALARM)
        ratio = sums[:, _RUN_SUM] / np.maximum(sums[:, _RUN_COUNT], 1)
        sums[alarmed, _CUSUM] = _ALARM / 2

        def is_source(meter: int) -> bool:
            scans = int(np.clip(sums[meter, _RUN_COUNT] + 1, 8, min(evidence.count, KEPT_SCANS)))
            return _is_own_noise(fit, meter, evidence.recent(scans))

        self._rescale(alarmed[np.argsort(-ratio[alarmed])], ratio, fit, is_source)

    def _review(self, baseline: Callable[[], Fit]) -> None:
        """Catch small or downward changes, and refine the sigmas that have moved."""
        sums = self._sums
        count = np.maximum(sums[:, _COUNT], 1)
        ratio = sums[:, _SUM] / count
        # Successive differences overlap, so n of them have 2n/3 degrees of freedom; then Wilson and Hilferty.
        score = (np.cbrt(ratio) - 1 + 1 / (3 * count)) * np.sqrt(3 * count)
        needed = np.where(self.sigma > self._nominal, _REFINING_SIGMAS, _SIGNIFICANT_SIGMAS)
        movable = (count >= 2 * _REVIEW_SCANS) & ((ratio > 1) | (self.sigma > self._floor))
        due = np.flatnonzero(movable & (np.abs(score) > needed) & (np.abs(ratio - 1) > 0.1))
        sums[count > _MEMORY, _COUNT:] /= 2
        if len(due):
            self._rescale(due[np.argsort(-np.abs(score[due]))], ratio, baseline(), lambda _: True)

    def _rescale(self, meters: np.ndarray, ratio: np.ndarray, fit: Fit, is_source: Callable[[int], bool]) -> None:
        """The leaders first. Their noise has spread to their neighbours, whose sums therefore start anew."""
        stale = np.zeros(len(self.sigma), dtype=bool)
        chosen = []
        for meter in meters:
            if len(meters) > _WIDESPREAD or not (fit.problem.used[meter] and fit.spread[meter] < np.inf):
                chosen.append(meter)
            elif not stale[meter] and is_source(meter):
                chosen.append(meter)
                if ratio[meter] > 1:
                    stale |= correlations(fit, meter)[: len(stale)] ** 2 * (ratio[meter] - 1) > 0.05
        if chosen:
            stale[chosen] = True
            self._sums[stale, _CUSUM:] = 0
            self.sigma = self.sigma.copy()
            self.sigma[chosen] = np.maximum(self.sigma[chosen] * np.sqrt(ratio[chosen]), self._floor[chosen])


def _is_own_noise(fit: Fit, meter: int, residuals: np.ndarray) -> bool:
    """Whether the meter's scatter would remain with any one of its closest neighbours removed."""
    correlation = correlations(fit, meter)
    own = residual_series(fit, meter, residuals)
    for other in np.argsort(-np.abs(correlation))[:6]:
        if abs(correlation[other]) > 0.15:
            rest = own - correlation[other] * residual_series(fit, other, residuals)
            squares = np.diff(rest) ** 2 / (2 * max(1 - correlation[other] ** 2, 1e-4))
            if np.minimum(squares, CLIP**2).mean() < 1 + 4 * np.sqrt(3 / len(squares)):
                return False
    return True


@kernel
def _accumulate(normalised: np.ndarray, spread: np.ndarray, sigma: np.ndarray, sums: np.ndarray) -> bool:
    """Sum the squared change of each reading's departure from what the other meters predict, over its variance."""
    alarm = False
    for meter in range(len(sigma)):
        own, variance = sums[meter], spread[meter] ** 2
        if not sigma[meter] ** 2 > _IDENTIFIABLE * variance:
            continue
        departure = normalised[meter] * spread[meter]
        if own[_LAST_VARIANCE] > 0:
            square = min((departure - own[_LAST]) ** 2 / (variance + own[_LAST_VARIANCE]), CLIP**2)
            own[_COUNT] += 1
            own[_SUM] += square
            own[_CUSUM] = max(0.0, own[_CUSUM] + _SLOPE * square - _COST)
            running = own[_CUSUM] > 0
            own[_RUN_COUNT] = (own[_RUN_COUNT] + 1) * running
            own[_RUN_SUM] = (own[_RUN_SUM] + square) * running
            alarm |= own[_CUSUM] > _ALARM
        own[_LAST], own[_LAST_VARIANCE] = departure, variance
    return alarm
