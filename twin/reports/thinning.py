"""Long series thinned so that spikes survive. Every point that is kept is a real sample."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gridmodel.numerics.compiled import kernel


class Thinner:
    """Each column has several series, such as a meter's truth and reading, and its own bins of rows.

    Of a bin it keeps the rows where the first series is highest and lowest, and those where each other of the first
    `ranked` lies furthest above and below it. With `gaps` it also keeps the first row in which one is missing.
    """

    def __init__(self, edges: Sequence[np.ndarray], series: int, ranked: int = 1, *, gaps: bool = False) -> None:
        self._ranked, self._picks = ranked, 2 * ranked + gaps
        self._edges, first_bin = np.concatenate(edges), np.cumsum([0, *map(len, edges)])
        self._slot = np.append(0, np.cumsum(np.diff(self._edges).clip(0, self._picks)))
        self._bin, self._spans = first_bin[:-1].copy(), self._slot[np.array([first_bin[:-1], first_bin[1:] - 1]).T]
        self._score = np.full(self._slot[-1], -np.inf)
        self._kept = np.full((self._slot[-1], 1 + series), np.nan)  # the row, then the values

    def add(self, first_row: int, values: np.ndarray) -> None:
        """Series × rows × columns. Rows come in order."""
        bins, store = (self._edges, self._slot, self._bin), (self._score, self._kept)
        _pick(first_row, np.ascontiguousarray(values, dtype=float), bins, store, self._ranked, self._picks)

    def columns(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each, the rows, and series × those rows."""
        for first, last in self._spans:
            kept = self._kept[first:last][np.isfinite(self._kept[first:last, 0])]
            rows, once = np.unique(kept[:, 0], return_index=True)
            yield rows.astype(np.int64), kept[once, 1:].T


def bin_edges(rows: range, width: float, finer: Sequence[tuple[range, float]] = ()) -> np.ndarray:
    """Bins of about this many rows, and of their own width in the `finer` spans."""
    spans = [(rows, width), *finer]
    edges = [np.append(np.arange(span.start, span.stop, max(its, 1)), span.stop) for span, its in spans]
    return np.unique(np.concatenate(edges).astype(np.int64).clip(rows.start, rows.stop))


@kernel
def _pick(first_row: int, values: np.ndarray, bins: tuple, store: tuple, ranked: int, picks: int) -> None:
    (edges, slot, current), (score, kept) = bins, store
    for column in range(values.shape[2]):
        for k in range(values.shape[1]):
            row = first_row + k
            while row >= edges[current[column] + 1]:
                current[column] += 1
            first, start = slot[current[column]], edges[current[column]]
            is_whole, level, is_missing = edges[current[column] + 1] - start <= picks, math.nan, False
            for series in range(ranked - 1, -1, -1):
                value = values[series, k, column]
                level, is_missing = level if math.isnan(value) else value, is_missing or math.isnan(value)
            for pick in range(1 if is_whole else picks):
                place = first + (row - start if is_whole else pick)
                if pick == 2 * ranked:
                    merit = 0.0 if is_missing else math.nan
                else:
                    merit = level if pick < 2 else values[pick // 2, k, column] - values[0, k, column]
                    merit = -merit if pick % 2 else merit
                if merit > score[place] or is_whole or (row == start and pick == 0):
                    score[place] = -math.inf if math.isnan(merit) else merit
                    kept[place, 0] = row
                    for series in range(values.shape[0]):
                        kept[place, 1 + series] = values[series, k, column]
