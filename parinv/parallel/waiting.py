"""Waiting for messages without taking a core from whoever has work.

MPI's blocking calls spin, and only Open MPI can be told not to. So parinv starts its messages
without blocking, and waits for them here.
"""

import os
import time
from collections.abc import Iterable
from typing import Any

_LOST_SECONDS = 5e-4
"""A yield that takes longer than this has given the core to another process for a time slice."""
_CROWDED_FACTOR, _MOST_CROWDED_SECONDS = 30, 1.0
"""The core then counts as shared for this many times as long, before another yield tests it."""
_SPIN_SECONDS = 1e-4
_LONGEST_NAP = 2e-3
_UNATTENDED_BYTES = 1 << 15
"""A longer message moves only while both of its ranks keep calling MPI, so they nap less."""

_crowded_until = 0.0


def wait(requests: Iterable[Any], size: int = 0) -> None:
    """Return when all these mpi4py requests are complete. They move about `size` bytes.

    On a core of its own a rank only yields, which returns at once. On a shared core it sleeps
    instead: a yield to another job loses a whole time slice, while a sleeper is soon woken.
    """
    global _crowded_until
    start = time.perf_counter()
    for request in requests:
        while not request.Test():
            now = time.perf_counter()
            if now >= _crowded_until:
                os.sched_yield()
                if (lost := time.perf_counter() - now) > _LOST_SECONDS:
                    _crowded_until = now + lost + min(_CROWDED_FACTOR * lost, _MOST_CROWDED_SECONDS)
            elif now - start > _SPIN_SECONDS:
                nap = min((now - start) / 16, _LONGEST_NAP)
                time.sleep(nap if size <= _UNATTENDED_BYTES else nap / 8)
