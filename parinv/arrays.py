"""Names for the array types in signatures, and the precision of a product."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]
Times: TypeAlias = NDArray[Any]  # datetime64, UTC
Words: TypeAlias = NDArray[Any]  # str objects
Sparse: TypeAlias = Any  # scipy.sparse.csr_array, which has no type stubs


def precision_of(block: Floats) -> np.dtype[Any]:
    """Return the type that a block is multiplied in. float32 is twice as quick."""
    return np.dtype(np.float32 if block.dtype == np.float32 else np.float64)
