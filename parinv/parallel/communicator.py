"""The few collective operations that parinv uses, each trivial on one rank.

MPI counts in 32 bits, so every message goes in pieces. None of them blocks: see `waiting`.
"""

import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from parinv.arrays import Floats, Ints
from parinv.errors import ParinvError
from parinv.parallel.waiting import wait

T = TypeVar("T")
PIECE_BYTES = 1 << 28
"""The most that one call of MPI moves."""
_SUMMED_BYTES = 1 << 21
"""The most that one call sums. MPI holds copies of that much."""
_EVERYWHERE = "_raised_on_every_rank"
_TRADE = 1


def _pieces(array: Any, most: int | None = None) -> list[Any]:
    """Return flat views of a contiguous array, in the order of its memory. Empty, it has none."""
    if not (array.flags.c_contiguous or array.flags.f_contiguous):
        raise ValueError(f"an array of shape {array.shape} is not contiguous, and cannot be sent")
    flat = array.ravel("K")
    step = max(1, min(most or PIECE_BYTES, PIECE_BYTES) // array.itemsize)
    return [flat[first : first + step] for first in range(0, len(flat), step)]


def _packed(value: Any) -> Any:
    return np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), dtype=np.uint8)


class Communicator:
    """An mpi4py communicator, or with None a single process that needs no MPI library."""

    def __init__(self, mpi: Any = None) -> None:
        self.mpi: Any = mpi.mpi if isinstance(mpi, Communicator) else mpi
        mpi = self.mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def sum(self, values: Any) -> Floats:
        """Return the elementwise sum over ranks, on every rank."""
        local = np.array(values, dtype=np.float64, order="C")
        if self.size == 1:
            return local
        total = np.empty_like(local)
        for own, summed in zip(*(_pieces(a, _SUMMED_BYTES) for a in (local, total)), strict=True):
            wait([self.mpi.Iallreduce(own, summed)], own.nbytes)
        return total

    def sum_on_root(self, values: Floats) -> Floats | None:
        """Return the elementwise sum over ranks on rank 0. It uses up `values`."""
        for piece in _pieces(values, _SUMMED_BYTES) if self.size > 1 else ():
            given = (piece.copy(), piece) if self.is_root else (piece, None)
            wait([self.mpi.Ireduce(*given)], piece.nbytes)
        return values if self.is_root else None

    def dot(self, left: Floats, right: Floats) -> float:
        """Return the inner product of two arrays that are split over ranks in the same way."""
        return float(self.sum(np.vdot(left, right)))

    def broadcast(self, value: T, source: int = 0) -> T:
        """Return one rank's value."""
        if self.size == 1:
            return value
        data = _packed(value) if self.rank == source else None
        length = np.array([0 if data is None else len(data)], dtype=np.int64)
        wait([self.mpi.Ibcast(length, source)])
        data = np.empty(length[0], dtype=np.uint8) if data is None else data
        for piece in _pieces(data):
            wait([self.mpi.Ibcast(piece, source)], piece.nbytes)
        return value if self.rank == source else pickle.loads(data.data)

    def gather(self, value: T) -> list[T]:
        """Return every rank's value, in rank order, on every rank."""
        if self.size == 1:
            return [value]
        data, lengths = _packed(value), np.empty(self.size, dtype=np.int64)
        length = np.array([len(data)], dtype=np.int64)
        wait([self.mpi.Iallgather(length, lengths)])
        if lengths.sum() > PIECE_BYTES:
            del data
            return [self.broadcast(value, source) for source in range(self.size)]
        joined = np.empty(lengths.sum(), dtype=np.uint8)
        wait([self.mpi.Iallgatherv(data, [joined, lengths.tolist()])], joined.nbytes)
        return [pickle.loads(part.data) for part in np.split(joined, np.cumsum(lengths)[:-1])]

    def join(self, part: Floats) -> Floats:
        """Return the whole of an array whose last axis is split over ranks."""
        return np.concatenate(self.gather(part), axis=-1)

    def to_root(self, value: T) -> Iterator[T]:
        """Yield every rank's value on rank 0, one at a time, and nothing on the others.

        A rank waits until its value is taken, so rank 0 must take all before it communicates again.
        """
        if not self.is_root:
            self._send(value, 0)
            return
        yield value
        for rank in range(1, self.size):
            yield self._receive(rank)

    def swap(self, outgoing: Floats, sent: Ints, received: Ints) -> Floats:
        """Send rank r the next `sent[r]` values, and return those that arrive, in rank order.

        `outgoing` is flat, and of the same type on every rank.
        """
        if self.size == 1:
            return outgoing
        incoming = np.empty(int(received.sum()), dtype=outgoing.dtype)

        def by_rank(values: Floats, counts: Ints) -> dict[int, Floats]:
            ends = np.cumsum(counts)
            ranks = np.flatnonzero(counts).tolist()
            return {rank: values[ends[rank] - counts[rank] : ends[rank]] for rank in ranks}

        sources, places = by_rank(np.ascontiguousarray(outgoing), sent), by_rank(incoming, received)
        if self.rank in sources:
            places.pop(self.rank)[:] = sources.pop(self.rank)
        self.trade(sources, places)
        return incoming

    def deal(self, parts: Sequence[T]) -> list[T]:
        """Send rank r `parts[r]`, and return what each rank has sent to this one, in rank order."""
        arrived = list(parts)
        for distance in range(1, self.size):
            target, source = (self.rank + distance) % self.size, (self.rank - distance) % self.size
            data, length = _packed(parts[target]), np.zeros(1, dtype=np.int64)
            self.trade({target: np.array([len(data)], dtype=np.int64)}, {source: length})
            room = np.empty(length[0], dtype=np.uint8)
            self.trade({target: data}, {source: room})
            arrived[source] = pickle.loads(room.data)
        return arrived

    def shift(self, values: Floats, distance: int) -> Floats:
        """Return the `values` of the rank `distance` before this one, or zeros if there is none."""
        received, outgoing = np.zeros(values.shape), np.ascontiguousarray(values, dtype=np.float64)
        if self.size > 1:
            source, target = self.rank - distance, self.rank + distance
            self.trade(
                {target: outgoing} if 0 <= target < self.size else {},
                {source: received} if 0 <= source < self.size else {},
            )
        return received

    def ring(self, block: Floats, widths: Ints) -> Iterator[tuple[int, Floats]]:
        """Yield each rank's block in turn, with that rank. Rank r's has `widths[r]` columns."""
        yield self.rank, block
        after, before = (self.rank + 1) % self.size, (self.rank - 1) % self.size
        for distance in range(1, self.size):
            owner = (self.rank - distance) % self.size
            outgoing, block = np.ascontiguousarray(block), np.empty((len(block), widths[owner]))
            self.trade({after: outgoing}, {before: block})
            yield owner, block

    def trade(self, outgoing: Mapping[int, Any], incoming: Mapping[int, Any]) -> None:
        """Send contiguous arrays to some ranks, and fill others from some. Only those take part."""
        if not (outgoing or incoming):
            return
        requests, size = [], 0
        for start, arrays in ((self.mpi.Irecv, incoming), (self.mpi.Isend, outgoing)):
            for rank, array in arrays.items():
                size += array.nbytes
                # The on-line model trades small arrays at every step.
                for piece in [array] if array.nbytes <= PIECE_BYTES else _pieces(array):
                    requests.append(start(piece, rank, _TRADE))
        wait(requests, size)

    def _send(self, value: Any, target: int) -> None:
        data, ready = _packed(value), np.zeros(1, dtype=np.int64)
        # Sent only when asked for, so that many senders neither spin nor flood one rank.
        self.trade({target: np.array([len(data)], dtype=np.int64)}, {target: ready})
        self.trade({target: data}, {})

    def _receive(self, source: int) -> Any:
        length = np.zeros(1, dtype=np.int64)
        self.trade({source: np.zeros(1, dtype=np.int64)}, {source: length})
        data = np.empty(length[0], dtype=np.uint8)
        self.trade({}, {source: data})
        return pickle.loads(data.data)

    def relay(self, start: Floats, work: Callable[[Floats], Floats], back: bool = False) -> None:
        """Pass a state through every rank's `work` in rank order, or in reverse if `back`."""
        step = -1 if back else 1
        before, after = self.rank - step, self.rank + step
        state = work(self._receive(before) if 0 <= before < self.size else start)
        if 0 <= after < self.size:
            self._send(state, after)

    def together(self, work: Callable[[], T]) -> T:
        """Return `work()`, which must not communicate. A ParinvError is raised on all ranks."""
        failure = None
        try:
            result = work()
        except ParinvError as error:
            failure = error
        except OSError as error:
            failure = ParinvError(
                f"{error}, on rank {self.rank}. Check that every node can use it."
            )
        if self.sum(failure is not None):
            raise self.everywhere(next(each for each in self.gather(failure) if each is not None))
        return result

    def on_root(self, work: Callable[[], T]) -> T:
        """Do `work` on rank 0 alone, and give its result or ParinvError to every rank."""
        result: Any = self.together(work if self.is_root else lambda: None)
        return self.broadcast(result)

    def each_once(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """Deal out tasks that do not communicate, and give every rank all their results in order.

        Whatever the rank count, the ParinvError of the first task that fails is raised on all.
        """

        def own() -> list[Any]:
            found: list[Any] = []
            try:
                for task in tasks[self.rank :: self.size]:
                    found.append(task())
            except ParinvError as error:
                found.append(error)
            return found

        parts, results = self.gather(self.together(own)), []
        for number in range(len(tasks)):
            results.append(parts[number % self.size][number // self.size])
            if isinstance(results[-1], ParinvError):
                raise self.everywhere(results[-1])
        return results

    @staticmethod
    def everywhere(error: ParinvError) -> ParinvError:
        """Mark an error that every rank is about to raise, so that it needs no abort."""
        setattr(error, _EVERYWHERE, True)
        return error

    @staticmethod
    def is_everywhere(error: BaseException) -> bool:
        return bool(getattr(error, _EVERYWHERE, False))

    @contextmanager
    def abort_on_failure(self) -> Iterator[None]:
        """End all ranks if this one fails alone: the others would wait for it for ever."""
        try:
            yield
        except BaseException as error:
            if self.size == 1 or self.is_everywhere(error):
                raise
            if isinstance(error, ParinvError | OSError | KeyboardInterrupt):
                sys.stderr.write(f"error on rank {self.rank}: {str(error) or 'interrupted'}\n")
            else:
                sys.stderr.write(f"error on rank {self.rank}:\n{traceback.format_exc()}")
            sys.stderr.flush()
            time.sleep(0.2)  # A launcher drops the output that it has not yet passed on.
            self.mpi.Abort(1)
            raise
