"""What least squares cannot absorb of many sparse vectors, without a dense solve for each."""

import numpy as np

from gridmodel.numerics.compiled import kernel
from gridmodel.numerics.sparse import Factor, Rows


@kernel
def residual_products(
    factor: Factor, position: np.ndarray, matrix: Rows, weight: np.ndarray, vectors: Rows, size: int
) -> np.ndarray:
    """DᵀWD − DᵀWA·(AᵀWA)⁻¹·AᵀWD for each block D of `size` successive `vectors`, with AᵀWA = LΛLᵀ.

    That takes only L⁻¹AᵀWD, which is zero off the paths to the root of the elimination tree.
    """
    _, start, row, lower, inverse_pivot, _ = factor
    unknowns, blocks = len(position), (len(vectors.start) - 1) // size
    products = np.zeros((blocks, size, size))
    work, dense = np.zeros((unknowns, size)), np.zeros(len(weight))
    seen, stack, trail = np.full(unknowns, -1), np.empty(unknowns, np.int64), np.empty(unknowns, np.int64)
    for block in range(blocks):
        top, first = unknowns, block * size
        for a in range(size):
            for entry in range(vectors.start[first + a], vectors.start[first + a + 1]):
                at = vectors.column[entry]
                dense[at] = weighted = weight[at] * vectors.value[entry]
                for p in range(matrix.start[at], matrix.start[at + 1]):
                    j, length = position[matrix.column[p]], 0
                    work[j, a] += weighted * matrix.value[p]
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
        for j in stack[top:]:
            for a in range(size):
                value = work[j, a]
                if value != 0.0:
                    for p in range(start[j], start[j + 1]):
                        work[row[p], a] -= lower[p] * value
                    for b in range(size):
                        products[block, a, b] -= value * inverse_pivot[j] * work[j, b]
            for a in range(size):
                work[j, a] = 0.0
    return products
