"""What each load and generator is asked for, scan by scan."""

import math
from typing import NamedTuple

import numpy as np

from gridmodel.network import Injections, Role
from plant.overlay import Overlay
from plant.profiles import Profile
from plant.streams import Purpose, Stream

_CORRELATION_TIME = 60.0


class Schedule(NamedTuple):
    level: float  # the profile of the whole system
    factor: np.ndarray  # of each injection's power in the data, the level included


class Loads:
    """The profile, times an Ornstein-Uhlenbeck deviation for each load, times any scripted step."""

    def __init__(self, injections: Injections, profile: Profile, variation: float, period: float, seed: int) -> None:
        self.steps = Overlay(np.ones(len(injections)))
        self._profile, self._period = profile, period
        self._column = np.array([profile.own_column.get(injection, 0) for injection in range(len(injections))])
        self._sigma = variation * (injections.role == Role.LOAD)
        self._memory = math.exp(-period / _CORRELATION_TIME)
        self._innovation = self._sigma * math.sqrt(1 - self._memory**2)
        self._draws = Stream(seed, Purpose.LOADS, len(injections), normal=True)
        self._scan = 0
        self._deviation = self._sigma * self._draws[0]

    def move_to(self, scan: int) -> None:
        while self._scan < scan:
            self._scan += 1
            self._deviation = self._memory * self._deviation + self._innovation * self._draws[self._scan]

    def schedule(self) -> Schedule:
        factors = self._profile.at(self._scan * self._period)
        return Schedule(factors[0], factors[self._column] * (1 + self._deviation) * self.steps.value)
