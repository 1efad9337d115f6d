"""The factor of AᵀWA from the rows of A, by Gentleman's rotations without square roots.

AᵀWA is never formed, so rounding errors grow with the condition of A and not with its square. As
George and Heath showed, a row touches only the columns on one path of the elimination tree.
"""

import numpy as np

from gridmodel.numerics.compiled import kernel
from gridmodel.numerics.sparse import Factor, Rows


@kernel
def rotate_rows(
    factor: Factor,
    rows: Rows,
    position: np.ndarray,
    weight: np.ndarray,
    right: np.ndarray,
    least_pivot: np.ndarray,
    diagonal: np.ndarray,
) -> np.ndarray:
    """Fill `factor`, with `diagonal` added.

    Returns θ, with which Lᵀx = θ gives the least-squares solution of Ax = `right`.
    """
    order, start, row, lower, inverse_pivot, work = factor
    pivot, rotated = diagonal.copy(), np.zeros(len(order))
    lower[:], work[:] = 0, 0
    for index in range(len(weight)):
        if weight[index]:
            _absorb(factor, pivot, rotated, _scatter(rows, index, position, work), weight[index], right[index])
    for j in range(len(order)):
        usable = pivot[j] > least_pivot[order[j]]
        inverse_pivot[j] = 1 / pivot[j] if usable else 0.0
        if not usable:  # With this unknown struck out, the rest of its row is one more row to take in.
            for p in range(start[j], start[j + 1]):
                work[row[p]], lower[p] = lower[p], 0.0
            _absorb(factor, pivot, rotated, _parent(factor, j), pivot[j], rotated[j])
            rotated[j] = 0.0
    return rotated


@kernel
def row_variances(factor: Factor, rows: Rows, position: np.ndarray) -> np.ndarray:
    """a·(AᵀWA)⁻¹·aᵀ of each row as a sum of squares, in which nothing cancels."""
    order, start, row, lower, inverse_pivot, work = factor
    variances = np.zeros(len(rows.start) - 1)
    work[:] = 0
    for index in range(len(variances)):
        j = _scatter(rows, index, position, work)
        while j < len(order):
            value, work[j] = work[j], 0.0
            variances[index] += value * value * inverse_pivot[j]
            for p in range(start[j], start[j + 1]):
                work[row[p]] -= value * lower[p]
            j = _parent(factor, j)
    return variances


@kernel
def _scatter(rows: Rows, index: int, position: np.ndarray, work: np.ndarray) -> int:
    """Returns where the row's path begins."""
    first = len(work)
    for a in range(rows.start[index], rows.start[index + 1]):
        work[position[rows.column[a]]] = rows.value[a]
        first = min(first, position[rows.column[a]])
    return first


@kernel
def _parent(factor: Factor, j: int) -> int:
    return int(factor.row[factor.start[j]] + 0) if factor.start[j] < factor.start[j + 1] else len(factor.order)


@kernel
def _absorb(factor: Factor, pivot: np.ndarray, rotated: np.ndarray, j: int, weight: float, right: float) -> None:
    """Rotate the row in `factor.work` into the factor, and leave zeros there."""
    order, start, row, lower, _, work = factor
    while j < len(order):
        value, work[j] = work[j], 0.0
        if weight * value * value > 0:
            grown = pivot[j] + weight * value * value
            kept, added = pivot[j] / grown, weight * value / grown
            pivot[j], weight = grown, weight * kept
            for p in range(start[j], start[j + 1]):
                entry = work[row[p]]
                work[row[p]], lower[p] = entry - value * lower[p], kept * lower[p] + added * entry
            right, rotated[j] = right - value * rotated[j], kept * rotated[j] + added * right
        j = _parent(factor, j)
