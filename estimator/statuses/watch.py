"""A running test of every site, for a status error that one scan does not show."""

import numpy as np

from estimator.evidence import KEPT_SCANS
from estimator.models import Models
from estimator.revisions import SIGNIFICANT
from estimator.solve.fit import Fit
from estimator.statuses.signatures import WIDTH
from gridmodel.numerics.compiled import kernel

_WINDOWS = np.array([2, 3, 4, 6, 8, 11, 15, 20, 26, 34, 48, 68, KEPT_SCANS])
_CLIP = 5.0  # One scan counts for no more sigmas, so that it takes two to raise an alarm.
_RENEWAL_SCANS = 32
# After an alarm, the next needs this many times its evidence. That bar sinks by a share each scan.
_GROWTH, _SINKING = 1.1, 0.995


class Watch:
    """The generalised likelihood ratio: a site's evidence in the mean of the last scans, for their best number."""

    def __init__(self, models: Models) -> None:
        self._models = models
        self._totals = self._bars = np.zeros(0)

    def add(self, fit: Fit, count: int) -> int:
        """Take the `count`-th scan of one model. Returns the number of scans that together raise an alarm, or 0."""
        pulls, _ = self._models.signatures(fit, checked=count % _RENEWAL_SCANS == 1).pulls(fit)
        if count == 1:
            self._totals, self._bars = np.zeros((KEPT_SCANS + 1, *pulls.shape)), np.zeros(len(pulls))
        _add(pulls, self._totals, count)
        return _loudest(self._totals, count, _WINDOWS, self._bars)


@kernel
def _add(pulls: np.ndarray, totals: np.ndarray, count: int) -> None:
    before, after = totals[(count - 1) % len(totals)], totals[count % len(totals)]
    for site in range(len(pulls)):
        square = 0.0
        for a in range(WIDTH):
            square += pulls[site, a] ** 2
        share = _CLIP / np.sqrt(square) if square > _CLIP**2 else 1.0
        for a in range(WIDTH):
            after[site, a] = before[site, a] + share * pulls[site, a]


@kernel
def _loudest(totals: np.ndarray, count: int, windows: np.ndarray, bars: np.ndarray) -> int:
    now, best, chosen = totals[count % len(totals)], 0.0, 0
    evidence = np.zeros(len(bars))
    for window in windows:
        scans = min(window, count)
        then = totals[(count - scans) % len(totals)]
        for site in range(len(bars)):
            total = 0.0
            for a in range(WIDTH):
                total += (now[site, a] - then[site, a]) ** 2
            if total > scans * SIGNIFICANT:
                evidence[site] = max(evidence[site], total / scans)
                if total > scans * max(bars[site], best):
                    best, chosen = total / scans, scans
    for site in range(len(bars)):
        bars[site] = max(_SINKING * bars[site], _GROWTH * evidence[site] if chosen else 0.0)
    return chosen
