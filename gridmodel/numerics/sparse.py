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


def real_form(matrix: sparse.sparray, *, of_conjugate: bool = False) -> sparse.csr_array:
    """What a complex matrix does to a vector, or to its conjugate, with real and imaginary parts in turn.

    Each entry gives a whole 2×2 block, zeros included, so that a factor's two columns have one pattern.
    """
    matrix, sign = sparse.csr_array(matrix), -1 if of_conjugate else 1
    real, imaginary = matrix.data.real, matrix.data.imag
    blocks = np.array([[real, -sign * imaginary], [imaginary, sign * real]]).transpose(2, 0, 1)
    return sparse.bsr_array((blocks, matrix.indices, matrix.indptr), tuple(2 * size for size in matrix.shape)).tocsr()
