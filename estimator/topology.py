"""Which statuses could be wrong, and what else they could be. Paths are as in `signatures`."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from estimator.models import Belief
from estimator.solve.fit import Fit, Problem
from estimator.solve.model import Model
from gridmodel.network import Network
from gridmodel.quantities import Quantity

DEAD_VOLTAGE_PU = 0.3
_ALIVE_SIGMAS = 5.0
_MOST_PATHS, _MOST_COUPLERS = 6, 8


class StatusOptions:
    def __init__(self, network: Network) -> None:
        self._network = network
        switches = network.switches
        self._at_end: dict[int, list[int]] = defaultdict(list)
        for switch, end in enumerate(switches.end):
            self._at_end[end].append(switch)
        for path, coupler in enumerate(switches.couplers, start=len(network.branches)):
            self._at_end[2 * path] = [coupler]
        self._path_of = {switch: end // 2 for end, found in self._at_end.items() if end >= 0 for switch in found}

    def alternatives(self, closed: np.ndarray, path: int) -> Iterator[np.ndarray]:
        """The statuses with this path wholly in, wholly out, or open at one end only."""
        ends = [switches for end in (2 * path, 2 * path + 1) if (switches := self._at_end.get(end))]
        now = tuple(bool(closed[switches].all()) for switches in ends)
        positions = (
            [(True,), (False,)] if len(ends) == 1 else [(True, True), (False, False), (False, True), (True, False)]
        )
        for position in positions:
            if position != now:
                revised = closed.copy()
                for switches, was, shall in zip(ends, now, position, strict=True):
                    if was != shall:
                        revised[switches] = shall
                yield revised

    def describe(self, path: int, before: np.ndarray, after: np.ndarray) -> tuple[str, str]:
        """The subject is the switch if only one can be at fault, and else the branch."""
        changed = np.flatnonzero(before != after)
        ids, branches = self._network.switches.ids, self._network.branches
        is_sure = path >= len(branches) or (len(changed) == 1 and after[changed[0]])
        subject = ids[changed[0]] if is_sure else branches.ids[path]
        parts = [f"{ids[switch]} {'closed' if after[switch] else 'open'}" for switch in changed]
        return subject, f"against the reported status, the readings fit {' and '.join(parts)}"

    def corrected(self, belief: Belief) -> list[int]:
        """A correction may be outdated wherever in its loop the residuals are largest, so it is always a suspect."""
        return [self._path_of[switch] for switch in np.flatnonzero(belief.closed != belief.reported).tolist()]

    def closed_couplers(self, fit: Fit, suspect_buses: np.ndarray) -> list[int]:
        """Those in the nodes of these buses, in their order. Any flow fits one, so it must simply be tried."""
        topology = fit.model.topology
        node = topology.node[self._network.switches.bus[topology.links]]
        nodes = dict.fromkeys(topology.node[suspect_buses].tolist())
        return [self._path_of[link] for at in nodes for link in topology.links[node == at].tolist()][:_MOST_COUPLERS]

    def between_live_and_dead(self, fit: Fit, ends: np.ndarray) -> list[int]:
        """The paths into a part that reads dead and is believed live, or the other way round."""
        rows, dead, (reading, sigma, used) = fit.model.rows, fit.model.topology.dead, fit.problem
        is_voltage = used & (rows.quantity == Quantity.V)
        reads_dead, reads_live = np.zeros((2, len(dead)), dtype=bool)
        reads_dead[rows.bus[is_voltage & (reading < DEAD_VOLTAGE_PU)]] = True
        reads_live[rows.bus[used & (np.abs(reading) > _ALIVE_SIGMAS * sigma)]] = True
        lost = (reads_dead & ~dead)[ends] & ~(reads_dead | dead)[ends[:, ::-1]]
        found = (dead & ~reads_dead)[ends] & ~dead[ends[:, ::-1]] & np.any(reads_live & dead)
        rank = 2 * (lost | (found & reads_live[ends])).any(axis=1) + found.any(axis=1)
        paths = np.argsort(-rank, kind="stable")[:_MOST_PATHS]
        return paths[rank[paths] > 0].tolist()


def collapsed_buses(model: Model, problem: Problem) -> np.ndarray:
    """Those that are believed live, and whose voltmeters say otherwise."""
    rows = model.rows
    buses = rows.bus[problem.used & (rows.quantity == Quantity.V) & (problem.reading < DEAD_VOLTAGE_PU)]
    return buses[~model.topology.dead[buses]]
