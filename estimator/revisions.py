"""The search for a change of the network model that explains the residuals better than a bad reading."""

from typing import NamedTuple

import numpy as np

from estimator.models import Belief, Models
from estimator.results import Kind
from estimator.settings import EstimatorSettings
from estimator.signatures import Signatures
from estimator.solve.fit import Fit
from estimator.topology import StatusOptions, collapsed_buses
from gridmodel.catalogue import listing
from gridmodel.topology import process

# Evidence is a drop of the objective. It must reach this, and beat a rival by MARGIN (3 sigma) to exclude it.
SIGNIFICANT, MARGIN = 30.0, 9.0
_MOST_TRIALS = 3
# A revision that is right leaves no more than this share of its evidence behind in its own branch.
_LEFT_OVER = 0.03
_REACTANCE_RANGE = 5.0


class Revision(NamedTuple):
    kind: Kind
    subject: str
    detail: str
    path: int
    belief: Belief
    fit: Fit
    evidence: float


class Reviser:
    """Ranks branches by their signatures, and solves again only for the leaders."""

    def __init__(
        self, models: Models, signatures: Signatures, options: StatusOptions, settings: EstimatorSettings
    ) -> None:
        self._models, self._signatures, self._options, self._settings = models, signatures, options, settings

    def best(self, belief: Belief, fit: Fit, scans: int = 1) -> Revision | None:
        """`fit` is of one scan, or of the mean of so many `scans`, whose evidence then counts that many times."""
        suspects = self._signatures.suspects(fit) if self._settings.topology or self._settings.parameters else []
        status = self._status(belief, fit, suspects, scans) if self._settings.topology else None
        if status or not self._settings.parameters or not fit.converged or len(collapsed_buses(fit.model, fit.problem)):
            return status
        return self._reactance(belief, fit, suspects, scans)

    def rival_evidence(self, fit: Fit) -> float:
        """The most that a wrong reactance would explain."""
        return max(
            (self._signatures.reactance_evidence(fit, path)[0] for path in self._signatures.suspects(fit)), default=0
        )

    def _status(self, belief: Belief, fit: Fit, suspects: list[int], scans: int) -> Revision | None:
        evidence = {path: self._signatures.flow_evidence(fit, path, switched=True) for path in suspects}
        least = 0.7 * max([fit.largest**2, *evidence.values()])
        leaders = [path for path in evidence if evidence[path] > least and _is_significant(evidence[path], fit, scans)]
        leaders = sorted(leaders, key=evidence.__getitem__, reverse=True)[:_MOST_TRIALS]
        if _is_significant(max(fit.objective - fit.redundancy / scans, fit.largest**2), fit, scans):
            buses = np.append(fit.model.rows.bus[fit.worst], self._signatures.ends[suspects])
            leaders += self._options.corrected(belief) + self._options.closed_couplers(fit, buses)
        paths = dict.fromkeys(leaders + self._options.between_live_and_dead(fit, self._signatures.ends))
        trials = [trial for path in paths if (trial := self._try_statuses(belief, fit, path, scans))]
        if not trials:
            return None
        best = max(trials, key=lambda trial: trial.evidence)
        rivals = [trial.subject for trial in trials if trial is not best and best.evidence - trial.evidence < MARGIN]
        if rivals:
            return best._replace(
                kind=Kind.AMBIGUOUS, detail=f"{best.detail}; or the wrong status is that of {listing(rivals)}"
            )
        return best

    def _try_statuses(self, belief: Belief, fit: Fit, path: int, scans: int) -> Revision | None:
        """The path's other positions. They come likeliest first, and a later one must win clearly."""
        trials: list[tuple[float, Belief, Fit]] = []
        collapsed = collapsed_buses(fit.model, fit.problem)
        for closed in self._options.alternatives(belief.closed, path):
            # A voltage that has collapsed on a bus that stays connected is a short circuit, which no status explains.
            if len(collapsed) and not process(fit.model.network, closed).dead[collapsed].any():
                continue
            revised = belief._replace(closed=closed)
            trial = self._models[revised].fit(fit.problem, near=fit)
            trials.append((_evidence(fit, trial, scans), revised, trial))
        top = max((evidence for evidence, _, _ in trials), default=-np.inf)
        if not np.isfinite(top):
            return None
        evidence, revised, trial = next(trial for trial in trials if top - trial[0] < MARGIN)
        if not self._holds(evidence, fit, trial, path, scans) or not _beats_bad_reading(evidence, fit, scans):
            return None
        subject, detail = self._options.describe(path, belief.closed, revised.closed)
        detail += f" ({np.sqrt(evidence):.0f} sigma)"
        return Revision(Kind.TOPOLOGY, subject, detail, path, revised, trial, evidence)

    def _reactance(self, belief: Belief, fit: Fit, suspects: list[int], scans: int) -> Revision | None:
        ranked = sorted(((*self._signatures.reactance_evidence(fit, path), path) for path in suspects), reverse=True)
        if not ranked:
            return None
        evidence, step, branch = ranked[0]
        rival = max([fit.largest**2, *(other[0] for other in ranked[1:])])
        factors = dict(belief.reactance)
        margin = 0 if branch in factors else MARGIN
        if scans * (evidence - rival) <= margin or not _is_significant(evidence, fit, scans):
            return None
        trial, deviation = fit, abs(step) / np.sqrt(scans * evidence)
        for _ in range(8):
            factor = factors.get(branch, 1.0) * np.exp(np.clip(step, -0.7, 0.7))
            if not 1 / _REACTANCE_RANGE < factor < _REACTANCE_RANGE:
                return None
            factors[branch] = float(factor)
            if restored := abs(np.log(factor)) < 3 * deviation:
                del factors[branch]
            revised = belief._replace(reactance=tuple(sorted(factors.items())))
            trial = self._models[revised].fit(fit.problem, near=trial)
            left, step = self._signatures.reactance_evidence(trial, branch)
            if restored or scans * left < 0.1:
                break
        evidence = scans * (fit.objective - trial.objective)
        if not trial.converged or not self._holds(evidence, fit, trial, branch, scans):
            return None
        detail = f"the readings fit a reactance {factor:.2f} times the model's ({np.sqrt(evidence):.0f} sigma)"
        return Revision(
            Kind.PARAMETER, fit.model.network.branches.ids[branch], detail, branch, revised, trial, evidence
        )

    def _holds(self, evidence: float, fit: Fit, trial: Fit, path: int, scans: int) -> bool:
        if not _is_significant(evidence / scans, fit, scans):
            return False
        left = scans * self._signatures.flow_evidence(trial, path)
        return left <= _LEFT_OVER * evidence or not _is_significant(left / scans, trial, scans)


def _evidence(fit: Fit, trial: Fit, scans: int) -> float:
    """The drop of the objective, beyond what the change in its degrees of freedom accounts for."""
    if not trial.converged:
        return -np.inf
    return scans * (fit.objective - trial.objective) + trial.redundancy - fit.redundancy


def _beats_bad_reading(evidence: float, fit: Fit, scans: int) -> bool:
    """An error of s sigmas could have had about s other sizes, and a status has one: Occam's factor is s."""
    rival = scans * fit.largest**2
    if fit.converged and 0.9 < rival / evidence < 1.1:  # too close for the linear estimate
        rival = _evidence(fit, fit.model.fit(fit.problem.without(fit.worst), near=fit), scans)
    return bool(evidence > rival - np.log(max(rival, 1)))


def _is_significant(drop: float, fit: Fit, scans: int) -> bool:
    """Judged against the noise that remains, if that is more than the sigmas allow for."""
    noise = scans * (fit.objective - drop) / max(fit.redundancy, 1)
    return scans * drop > SIGNIFICANT * max(noise, 1.0)
