"""Passing an array that is split over ranks through rank 0, one bounded window at a time."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.parallel.communicator import Communicator
from parinv.parallel.layout import IndexRanges

WINDOW_VALUES = 1 << 20
"""A power of two, so that a file's chunks of up to this length never span two windows."""


class Windows:
    """An array of shape (count, length), of whose last axis this rank has `ranges`.

    The windows depend only on that shape, so what rank 0 does with them does not depend on the
    rank count, and each value is sent at most once. Making one, and every method, is collective.
    """

    def __init__(self, count: int, ranges: IndexRanges, communicator: Communicator) -> None:
        self._communicator, self._count, self._length = communicator, count, ranges.length
        bounds = np.array([(each.start, each.stop) for each in ranges.places], int).reshape(-1, 2)
        self._own, self._all = bounds, list(communicator.to_root(bounds))

    def gathered(self, values: Floats | Sequence[Floats]) -> Iterator[tuple[slice, slice, Floats]]:
        """Yield each window's rows, columns and values on rank 0, and nothing on the others."""
        for rows in self._rows():
            block = np.asarray(values[rows], dtype=np.float64)
            for columns in self._columns():
                own = block.take(_inside(self._own, columns)[0], axis=1)
                if not self._communicator.is_root:
                    self._communicator.trade({0: own} if own.size else {}, {})
                    continue
                places = self._places(columns)
                parts = {rank: np.empty((len(own), len(at))) for rank, at in places.items() if rank}
                self._communicator.trade({}, parts)
                window = np.zeros((len(own), columns.stop - columns.start))
                for rank, at in places.items():
                    window[:, at] = parts.get(rank, own)
                yield rows, columns, window

    def scattered(self, read: Callable[[slice, slice], Floats | None]) -> Floats:
        """Return this rank's part. `read` is called on every rank, and gives a window on rank 0."""
        result = np.empty((self._count, int(np.diff(self._own).sum())))
        for rows in self._rows():
            for columns in self._columns():
                window, at = read(rows, columns), _inside(self._own, columns)[0]
                own = np.empty((rows.stop - rows.start, len(at)))
                if window is None:
                    self._communicator.trade({}, {0: own} if own.size else {})
                else:
                    parts = {r: window.take(p, axis=1) for r, p in self._places(columns).items()}
                    own = parts.pop(0, own)
                    self._communicator.trade(parts, {})
                result[rows, at] = own
        return result

    def _rows(self) -> list[slice]:
        return _cut(self._count, max(1, WINDOW_VALUES // max(1, self._length)))

    def _columns(self) -> list[slice]:
        return _cut(self._length, WINDOW_VALUES)

    def _places(self, columns: slice) -> dict[int, Ints]:
        """Return, on rank 0, the ranks that have any of a window, and where in it."""
        places = (_inside(bounds, columns)[1] for bounds in self._all)
        return {rank: at for rank, at in enumerate(places) if len(at)}


def _cut(count: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def _inside(bounds: Ints, columns: slice) -> tuple[Ints, Ints]:
    """Return the values of a rank with these ranges that lie in a window: their places among its
    own, and in the window."""
    starts, stops = bounds.T
    first, end = bounds.clip(columns.start, columns.stop).T
    counts, lengths = end - first, stops - starts
    steps = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    own = np.cumsum(lengths) - lengths + first - starts
    return np.repeat(own, counts) + steps, np.repeat(first - columns.start, counts) + steps
