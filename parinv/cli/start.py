"""Keeping the garbage collector out of a command's start and end."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def importing() -> Iterator[None]:
    """Import libraries without collecting, and keep their objects out of every later collection.

    They make some 300,000 objects that live as long as the process, which each full collection
    would visit again. So would those at its exit. Only a command may do this to its process.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        atexit.register(gc.freeze)
        if enabled:
            gc.enable()
