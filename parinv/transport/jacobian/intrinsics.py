"""What plain numba lacks for `kernels.multiply`: a way to ask for memory before it is needed."""

from typing import Any

from parinv.arrays import Floats
from parinv.compiled import kernel
from parinv.transport.online.intrinsics import prefetch_element

__all__ = ["fetch_line"]

_IN_A_CACHE_LINE = 16


@kernel(forceinline=True)
def fetch_line(lines: Floats, line: Any) -> None:
    """Start to bring lines[line] into the cache. One past the array's end does no harm."""
    width = lines.shape[1]
    for at in range(line * width, (line + 1) * width, _IN_A_CACHE_LINE):
        prefetch_element(lines, at)
