"""Which statuses could be wrong, and what else they could be. Paths are as in `signatures`."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from estimator.wls import Fit
from gridmodel.network import Network
from gridmodel.quantities import Quantity

_DEAD_VOLTAGE_PU = 0.3
_ALIVE_SIGMAS = 5.0
_MOST_PATHS = 6


class StatusOptions:
    def __init__(self, network: Network) -> None:
        self._network = network
        switches = network.switches
        self._at_end: dict[int, list[int]] = defaultdict(list)
        for switch, end in enumerate(switches.end):
            self._at_end[end].append(switch)
        for path, coupler in enumerate(switches.couplers, start=len(network.branches)):
            self._at_end[2 * path] = [coupler]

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

    def closed_couplers(self, fit: Fit, paths: list[int]) -> list[int]:
        """Any flow fits a closed coupler, so it has no signature and must simply be tried."""
        first, couplers = len(self._network.branches), self._network.switches.couplers
        return [path for path in paths if path >= first and fit.model.topology.closed[couplers[path - first]]]

    def between_live_and_dead(self, fit: Fit, ends: np.ndarray) -> list[int]:
        """The paths into a part that reads dead and is believed live, or the other way round."""
        rows, dead, (reading, sigma, used) = fit.model.rows, fit.model.topology.dead, fit.problem
        is_voltage = used & (rows.quantity == Quantity.V)
        reads_dead, reads_live = np.zeros((2, len(dead)), dtype=bool)
        reads_dead[rows.bus[is_voltage & (reading < _DEAD_VOLTAGE_PU)]] = True
        reads_live[rows.bus[used & (np.abs(reading) > _ALIVE_SIGMAS * sigma)]] = True
        lost = (reads_dead & ~dead)[ends] & ~(reads_dead | dead)[ends[:, ::-1]]
        found = (dead & ~reads_dead)[ends] & ~dead[ends[:, ::-1]] & np.any(reads_live & dead)
        rank = 2 * (lost | (found & reads_live[ends])).any(axis=1) + found.any(axis=1)
        paths = np.argsort(-rank, kind="stable")[:_MOST_PATHS]
        return paths[rank[paths] > 0].tolist()
