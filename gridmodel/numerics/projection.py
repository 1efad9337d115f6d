"""What least squares cannot absorb of many sparse vectors, without a dense solve for each."""

import numpy as np

from gridmodel.numerics.compiled import kernel
from gridmodel.numerics.ldl import NormalMatrix, sparse_inverse
from gridmodel.numerics.sparse import Factor, Rows

# The sparse inverse costs as much as it saves at about one block for so many unknowns.
_UNKNOWNS_PER_BLOCK = 20
# The terms of a form in the inverse may be this many times DᵀWD, which leaves it nine digits or so.
_MOST_CANCELLED = 1e5


def residual_products(matrix: NormalMatrix, weight: np.ndarray, vectors: Rows, size: int) -> np.ndarray:
    """DᵀWD − DᵀWA·(AᵀWA)⁻¹·AᵀWD for each block D of `size` successive `vectors`, with AᵀWA = LΛLᵀ.

    That takes only L⁻¹AᵀWD, which is zero off the paths to the root of the elimination tree. Once the paths have
    met, all that is left lies in one column's pattern, where the sparse inverse spares the long way to the root.
    """
    is_many = (len(vectors.start) - 1) // size * _UNKNOWNS_PER_BLOCK > len(matrix.position)
    inverse = sparse_inverse(matrix.factor) if is_many and not matrix.is_rotated else np.zeros(0)
    return _products(matrix.factor, inverse, matrix.position, matrix.rows, weight, vectors, size)


@kernel
def _products(
    factor: Factor,
    inverse: np.ndarray,
    position: np.ndarray,
    matrix: Rows,
    weight: np.ndarray,
    vectors: Rows,
    size: int,
) -> np.ndarray:
    _, start, row, lower, inverse_pivot, _ = factor
    unknowns, blocks = len(position), (len(vectors.start) - 1) // size
    products, deviation = np.zeros((blocks, size, size)), np.sqrt(inverse[:unknowns])
    work, dense, lengths = np.zeros((size, unknowns)), np.zeros(len(weight)), np.zeros(size)
    seen, stack, trail = np.full(unknowns, -1), np.empty(unknowns, np.int64), np.empty(unknowns, np.int64)
    filled = np.full(unknowns, -1)
    for block in range(blocks):
        top, first, left = unknowns, block * size, 0
        for a in range(size):
            for entry in range(vectors.start[first + a], vectors.start[first + a + 1]):
                at = vectors.column[entry]
                dense[at] = weighted = weight[at] * vectors.value[entry]
                for p in range(matrix.start[at], matrix.start[at + 1]):
                    j, length = position[matrix.column[p]], 0
                    work[a, j] += weighted * matrix.value[p]
                    left, filled[j] = left + (filled[j] != block), block
                    while j >= 0 and seen[j] != block:
                        seen[j], trail[length], length = block, j, length + 1
                        j = np.int64(row[start[j]]) if start[j] < start[j + 1] else -1
                    for k in range(length):
                        stack[top - length + k] = trail[k]
                    top -= length
            for b in range(size):
                for entry in range(vectors.start[first + b], vectors.start[first + b + 1]):
                    products[block, a, b] += dense[vectors.column[entry]] * vectors.value[entry]
            for entry in range(vectors.start[first + a], vectors.start[first + a + 1]):
                dense[vectors.column[entry]] = 0.0
            lengths[a] = products[block, a, a]
        for j in stack[top:]:
            for a in range(size):
                value = work[a, j]
                if value != 0.0:
                    for p in range(start[j], start[j + 1]):
                        work[a, row[p]] -= lower[p] * value
                    for b in range(size):
                        products[block, a, b] -= value * inverse_pivot[j] * work[b, j]
            for a in range(size):
                work[a, j] = 0.0
            if len(inverse):
                pattern, left = row[start[j] : start[j + 1]], left - 1
                for k in pattern:
                    left, filled[k] = left + (filled[k] != block), block
                if left == len(pattern) and _keeps_digits(work, pattern, deviation, lengths):
                    _subtract_forms(factor, inverse, work, pattern, products[block])
                    break
    return products


@kernel
def _keeps_digits(work: np.ndarray, pattern: np.ndarray, deviation: np.ndarray, lengths: np.ndarray) -> bool:
    for a in range(len(work)):
        bound = 0.0
        for k in pattern:
            bound += abs(work[a, k]) * deviation[k]
        if not bound * bound <= _MOST_CANCELLED * lengths[a]:
            return False
    return True


@kernel
def _subtract_forms(
    factor: Factor, inverse: np.ndarray, work: np.ndarray, pattern: np.ndarray, products: np.ndarray
) -> None:
    """V·(AᵀWA)⁻¹·Vᵀ for the rows V of `work`, which are zero off the `pattern`. It clears them."""
    order, start, row, _, _, _ = factor
    below = inverse[len(order) :]
    for k in pattern:
        for a in range(len(work)):
            half = 0.5 * inverse[k] * work[a, k]
            for p in range(start[k], start[k + 1]):
                half += below[p] * work[a, row[p]]
            for b in range(len(work)):
                products[a, b] -= half * work[b, k]
                products[b, a] -= half * work[b, k]
        for a in range(len(work)):
            work[a, k] = 0.0
