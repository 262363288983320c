"""The base of tables that are dataclasses of equal-length arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from parinv.arrays import Floats, Ints, Mask, Words
from parinv.parallel import Communicator, Partition
from parinv.parallel.routing import deliver, partition_of, repartition

ALONE = Communicator()


def everywhere(value: Any, dtype: Any = None) -> Callable[[], NDArray[Any]]:
    """Return the default of a field that has one value in all rows."""
    return lambda: np.array(value, dtype)


def no_entries() -> NDArray[Any]:
    """Return the default of a field of shape (rows, entries)."""
    return np.empty((1, 0))


@dataclass(frozen=True, eq=False)
class Columns:
    """Every field is an array with an entry for each row.

    One value may be given for all rows of any field but the first, and then takes no memory.

    A table is whole, or split: then each of its `ranks` has a run of the rows, perhaps none. Its
    length, its arrays and any vector that goes with it are of this rank's rows. Sums over `ranks`
    give the same for both kinds, and the methods that say "collective" are so for a split one.
    """

    ranks: Communicator = field(default=ALONE, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        for name, values in self.arrays.items():
            if np.shape(values) in ((), (1, 0)):
                spread = np.broadcast_to(values, (len(self), *np.shape(values)[1:]))
                object.__setattr__(self, name, spread)
        lengths = {name: len(values) for name, values in self.arrays.items()}
        if len(set(lengths.values())) != 1:
            raise ValueError(f"the columns must have one length, not {lengths}")

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[1].name))

    def __getitem__(self, rows: slice) -> Self:
        return self.subset(rows)

    def __reduce__(self) -> tuple[Any, ...]:
        """It is sent without its ranks, and with one value for each constant column."""
        packed = [each[:1] if is_constant(each) else each for each in self.arrays.values()]
        return _filled, (type(self), len(self), packed)

    @property
    def arrays(self) -> dict[str, Any]:
        return {name: values for name, values in vars(self).items() if name != "ranks"}

    @property
    def is_split(self) -> bool:
        return self.ranks.size > 1

    def subset(self, index: Ints | Mask | slice) -> Self:
        """Return the rows that indices, a mask or a slice pick, in that order."""
        count = len(np.broadcast_to(False, len(self))[index])
        picked = [each[:1] if is_constant(each) else each[index] for each in self.arrays.values()]
        table: Self = _filled(type(self), count, picked, self.ranks)
        return table

    @classmethod
    def concatenate(cls, parts: Sequence[Self], order: Ints | slice = slice(None)) -> Self:
        """Return the rows of one or more tables, end to end or in the given order."""
        count = len(np.broadcast_to(False, sum(map(len, parts)))[order])
        filled = [part for part in parts if len(part)] or parts[:1]
        columns = ([getattr(part, name) for part in filled] for name in parts[0].arrays)
        joined = [each[0][:1] if _alike(each) else _joined(each)[order] for each in columns]
        table: Self = _filled(cls, count, joined, parts[0].ranks)
        return table

    def lean(self) -> Self:
        """Return it with one value for each column in which all rows agree."""
        same: dict[str, Any] = {
            name: np.broadcast_to(each[:1].copy(), each.shape)
            for name, each in self.arrays.items()
            if len(each) and each.ndim == 1 and _equal(each, each[:1])
        }
        return replace(self, **same)

    def count(self, chosen: Mask | None = None) -> int:
        """Return the number of all ranks' rows, or of those chosen. Collective."""
        return int(self.ranks.sum(len(self) if chosen is None else np.count_nonzero(chosen)))

    def partition(self) -> Partition:
        """Return where this rank's rows lie among all. Collective."""
        return partition_of(len(self), self.ranks)

    def whole(self) -> Self:
        """Return all the rows, on every rank. Collective."""
        if not self.is_split:
            return self
        return replace(self.concatenate(self.ranks.gather(self)), ranks=ALONE)

    def dealt(self, targets: Ints) -> Self:
        """Send each row to its rank, and return those that arrive, in their order. Collective."""
        if not self.is_split:
            return self
        ranks = np.flatnonzero(np.bincount(targets)).tolist()
        arrived = deliver({rank: self.subset(targets == rank) for rank in ranks}, self.ranks)
        return self.concatenate([self[:0], *arrived.values()])

    def on_rows(self, rows: Partition, communicator: Communicator) -> Self:
        """Return it split among these ranks as `rows` says, such as a transport's. Collective."""
        return replace(self.to_rows(self, rows, self.concatenate), ranks=communicator)

    def to_rows(
        self, values: Any, rows: Partition, join: Callable[[list[Any]], Any] = np.concatenate
    ) -> Any:
        """Return this rank's `rows` of something that goes with the table. Collective."""
        if not self.is_split:
            return values[rows.slice]
        return repartition(values, self.partition(), rows, self.ranks, join)

    def from_rows(self, part: Floats, rows: Partition, communicator: Communicator) -> Floats:
        """Return a vector that is split as `rows` says, to go with the table. Collective."""
        if not self.is_split:
            return communicator.join(part)
        return np.asarray(repartition(part, rows, self.partition(), communicator))


def is_constant(values: NDArray[Any]) -> bool:
    """Whether one entry in memory stands for all rows."""
    return len(values) > 0 and (values.strides[0] == 0 or not values.size)


def numbered(words: Words) -> tuple[list[str], Ints]:
    """Return the distinct words in sorted order, and the number of each row's. It sorts no rows."""
    if is_constant(words):
        return [str(words[0])], np.broadcast_to(np.int32(0), len(words))
    if words.dtype != object:
        names, numbers = np.unique(words, return_inverse=True)
        return names.tolist(), numbers
    number = {name: at for at, name in enumerate(sorted(set(words)))}
    return list(map(str, number)), np.fromiter(map(number.__getitem__, words), np.int32, len(words))


def _filled(kind: Any, count: int, arrays: list[NDArray[Any]], ranks: Communicator = ALONE) -> Any:
    """An array of one row stands for all."""
    columns = (
        each if len(each) == count else np.broadcast_to(each, (count, *each.shape[1:]))
        for each in arrays
    )
    return kind(*columns, ranks=ranks)


def _equal(values: NDArray[Any], first: NDArray[Any]) -> bool:
    return bool(((values == first) | ((values != values) & (first != first))).all())


def _alike(arrays: list[NDArray[Any]]) -> bool:
    first = arrays[0][:1]
    return all(
        is_constant(each) and each.shape[1:] == first.shape[1:] and _equal(each[:1], first)
        for each in arrays
    )


def _joined(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    """Rows with fewer entries than others are filled up with zeros."""
    if len(arrays) == 1:
        return arrays[0]
    kind = np.result_type(*{each.dtype for each in arrays if each.size} or [arrays[0].dtype])
    width = max(each.shape[1:] for each in arrays)
    joined, first = np.zeros((sum(map(len, arrays)), *width), kind), 0
    for each in arrays:
        place = (slice(first, first + len(each)), *map(slice, each.shape[1:]))
        # A constant word is made one object, which all its rows then share.
        joined[place] = each[:1].astype(kind) if is_constant(each) else each
        first += len(each)
    return joined
