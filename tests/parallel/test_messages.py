"""Every operation with messages of many pieces, on a library that refuses a larger one."""

import numpy as np
import pytest

import parinv
from parinv.parallel import Communicator, communicator

pytestmark = pytest.mark.mpi
PIECE = 256


class Narrow:
    """Stands for MPI's counts of 32 bits. It has none of the calls that block."""

    def __init__(self, mpi):
        self._mpi, self.Get_rank, self.Get_size = mpi, mpi.Get_rank, mpi.Get_size

    def __getattr__(self, name):
        assert name.startswith("I"), f"{name} would spin"

        def call(*arguments):
            for each in arguments:
                buffer = each[0] if isinstance(each, list) else each
                assert getattr(buffer, "nbytes", 0) <= PIECE, f"{name} overflows"
            return getattr(self._mpi, name)(*arguments)

        return call


@pytest.fixture
def narrow(ranks, monkeypatch):
    monkeypatch.setattr(communicator, "PIECE_BYTES", PIECE)
    return Communicator(Narrow(ranks.mpi))


def own(rank, length=None):
    """Rank 1's is empty."""
    return 1000.0 * rank + np.arange((rank != 1) * (100 + rank) if length is None else length)


def test_sums_go_in_pieces(narrow):
    expected = sum(own(rank, 105) for rank in range(narrow.size)).reshape(15, 7)
    values = own(narrow.rank, 105).reshape(15, 7)
    np.testing.assert_array_equal(narrow.sum(values), expected)
    assert narrow.sum(np.zeros((0, 3))).shape == (0, 3)
    total = narrow.sum_on_root(values.T)
    np.testing.assert_equal(total, expected.T if narrow.is_root else None)


def test_objects_go_in_pieces(narrow):
    every, rank = [own(rank) for rank in range(narrow.size)], narrow.rank
    np.testing.assert_equal(narrow.broadcast(every[rank], narrow.size - 1), every[-1])
    np.testing.assert_equal(narrow.gather(every[rank]), every)
    assert narrow.gather(rank) == list(range(narrow.size))
    np.testing.assert_equal(list(narrow.to_root(every[rank])), every * narrow.is_root)
    arrived = narrow.deal([(rank, each) for each in every])
    np.testing.assert_equal(arrived, [(source, every[rank]) for source in range(narrow.size)])
    seen = []
    narrow.relay(own(0), lambda state: seen.append(state) or state + 1)
    np.testing.assert_equal(seen, [own(0) + rank])


def test_arrays_go_in_pieces(narrow):
    rank, ranks = narrow.rank, range(narrow.size)
    counts = np.array([[len(own(source)) * (target + 1) for target in ranks] for source in ranks])
    outgoing = np.concatenate([own(rank, count) for count in counts[rank]])
    expected = np.concatenate([own(source, counts[source, rank]) for source in ranks])
    np.testing.assert_array_equal(narrow.swap(outgoing, counts[rank], counts[:, rank]), expected)
    np.testing.assert_array_equal(narrow.shift(own(rank, 99), 1), own(rank - 1, 99) * (rank > 0))
    widths = np.array([len(own(each)) for each in ranks])
    blocks = dict(narrow.ring(own(rank)[None], widths))
    np.testing.assert_equal(blocks, {each: own(each)[None] for each in ranks})


def test_dealt_tasks_are_done_once_and_the_first_failure_is_raised(narrow):
    done = []
    squares = narrow.each_once([lambda n=n: done.append(n) or n * n for n in range(5)])
    assert squares == [0, 1, 4, 9, 16]
    assert narrow.sum(len(done)) == 5

    def fail(name):
        raise parinv.InputError(name)

    with pytest.raises(parinv.InputError, match="second"):
        narrow.each_once([int, lambda: fail("second"), lambda: fail("third"), lambda: fail("last")])
