"""What plain numba lacks for `kernels.multiply`: a way to ask for memory before it is needed."""

from parinv.arrays import Floats
from parinv.compiled import kernel
from parinv.transport.online.intrinsics import prefetch_element

__all__ = ["fetch"]

_IN_A_CACHE_LINE = 16


@kernel(forceinline=True)
def fetch(lines: Floats, first: int, step: int, west: int, east: int) -> None:
    """Start to bring them into the cache. A line past the array's end does no harm."""
    if first >= 0:
        for cell in range(west, east, _IN_A_CACHE_LINE):
            prefetch_element(lines, (first + step) * lines.shape[1] + cell)
