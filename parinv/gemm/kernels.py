"""The loops of a matrix product, after Goto and van de Geijn (2008).

A part of the right factor is copied to fill half of the second cache, and six rows of the left one
to stay in the first. Their product is summed in registers, a tile at a time. The copies also gather
the rows, turn them and change their precision.
"""

import numpy as np
from numba.core.registry import cpu_target

from parinv.arrays import Floats, Ints
from parinv.compiled import ANY_ORDER, kernel, two_forms

_HAS_AVX512 = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
VECTOR_BYTES, TILE_VECTORS = (64, 4) if _HAS_AVX512 else (32, 2)
TILE_ROWS = 6
"""A tile's sums take three quarters of the registers."""
_ROW_BYTES = 2816 if _HAS_AVX512 else 1024
_RIGHT_BYTES = 160 * _ROW_BYTES
_DEPTH = 656
WORK_BYTES = _RIGHT_BYTES + TILE_ROWS * (_ROW_BYTES + VECTOR_BYTES + 8 * _DEPTH)
PACE_BITS = 16


@kernel(forceinline=True, fastmath=ANY_ORDER)
def tile(
    work: Floats, places: tuple[int, ...], vectors: int, ahead: Ints, done: int, pace: int
) -> None:
    """Write `vectors` of each of the tile's rows: sums = left @ right, all of them in `work`.

    `places` has where the three start, the distance between the rows of the first and the last,
    and the depth. The form with intrinsics also fetches the address ahead[step * pace >> PACE_BITS]
    at each step, counted from `done`.
    """
    sums, left, right, stride, depth = places
    width = vectors * VECTOR_BYTES // work.itemsize
    for row in range(TILE_ROWS):
        total = work[sums + row * stride :][:width]
        total[:] = 0
        for step in range(depth):
            weight, line = work[left + row * depth + step], work[right + step * stride :][:width]
            for at in range(width):
                total[at] += weight * line[at]


@kernel(forceinline=True)
def _copy(source: Floats, first: int, target: Floats, to: int, stride: int, count: int) -> None:
    # An unsigned index needs no wrap-around, which would keep the loop from being vectorised.
    for at in range(count):
        target[np.uint64(to + at * stride)] = source[np.uint64(first + at)]


@kernel(forceinline=True)
def _pack(
    factor: tuple[Floats, Ints, bool], part: tuple[int, ...], work: Floats, to: int, stride: int
) -> None:
    """Copy to `work` the `part` of a factor: its first row and column, and their counts."""
    (flat, starts, turned), (top, west, height, width) = factor, part
    if turned:
        for column in range(width):
            _copy(flat, starts[west + column] + top, work, to + column, stride, height)
    else:
        for row in range(height):
            _copy(flat, starts[top + row] + west, work, to + row * stride, 1, width)


@kernel(forceinline=True)
def _even(count: int, most: int, unit: int) -> int:
    """Return the length, in whole units, of the fewest equal parts of at most about `most`."""
    parts = -(-count // most)
    return -(-count // (parts * unit)) * unit


@two_forms("parinv.gemm.intrinsics")
@kernel()
def multiply(
    result: Floats,
    result_starts: Ints,
    left: Floats,
    left_starts: Ints,
    left_turned: bool,
    right: Floats,
    right_starts: Ints,
    right_turned: bool,
    depth: int,
    width: int,
    work: Floats,
    later: Ints,
    later_bytes: int,
) -> None:
    """result += left @ right, for the parts of a `Matrix` each. `later` has addresses of rows."""
    count, lanes = len(result_starts), VECTOR_BYTES // work.itemsize
    breadth = _even(width, _ROW_BYTES // work.itemsize, lanes)
    # An odd count of vectors spreads the rows over the cache's sets.
    stride = (breadth // lanes | 1) * lanes
    reach = _even(depth, min(_DEPTH, _RIGHT_BYTES // work.itemsize // stride), 1)
    sums = _RIGHT_BYTES // work.itemsize
    rows = sums + TILE_ROWS * stride

    lines = -(-later_bytes // 64)
    ahead = np.zeros(len(later) * lines + 1, dtype=np.int64)
    for row in range(len(later)):
        for line in range(lines):
            ahead[np.uint64(row * lines + line)] = later[row] + 64 * line
    tiles = -(-width // breadth) * -(-breadth // (lanes * TILE_VECTORS)) * -(-count // TILE_ROWS)
    pace, done = min((len(ahead) - 1 << PACE_BITS) // (tiles * depth), 1 << PACE_BITS), 0

    for west in range(0, width, breadth):
        wide = min(breadth, width - west)
        vectors = -(-wide // lanes)
        for first in range(0, depth, reach):
            deep = min(reach, depth - first)
            for step in range(deep):  # What is left there may be slow to multiply.
                for at in range(wide, vectors * lanes):
                    work[step * stride + at] = 0
            _pack((right, right_starts, right_turned), (first, west, deep, wide), work, 0, stride)
            for top in range(0, count, TILE_ROWS):
                high = min(TILE_ROWS, count - top)
                _pack((left, left_starts, left_turned), (top, first, high, deep), work, rows, deep)
                for at in range(rows + high * deep, rows + TILE_ROWS * deep):
                    work[at] = 0
                for vector in range(0, vectors, TILE_VECTORS):
                    places = sums + vector * lanes, rows, vector * lanes, stride, deep
                    tile(work, places, min(TILE_VECTORS, vectors - vector), ahead, done, pace)
                    done += deep
                for row in range(high):
                    to, own = result_starts[top + row] + west, sums + row * stride
                    for at in range(wide):
                        result[np.uint64(to + at)] += work[np.uint64(own + at)]
