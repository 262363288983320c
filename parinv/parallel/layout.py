"""How arrays are divided among ranks, and how they move between two divisions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from parinv.arrays import Floats, Ints, precision_of
from parinv.parallel.communicator import Communicator

Tile: TypeAlias = tuple[range, range]
_Parts: TypeAlias = dict[int, tuple[slice, slice]]


@dataclass(frozen=True, eq=False)
class Partition:
    """Indices dealt out in order: rank r has edges[r] up to edges[r + 1], perhaps none."""

    edges: Ints
    rank: int

    @classmethod
    def even(cls, count: int, communicator: Communicator) -> "Partition":
        edges = np.arange(communicator.size + 1) * count // communicator.size
        return cls(edges, communicator.rank)

    @classmethod
    def balanced(cls, costs: Floats, communicator: Communicator) -> "Partition":
        """Return the split whose runs have the most nearly equal sums of positive `costs`."""
        total = np.cumsum(costs, dtype=np.float64)
        shares = np.linspace(0, total[-1] if len(total) else 0, communicator.size + 1)
        return cls(np.searchsorted(total - costs / 2, shares), communicator.rank)

    @property
    def mine(self) -> range:
        return range(int(self.edges[self.rank]), int(self.edges[self.rank + 1]))

    @property
    def slice(self) -> slice:
        return slice(self.mine.start, self.mine.stop)

    def ranges(self, width: int = 1) -> "IndexRanges":
        """Return this rank's place in a flat array with `width` values for each index."""
        mine = range(self.mine.start * width, self.mine.stop * width)
        return IndexRanges((mine,), int(self.edges[-1]) * width)


@dataclass(frozen=True)
class IndexRanges:
    """Where this rank's values, in their order, lie in a whole vector of `length`."""

    places: tuple[range, ...]
    length: int

    def pairs(self) -> Iterator[tuple[slice, slice]]:
        """Yield each range's slice of this rank's values, and of the whole."""
        first = 0
        for place in self.places:
            if len(place):
                yield slice(first, first + len(place)), slice(place.start, place.stop)
            first += len(place)

    def twice(self) -> "IndexRanges":
        """Return the ranges of two such vectors, joined on each rank."""
        second = (
            range(place.start + self.length, place.stop + self.length) for place in self.places
        )
        return IndexRanges((*self.places, *second), 2 * self.length)


class Exchange:
    """Moves a block of matrices, shape (k, rows, columns), from one tile a rank to another.

    Tiles may overlap. Where several ranks have the same entry, their values are summed, which
    makes `adjoint` the transpose of `apply`. Building one is collective.
    """

    def __init__(self, have: Tile, want: Tile, communicator: Communicator) -> None:
        self._communicator = communicator
        self._have, self._want = have, want
        tiles = communicator.gather((have, want))
        self._idle = all(had == wanted for had, wanted in tiles) and communicator.size == 1
        self._outgoing = _shared(have, [wanted for _, wanted in tiles])
        self._incoming = _shared(want, [had for had, _ in tiles])

    def apply(self, block: Floats) -> Floats:
        return self._move(block, self._outgoing, self._incoming, self._want)

    def adjoint(self, block: Floats) -> Floats:
        return self._move(block, self._incoming, self._outgoing, self._have)

    def _move(self, block: Floats, outgoing: _Parts, incoming: _Parts, target: Tile) -> Floats:
        if self._idle:
            return block
        result = np.zeros((len(block), len(target[0]), len(target[1])), precision_of(block))
        sources = {rank: block[:, rows, columns] for rank, (rows, columns) in outgoing.items()}
        places = {rank: result[:, rows, columns] for rank, (rows, columns) in incoming.items()}
        if (own := self._communicator.rank) in sources:
            places.pop(own)[...] = sources.pop(own)
        sent, received = np.zeros((2, self._communicator.size), dtype=np.int64)
        sent[list(sources)] = [source.size for source in sources.values()]
        received[list(places)] = [place.size for place in places.values()]
        packed, first = np.empty(sent.sum(), result.dtype), 0
        for source in sources.values():
            packed[first : first + source.size].reshape(source.shape)[...] = source
            first += source.size
        arrived, first = self._communicator.swap(packed, sent, received), 0
        for place in places.values():
            place += arrived[first : first + place.size].reshape(place.shape)
            first += place.size
        return result


def _shared(own: Tile, others: list[Tile]) -> _Parts:
    """Return the ranks that have anything in common with `own`, and what."""
    parts = {rank: _common(own, other) for rank, other in enumerate(others)}
    return {rank: part for rank, part in parts.items() if all(s.stop > s.start for s in part)}


def _common(own: Tile, other: Tile) -> tuple[slice, slice]:
    """Return the part of `own` that is also in `other`, counted from the corner of `own`."""

    def along(mine: range, theirs: range) -> slice:
        first = max(mine.start, theirs.start)
        last = max(first, min(mine.stop, theirs.stop))
        return slice(first - mine.start, last - mine.start)

    return along(own[0], other[0]), along(own[1], other[1])
