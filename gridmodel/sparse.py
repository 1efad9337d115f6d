"""Sparse matrices as kernels take them. Unsigned indices spare numba a test for wrap-around."""

from typing import NamedTuple

import numpy as np
from scipy import sparse


class Rows(NamedTuple):
    """A matrix by rows."""

    start: np.ndarray
    column: np.ndarray
    value: np.ndarray


def rows_of(matrix: sparse.sparray) -> Rows:
    matrix = sparse.csr_array(matrix)
    return Rows(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data.copy())


class Factor(NamedTuple):
    """Of LDLᵀ: L by columns, without its unit diagonal, and 1/D, which is 0 for a held unknown."""

    order: np.ndarray  # position in the elimination → unknown
    start: np.ndarray
    row: np.ndarray
    lower: np.ndarray
    inverse_pivot: np.ndarray
    work: np.ndarray
