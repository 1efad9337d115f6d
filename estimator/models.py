"""The bus-branch models that recent beliefs have called for."""

from typing import NamedTuple

import numpy as np

from estimator.rows import RowTable
from estimator.settings import EstimatorSettings
from estimator.solve.model import Model
from gridmodel.network import Network
from gridmodel.topology import process

_KEPT = 12


class Belief(NamedTuple):
    """What the estimator takes the network to be."""

    closed: np.ndarray  # per switch
    reported: np.ndarray  # what telemetry last said instead
    reactance: tuple[tuple[int, float], ...] = ()  # (branch, factor on the data's value)


class Models:
    def __init__(self, network: Network, rows: RowTable, settings: EstimatorSettings) -> None:
        self._network, self._rows, self._settings = network, rows, settings
        self._models: dict[object, Model] = {}

    def __getitem__(self, belief: Belief) -> Model:
        key = (belief.closed.tobytes(), belief.reactance)
        model = self._models.pop(key, None) or self._build(belief)
        self._models[key] = model
        if len(self._models) > _KEPT:
            del self._models[next(iter(self._models))]
        return model

    def _build(self, belief: Belief) -> Model:
        factor = np.ones(len(self._network.branches))
        for branch, value in belief.reactance:
            factor[branch] = value
        network = self._network.with_reactance(factor)
        return Model(network, process(network, belief.closed), self._rows, self._settings)
