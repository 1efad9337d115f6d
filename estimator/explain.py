"""Explaining one scan's residuals, the strongest cause first: a status, a reactance, or a reading."""

from typing import NamedTuple

import numpy as np

from estimator.bad_data import ResidualTests, twins
from estimator.models import Belief
from estimator.revisions import Reviser, Revision
from estimator.wls import Fit

_MOST_REVISIONS = 4
# Once a removal explains less than this share of the excess, the model is not searched again.
_DOMINANT = 0.3


class Rejection(NamedTuple):
    row: int
    size: float  # of its normalised residual
    twins: list[int]


class Explanation(NamedTuple):
    belief: Belief
    fit: Fit
    revisions: list[Revision]
    rejections: list[Rejection]


def explain(belief: Belief, fit: Fit, tests: ResidualTests, reviser: Reviser) -> Explanation:
    revisions: list[Revision] = []
    rejections: list[Rejection] = []
    offered, search = fit.problem, True
    while tests.has_outlier(fit) or not tests.is_consistent(fit):
        if search and len(revisions) < _MOST_REVISIONS and (revision := reviser.best(belief, fit)):
            revisions.append(revision)
            belief, fit = revision.belief, revision.fit
            if rejections:  # They may have been this error's doing.
                rejections, fit = [], fit.model.fit(offered, near=fit)
        elif tests.has_outlier(fit) and len(rejections) < 20 + len(offered.used) // 200:
            search = fit.largest**2 > _DOMINANT * (fit.objective - fit.redundancy)
            rejections.append(Rejection(fit.worst, fit.largest, twins(fit, fit.worst)))
            fit = fit.model.fit(fit.problem.without(fit.worst), near=fit)
        else:
            break
    # Take back what no longer stands out: next to a worse error, or because all readings are noisier than their sigmas.
    scale = 1.0 if tests.is_consistent(fit) else np.sqrt(max(fit.objective / max(fit.redundancy, 1), 1.0))
    kept = [r for r in rejections if abs(fit.normalised[r.row]) > 0.8 * tests.threshold * scale or not fit.converged]
    if len(kept) < len(rejections):
        fit = fit.model.fit(offered.without([rejection.row for rejection in kept]), near=fit)
    return Explanation(belief, fit, revisions, kept)
