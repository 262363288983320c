"""Arrays that go to a file and back through rank 0."""

import h5py
import numpy as np
import pytest

from parinv.io import hdf5
from parinv.io.checkpoints import Checkpoints
from parinv.parallel import IndexRanges, Partition, windows

pytestmark = pytest.mark.mpi


def places(ranges):
    return [index for place in ranges.places for index in place]


@pytest.mark.parametrize("window", [8, 128])
@pytest.mark.parametrize("count", [0, 5])
def test_any_split_is_saved_whole_and_read_by_another(
    ranks, shared_folder, monkeypatch, window, count
):
    monkeypatch.setattr(windows, "WINDOW_VALUES", window)
    whole = np.arange(count * 38.0).reshape(count, 38)
    # Rank 0 has nothing of the first, and the second is in no order.
    first = Partition(np.r_[0, np.linspace(0, 19, ranks.size).astype(int)], ranks.rank)
    written = first.ranges().twice()
    wanted = IndexRanges(Partition.even(19, ranks).ranges().twice().places[::-1], 38)
    checkpoints = Checkpoints(ranks, shared_folder)
    state = {"a": hdf5.Shared(list(whole[:, places(written)]), written), "b": np.ones(2)}
    checkpoints.note("state", state.copy)
    checkpoints.flush()
    with h5py.File(shared_folder / "state.h5", locking=False) as file:
        np.testing.assert_array_equal(file["a"], whole)
    found = checkpoints.load("state", lambda f: (hdf5.own_part(f["a"], wanted), f["b"][()]))
    np.testing.assert_equal(found, (whole[:, places(wanted)], np.ones(2)))


def test_all_ranks_go_back_from_a_damaged_chunk(ranks, shared_folder):
    checkpoints, split = Checkpoints(ranks, shared_folder), Partition.even(9, ranks)
    for value in (1.0, 2.0):
        shared = hdf5.Shared(np.full((2, 9), value)[:, split.slice], split.ranges())
        checkpoints.note("state", {"a": shared}.copy)
        checkpoints.flush()

    def damage():
        with h5py.File(shared_folder / "state.h5") as file:
            offset = file["a"].id.get_chunk_info(1).byte_offset
        with (shared_folder / "state.h5").open("r+b") as stream:
            stream.seek(offset)
            stream.write(b"broken")

    ranks.on_root(damage)
    found = checkpoints.load("state", lambda file: hdf5.own_part(file["a"], split.ranges()))
    np.testing.assert_array_equal(found, np.ones((2, len(split.mine))))
