"""The cause of a lasting residual, weighed on the mean of recent scans: the model, or one row."""

from typing import NamedTuple

import numpy as np

from estimator.bad_data import INSEPARABLE, correlations
from estimator.evidence import KEPT_SCANS, Evidence
from estimator.models import Belief
from estimator.revisions import MARGIN, SIGNIFICANT, Reviser, Revision
from estimator.solve.fit import Fit

LEAST_SCANS = 12
_MOST_CAUSES = 8
# The mean must stand this far out of the row's own scatter; otherwise the row is noisy, not off.
_OFFSET_SIGMAS = 5.0


class Offset(NamedTuple):
    """A row that is off. With `twins`, any of them might be instead."""

    row: int
    twins: list[int]


def diagnose(
    belief: Belief, latest: Fit, offered: np.ndarray, alarm: int, evidence: Evidence, reviser: Reviser
) -> tuple[list[Offset], Revision | None]:
    """The causes that are clear by now. `offered` are the rows that were in use before any rejection."""
    lengths = [scans for scans in (LEAST_SCANS, 24, 48, KEPT_SCANS) if scans <= evidence.count]
    scans = max(lengths, key=lambda scans: abs(evidence.recent(scans, alarm).sum()) / np.sqrt(scans))
    reading = np.where(np.isnan(latest.problem.reading), np.nan, evidence.mean_reading(scans, latest.model))
    fit = latest.model.fit(latest.problem._replace(reading=reading, used=offered), near=latest)
    offsets: list[Offset] = []
    for _ in range(_MOST_CAUSES):
        if not fit.converged:
            break
        if revision := reviser.best(belief, fit, scans):
            return offsets, revision
        strength = scans * fit.largest**2
        if strength < SIGNIFICANT:
            break
        beats_model = strength - scans * reviser.rival_evidence(fit) > MARGIN
        if beats_model and _is_steady(fit, evidence.recent(scans)) and (offset := _single_out(fit, scans)):
            offsets.append(offset)
        fit = fit.model.fit(fit.problem.without(fit.worst), near=fit)
    return offsets, None


def residual_series(fit: Fit, row: int, residuals: np.ndarray) -> np.ndarray:
    """A row's normalised residual in each of these scans, under the weights of `fit`."""
    gain = fit.model.gain_of(fit)
    covariances = gain.residual_covariances(row)
    return residuals @ (covariances * gain.weight) / np.sqrt(covariances[row])


def _is_steady(fit: Fit, residuals: np.ndarray) -> bool:
    """Medians keep a spike, or the step at the onset, out of both the level and the scatter."""
    series = residual_series(fit, fit.worst, residuals)
    scatter = max(np.median(np.abs(np.diff(series))) / 0.954, 1.0)  # the median of |x − y| for unit normals
    return bool(min(abs(np.median(series)), abs(series.mean())) * np.sqrt(len(series)) > _OFFSET_SIGMAS * scatter)


def _single_out(fit: Fit, scans: int) -> Offset | None:
    """The leader, provided that it would still stand out with any one other row removed."""
    correlation = correlations(fit, fit.worst)
    inseparable = np.abs(correlation) > INSEPARABLE
    unexplained = scans * (fit.normalised[fit.worst] - correlation * fit.normalised) ** 2
    if np.any((unexplained < MARGIN * (1 - correlation**2)) & ~inseparable):
        return None
    return Offset(fit.worst, np.flatnonzero(inseparable).tolist())
