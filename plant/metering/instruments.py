"""The meters as they really are."""

import numpy as np

from gridmodel.meters import Meters
from plant.overlay import Overlay
from plant.streams import Purpose, Stream


class Instruments:
    """reading = curvature·x² + gain·x + offset + gross error + Gaussian noise, for the true value x."""

    def __init__(self, meters: Meters, noise: float, seed: int) -> None:
        count = len(meters)
        self.noise_factor = Overlay(np.ones(count))
        self.error = Overlay(np.zeros(count))
        self.curve = Overlay(np.tile([0.0, 1.0, 0.0], (count, 1)))  # curvature, gain, offset
        self.silent = Overlay(np.zeros(count, dtype=bool))
        self._sigma = meters.sigma * noise
        self._draws = Stream(seed, Purpose.METERS, count, normal=True)

    def read(self, scan: int, true: np.ndarray) -> np.ndarray:
        if self.curve.active:
            curvature, gain, offset = self.curve.value.T
            true = (curvature * true + gain) * true + offset
        reading = true + self.error.value + self._sigma * self.noise_factor.value * self._draws[scan]
        reading[self.silent.value] = np.nan
        return reading
