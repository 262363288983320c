"""Reading an HDF5 file on all ranks through rank 0, so that each byte leaves the disk once."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from parinv.arrays import Floats
from parinv.errors import InputError
from parinv.io import hdf5
from parinv.parallel import Communicator, IndexRanges, Windows

T = TypeVar("T")


class RootNode:
    """A group or dataset that only rank 0 has open. It is used as h5py's, but every use is
    collective: all ranks must ask for the same things in the same order.

    An array is read whole, as `node[()]`, or split over the ranks by `hdf5.own_part`.
    """

    def __init__(self, node: Any, ask: Callable[..., Any], communicator: Communicator) -> None:
        self._node, self._ask, self._communicator = node, ask, communicator

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            found: list[Any] = []
            self._ask(lambda: found.append(self._node[key]))
            return RootNode(found[0] if found else None, self._ask, self._communicator)
        if key != ():
            raise TypeError(f"every rank would get rank 0's part {key}. Read it whole, with [()].")
        return self._ask(lambda: self._node[()])

    def __contains__(self, name: str) -> bool:
        return self._ask(lambda: name in self._node)

    def __iter__(self) -> Iterator[Any]:
        return iter(self[()])

    def __len__(self) -> int:
        return self._ask(lambda: len(self._node))

    @property
    def attrs(self) -> dict[str, Any]:
        return self._ask(lambda: dict(self._node.attrs))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._ask(lambda: self._node.shape)

    @property
    def size(self) -> int:
        return self._ask(lambda: self._node.size)

    def own_part(self, ranges: IndexRanges) -> Floats:
        count = self._ask(lambda: hdf5.shared_rows(self._node, ranges))
        return self._scattered(count, ranges, lambda rows, columns: self._node[rows, columns])

    def own_values(self, ranges: IndexRanges) -> Floats:
        """Return this rank's part of an array with one axis, as floats."""
        return self._scattered(1, ranges, lambda _, at: self._node[at][None].astype(float))[0]

    def _scattered(
        self, count: int, ranges: IndexRanges, window: Callable[[slice, slice], Floats]
    ) -> Floats:
        def read(rows: slice, columns: slice) -> Floats | None:
            found: list[Floats] = []
            self._ask(lambda: found.append(window(rows, columns)))
            return found[0] if found else None

        return Windows(count, ranges, self._communicator).scattered(read)


@contextmanager
def reading_once(
    path: Path, version: int, cure: str, communicator: Communicator
) -> Iterator[RootNode]:
    """As `hdf5.reading`, but collective. An InputError of the block must arise on all ranks."""

    def ask(work: Callable[[], T]) -> T:
        def guarded() -> T:
            with hdf5.naming_damage(path, cure):
                return work()

        return communicator.on_root(guarded)

    with ExitStack() as stack:
        found: list[Any] = []
        ask(lambda: found.append(stack.enter_context(hdf5.reading(path, version, cure))))
        try:
            with hdf5.naming_damage(path, cure):
                yield RootNode(found[0] if found else None, ask, communicator)
        except InputError as error:
            raise communicator.everywhere(error) from None
