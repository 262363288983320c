"""Factorisations that may take minutes, in place and without Python's lock.

SciPy's wrappers hold that lock, so no progress could be shown, and NumPy's copy the matrix. These
call the same routines through `scipy.linalg.cython_lapack`. Matrices are square, of float64 and in
Fortran's order, and only their upper triangles are read.
"""

import ctypes
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from parinv.arrays import Floats


def cholesky(matrix: Floats) -> None:
    """Replace the matrix by the upper triangular U, of which it is U' U."""
    _call("dpotrf", "U", _order(matrix), matrix, len(matrix))
    for column, values in enumerate(matrix.T):
        values[column + 1 :] = 0


def invert_triangle(matrix: Floats) -> None:
    """Replace an upper triangular matrix by its inverse."""
    _call("dtrtri", "U", "N", _order(matrix), matrix, len(matrix))


def eigenvectors(matrix: Floats) -> Floats:
    """Replace a symmetric matrix's columns by its eigenvectors. Return the ascending values."""
    order = _order(matrix)
    values, work = np.empty(order), np.empty(1 + 6 * order + 2 * order**2)
    indices = np.empty(3 + 5 * order, np.intc)
    _call("dsyevd", "V", "U", order, matrix, order, values, work, len(work), indices, len(indices))
    return values


def _order(matrix: Floats) -> int:
    assert matrix.flags.f_contiguous and matrix.dtype == np.float64
    assert matrix.shape == (len(matrix), len(matrix))
    return len(matrix)


def _call(name: str, *arguments: Any) -> None:
    """Every argument goes by its address, and the routine's last one is its status."""
    status = np.zeros(1, np.intc)
    kinds: dict[type, Any] = {str: "S1", int: np.intc}
    arrays = [np.asarray(each, kinds.get(type(each))) for each in (*arguments, status)]
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))(address)
    routine(*(each.ctypes.data for each in arrays))
    if status[0]:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed with status {status[0]}")
