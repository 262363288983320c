"""Matrix products that BLAS lacks: on rows that lie anywhere in an array, and in mixed precision.

A Jacobian is held in float32 and its rows share their lines, so BLAS would need a copy of both
factors for each product. These take them where they lie, and sum in the precision of the result.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from parinv.arrays import Floats, Ints, precision_of
from parinv.gemm.kernels import WORK_BYTES, multiply

_NOTHING = np.zeros(0, dtype=np.int64)
_ROWS_AT_ONCE, _CACHED_BYTES = 160, 1 << 23
_WORTH_COPYING = 12
"""For fewer vectors a product is bound by reading them, and BLAS is as quick."""


@dataclass(slots=True)
class Matrix:
    """Row i is `flat[starts[i] : starts[i] + width]`, or column i if it is `turned`.

    Indexing picks rows as it would from the leading axes of the array, and copies no values.
    """

    flat: Floats
    starts: Ints
    width: int
    turned: bool = False

    @classmethod
    def of(cls, array: Floats) -> "Matrix":
        """Return the lines along an array's last axis, or a matrix in either order of storage."""
        size = array.itemsize
        if array.size and array.shape[-1] > 1 and array.strides[-1] != size:
            assert array.ndim == 2 and (len(array) == 1 or array.strides[0] == size)
            return cls.of(array.T).T
        starts = np.zeros((), dtype=np.int64)
        for count, stride in zip(array.shape[:-1], array.strides, strict=False):
            assert stride >= 0
            starts = starts[..., None] + stride // size * np.arange(count)
        length = int(starts.flat[-1]) + array.shape[-1] if array.size else 0
        return cls(as_strided(array, (length,), (size,)), starts, array.shape[-1])

    def __getitem__(self, rows: Any) -> "Matrix":
        assert not self.turned
        return Matrix(self.flat, self.starts[rows], self.width)

    @property
    def T(self) -> "Matrix":
        return Matrix(self.flat, self.starts, self.width, not self.turned)

    @property
    def shape(self) -> tuple[int, int]:
        return (self.width, self.starts.size) if self.turned else (self.starts.size, self.width)


def add_product(result: Matrix, left: Matrix, right: Matrix, later: Matrix | None = None) -> None:
    """result += left @ right. It is quickest if `right` is not turned, or is the smaller.

    The rows of `later` are fetched from memory meanwhile, for the product that follows.
    """
    (count, depth), width = left.shape, result.width
    assert result.shape == (count, width) and right.shape == (depth, width) and not result.turned
    ahead, length = _NOTHING, 0
    if later is not None:
        size = later.flat.itemsize
        ahead, length = later.flat.ctypes.data + size * later.starts.ravel(), size * later.width
    if count and depth and width:
        factors = *_read_only(left), *_read_only(right)
        work = _work().view(result.flat.dtype)
        multiply(result.flat, result.starts.ravel(), *factors, depth, width, work, ahead, length)


def times(vectors: Floats, matrix: Floats) -> Floats:
    """Return vectors @ matrix for shapes (..., m) and (m, n), in the vectors' precision."""
    result = np.zeros((*vectors.shape[:-1], matrix.shape[1]), vectors.dtype)
    add_times(Matrix.of(result), Matrix.of(vectors), Matrix.of(matrix))
    return result


def add_times(result: Matrix, vectors: Matrix, matrix: Matrix) -> None:
    """Do `add_product`, and turn a few vectors rather than a large matrix.

    A matrix that cannot be in the cache is taken in pieces, each fetched during the one before.
    """
    count, width = result.shape
    # The pieces below are cut by `matrix` alone, and the kernel checks no bounds.
    assert vectors.shape == (count, matrix.shape[0]) and matrix.shape[1] == width
    if matrix.turned and 2 * count > width:
        return add_product(result, vectors, matrix)
    lines = Matrix(matrix.flat, matrix.starts.ravel(), matrix.width)
    step = _ROWS_AT_ONCE * (1 + 2 * matrix.turned)
    if lines.starts.size * lines.width * lines.flat.itemsize < _CACHED_BYTES or vectors.turned:
        step = max(1, lines.starts.size)
    turned = np.zeros((width * matrix.turned, count), result.flat.dtype)
    for first in range(0, lines.starts.size, step):
        own, later = lines[first : first + step], lines[first + step : first + 2 * step]
        if matrix.turned:
            add_product(Matrix.of(turned[first : first + step]), own, vectors.T, later)
        else:
            part = Matrix(vectors.flat, vectors.starts + first, own.starts.size)
            add_product(result, vectors if vectors.turned else part, own, later)
    if matrix.turned:
        for start, values in zip(result.starts.flat, turned.T, strict=True):
            result.flat[start : start + width] += values


def overlaps(left: Floats, right: Floats) -> Floats:
    """Return left @ right.T, for two blocks of long vectors in float64."""
    if min(len(left), len(right)) < _WORTH_COPYING:
        return left @ right.T
    result = np.zeros((len(left), len(right)))
    add_product(Matrix.of(result), Matrix.of(in_lines(left)), Matrix.of(in_lines(right)).T)
    return result


def add_mixes(result: Floats, mixes: Floats, vectors: Floats, rows: Any = slice(None)) -> None:
    """result[rows] += mixes @ vectors, in place, for such blocks."""
    if min(mixes.shape) < _WORTH_COPYING:
        result[rows] += mixes @ vectors
    else:
        add_product(Matrix.of(result)[rows], *(Matrix.of(in_lines(a)) for a in (mixes, vectors)))


def in_lines(block: Floats) -> Floats:
    """Return the block as `Matrix.of` takes it, with a copy only where that is needed."""
    fits = block.strides[-1] == block.itemsize and min(block.strides) >= 0
    return block.astype(precision_of(block), order="K" if fits else "C", copy=not fits)


def _read_only(matrix: Matrix) -> tuple[Floats, Ints, bool]:
    """numba would compile once more for each factor that cannot be written."""
    flat = matrix.flat.view()
    flat.flags.writeable = False
    return flat, matrix.starts.ravel(), matrix.turned


@cache
def _work() -> Floats:
    """Return bytes that start a line of the cache."""
    raw = np.zeros(WORK_BYTES + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:WORK_BYTES]
