"""The on-line estimator: a scan in, an estimate with findings out."""

from functools import cache

import numpy as np

from estimator.bad_data import ResidualTests
from estimator.beliefs import Beliefs
from estimator.calibration import Calibrator, Stage
from estimator.diagnosis import LEAST_SCANS, Offset, diagnose
from estimator.disturbance import Disturbances
from estimator.evidence import Evidence
from estimator.explain import Explanation, explain
from estimator.findings import Findings
from estimator.models import Belief, Models
from estimator.results import Estimate, Status
from estimator.revisions import Reviser, Revision
from estimator.rows import row_table, zero_injection_buses
from estimator.settings import EstimatorSettings
from estimator.signatures import Signatures
from estimator.topology import DEAD_VOLTAGE_PU, StatusOptions
from estimator.variance import VarianceTuner
from estimator.wls import Fit, Problem
from gridmodel.meters import Meters
from gridmodel.network import Network
from gridmodel.telemetry import BreakerEvent, Scan


class OnlineEstimator:
    def __init__(self, network: Network, meters: Meters, settings: EstimatorSettings) -> None:
        self._settings = settings
        self._bus_count, self._meter_count = len(network.buses.labels), len(meters)
        self._rows = rows = row_table(network, meters, zero_injection_buses(network, settings.zero_injections))
        self._models = Models(network, rows, settings.tolerance)
        self._beliefs = Beliefs(network.switches.closed)
        self._tests = ResidualTests(settings.false_alarm_rate, len(rows))
        self._reviser = Reviser(self._models, Signatures(network, rows), StatusOptions(network), settings)
        self._disturbances = Disturbances()
        self._evidence = Evidence(len(rows))
        self._tuner = VarianceTuner(meters.sigma, settings.sigma_floor)
        self._calibrator = Calibrator(meters.quantity)
        self._findings = Findings(network, meters, rows)
        self._sigma = rows.sigma
        self._trusted = np.ones(len(rows), dtype=bool)  # False for a released constraint
        self._last: Fit | None = None
        self._evidence_belief: Belief | None = None

    def receive(self, event: BreakerEvent) -> None:
        self._beliefs.receive(event)

    def process(self, scan: Scan) -> Estimate:
        findings = self._findings.begin_scan(scan.time)
        belief = self._beliefs.update(scan)
        offered, explanation = self._solve(scan, belief)
        passing = self._disturbances.is_passing(scan.time, self._is_troubled(explanation))
        if not passing and explanation.fit.converged and self._withdraw_curves(scan, explanation.fit):
            offered, explanation = self._solve(scan, belief)
        fit = explanation.fit
        for revision in self._disturbances.confirmed(scan.time, explanation.revisions):
            self._adopt(revision, scan.time)
        new_sigma = None
        if fit.converged and not passing:
            for rejection in explanation.rejections:
                self._findings.outlier(rejection, fit)
            if not explanation.revisions and self._disturbances.may_learn(scan.time, self._beliefs.changed_at):
                new_sigma = self._learn(scan, belief, offered, fit)
        self._last = fit if fit.converged else self._last

        status, voltage = self._voltages(fit, lasting=not (passing or explanation.revisions))
        reading = offered.reading[: self._meter_count]
        rejected = np.zeros(len(self._rows), dtype=bool)
        rejected[[rejection.row for rejection in explanation.rejections]] = True
        rejected = (rejected | ~offered.used)[: self._meter_count] & ~np.isnan(reading)
        objective, consistent = fit.objective if fit.converged else np.nan, self._tests.is_consistent(fit)
        fitted = fit.fitted[: self._meter_count]
        return Estimate(
            status,
            voltage,
            explanation.belief.closed,
            reading,
            fitted,
            rejected,
            objective,
            consistent,
            findings,
            new_sigma,
        )

    def _solve(self, scan: Scan, belief: Belief) -> tuple[Problem, Explanation]:
        reading = np.zeros(len(self._rows))
        reading[: self._meter_count] = scan.values
        self._calibrator.correct(reading)
        used = np.isfinite(reading) & self._trusted
        if suspended := self._calibrator.suspended:
            used[suspended] = False
            self._findings.left_out(suspended)
        offered = Problem(reading, self._sigma, used)
        fit = self._models[belief].fit(offered, near=self._last)
        return offered, explain(belief, fit, self._tests, self._reviser)

    def _is_troubled(self, explanation: Explanation) -> bool:
        """A few bad readings are everyday life. Many new ones, a misfit that remains, or a collapse are not."""
        new = sum(self._findings.is_new_outlier(rejection.row) for rejection in explanation.rejections)
        fit = explanation.fit
        collapsed = np.abs(fit.state[: fit.model.topology.node_count]).min() < DEAD_VOLTAGE_PU
        return new > 5 + self._meter_count // 100 or collapsed or not self._tests.is_consistent(fit)

    def _withdraw_curves(self, scan: Scan, fit: Fit) -> bool:
        repaired = self._calibrator.withdraw_repaired(scan.values, fit)
        for meter in repaired:
            self._evidence.forget(meter)
            self._findings.repaired(meter)
        return bool(repaired)

    def _adopt(self, revision: Revision, time: float) -> None:
        if self._beliefs.adopt(revision, time):
            self._findings.revision(revision)

    def _learn(self, scan: Scan, belief: Belief, offered: Problem, fit: Fit) -> np.ndarray | None:
        """Returns the new sigmas, if they have changed."""
        if belief is not self._evidence_belief:
            self._evidence.restart()
            self._evidence_belief = belief
        alarm = self._evidence.add(fit, watched=offered.used)
        for meter in self._calibrator.learn(scan.values, fit):
            self._evidence.forget(meter)
            if (curve := self._calibrator.curves.get(meter)) and curve.stage is Stage.APPLIED:
                self._findings.calibrated(meter, curve)
        if alarm is not None and self._evidence.count >= LEAST_SCANS:
            offsets, revision = diagnose(belief, fit, offered.used, alarm, self._evidence, self._reviser)
            self._evidence.silence()
            for offset in offsets:
                self._remedy(offset)
            if revision:
                self._adopt(revision, scan.time)
        return self._tune(offered, fit) if self._settings.tuning else None

    def _remedy(self, offset: Offset) -> None:
        row = offset.row
        if row >= self._meter_count:
            if self._trusted[row] and all(twin >= self._meter_count for twin in offset.twins):
                self._trusted[self._meter_count :] &= self._rows.bus[self._meter_count :] != self._rows.bus[row]
                self._findings.released(row)
                self._evidence.restart()
        elif any(twin < self._meter_count for twin in offset.twins):
            self._findings.inseparable(offset)
        elif self._settings.calibration:
            self._calibrator.suspect(row)

    def _tune(self, offered: Problem, fit: Fit) -> np.ndarray | None:
        baseline = cache(lambda: fit if fit.problem is offered else fit.model.fit(offered, near=fit))
        changed = self._tuner.learn(fit, self._evidence, baseline)
        for meter, sigma in self._tuner.news():
            self._findings.noisy(meter, sigma)
        if not changed:
            return None
        self._sigma = np.append(self._tuner.sigma, self._rows.sigma[self._meter_count :])
        return self._tuner.sigma

    def _voltages(self, fit: Fit, lasting: bool) -> tuple[Status, np.ndarray]:
        if not fit.converged:
            return Status.FAILED, np.full(self._bus_count, np.nan + 0j)
        voltage = fit.voltage[: self._bus_count]
        if not fit.unobservable.any():
            return Status.SOLVED, voltage
        unseen = np.isnan(voltage) & ~fit.model.topology.dead[: self._bus_count]
        if lasting:
            self._findings.unobservable(unseen)
        if np.isnan(voltage).all():
            return Status.FAILED, voltage
        return Status.PARTLY_OBSERVABLE if unseen.any() else Status.SOLVED, voltage
