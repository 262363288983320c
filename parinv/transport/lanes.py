"""The layout of many tracers that are carried at once, each in its own lane.

One run of the adjoint model gives one footprint. Tracers share the winds, so LANES of them side by
side cost far less than as many runs, and fill the processor's vector registers.
"""

import math

import numpy as np

from parinv.arrays import Floats

LANES = 32
_CACHE_LINE = 64  # bytes


def aligned_zeros(*shape: int, dtype: type = np.float64) -> Floats:
    """Return zeros that begin on a cache line, so that few loads straddle two."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    raw = np.zeros(size + _CACHE_LINE, dtype=np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)
