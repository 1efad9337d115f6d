"""The default solver, which keeps its factorised gain matrix from scan to scan, and its last resort."""

import numpy as np

from estimator.solve.equations import iterate
from estimator.solve.system import System, Task

_TRACKING_STEPS, _SLOW_STEPS = 10, 6
_FACTORISATIONS = 15
_DAMPED_STEPS, _FIRST_DAMPING = 80, 1e5
_LEAST_DROP = 1e-3  # A damped step that lowers the objective by less has moved the state by 0.03 sigma.


class Tracker:
    """Tracks with the factor at hand; when that stalls, this becomes Gauss-Newton with a limit on the step."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._stale = True

    def __call__(self, task: Task, state: np.ndarray, multiplier: np.ndarray) -> bool:
        system, gain = self._system, self._system.gain
        same_references = task.fixed is gain.fixed or np.array_equal(task.fixed, gain.fixed)
        reusable = not self._stale and same_references and gain.reweigh(task.weight)
        if reusable and (steps := _iterate(system, task, state, multiplier, system.tolerance, _TRACKING_STEPS)):
            self._stale = steps >= _SLOW_STEPS
            return True
        self._stale = True
        for _ in range(_FACTORISATIONS):
            system.factorise(state, task)
            multiplier[:] = 0
            if _iterate(system, task, state, multiplier, system.tolerance, _TRACKING_STEPS):
                gain.assess()
                self._stale = False
                return True
        return False


def descend(system: System, task: Task, state: np.ndarray) -> np.ndarray | None:
    """Levenberg and Marquardt's method, for an optimum at which the gain matrix is nearly singular."""

    def objective(at: np.ndarray) -> float:
        return float(np.nansum(task.weight * system.residuals(at, task.reading) ** 2))

    damping, level = _FIRST_DAMPING, objective(state)
    for _ in range(_DAMPED_STEPS):
        system.factorise(state, task, damping)
        trial = state.copy()
        # The second step leads back into a valley that curves away from the first.
        _iterate(system, task, trial, np.zeros(len(task.weight[system.constraints])), 0.0, 2)
        drop = level - objective(trial)
        if 0 < drop < _LEAST_DROP:
            return trial
        state, level, damping = (trial, level - drop, damping / 3) if drop > 0 else (state, level, damping * 4)
    return None


def _iterate(
    system: System, task: Task, state: np.ndarray, multiplier: np.ndarray, tolerance: float, steps: int
) -> int:
    factor = system.gain.matrix.factor
    return iterate(
        system.equations, system.jacobian, factor, task.reading, task.weight, state, multiplier, tolerance, steps
    )
