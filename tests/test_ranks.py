"""What must hold on many ranks, on shared cores, on fine grids and in long stages."""

import json
import logging
import threading
from datetime import date
from pathlib import Path
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest
from cases import command

from parinv.geometry.grid import Grid
from parinv.geometry.period import Period
from parinv.io import progress
from parinv.output import gridded
from parinv.parallel import Communicator, waiting

SAVE_AND_LOAD = """
import sys
from pathlib import Path
import numpy as np
from parinv.io import hdf5
from parinv.io.checkpoints import Checkpoints
from parinv.parallel import Partition, world

def moved():
    return np.array(Path("/proc/self/io").read_text().split()[1:4:2], float)

ranks = world()
split, checkpoints = Partition.even(40_000, ranks), Checkpoints(ranks, Path(sys.argv[1]))
values = np.ones((25, len(split.mine)))
for name in ("imports", "counted"):
    before = moved()
    checkpoints.note(name, {"a": hdf5.Shared(values, split.ranges())}.copy)
    checkpoints.flush()
    checkpoints.load(name, lambda file: hdf5.own_part(file["a"], split.ranges()))
total = ranks.sum(moved() - before)
ranks.on_root(lambda: print(total.tolist()))
"""


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="the system counts no bytes")
@pytest.mark.parametrize("ranks", [2, 16])
def test_a_checkpoint_is_written_once_and_read_once(tmp_path, ranks):
    done = command(tmp_path, ranks=ranks, program=("-c", SAVE_AND_LOAD))
    assert done.returncode == 0, done.stderr
    size = (tmp_path / "counted.h5").stat().st_size
    np.testing.assert_allclose(json.loads(done.stdout), [size, size], rtol=0.01)


@pytest.mark.parametrize(("yield_seconds", "sleeps"), [(1e-6, False), (3e-3, True)])
def test_a_waiting_rank_sleeps_only_if_its_core_is_shared(monkeypatch, yield_seconds, sleeps):
    spent = {"testing": 0.0, "yielding": 0.0, "sleeping": 0.0}

    def spend(name, seconds):
        spent[name] += seconds
        return sum(spent.values()) > 0.05

    clock = SimpleNamespace(
        perf_counter=lambda: sum(spent.values()), sleep=lambda seconds: spend("sleeping", seconds)
    )
    monkeypatch.setattr(waiting, "time", clock)
    monkeypatch.setattr(waiting, "_crowded_until", 0.0)
    monkeypatch.setattr(waiting.os, "sched_yield", lambda: spend("yielding", yield_seconds))
    waiting.wait([SimpleNamespace(Test=lambda: spend("testing", 1e-6))])
    assert spent["sleeping"] > 0.045 if sleeps else spent["sleeping"] == 0


def test_work_that_says_nothing_has_a_heartbeat(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0.001)
    caplog.set_level(logging.INFO, "parinv")
    before = threading.active_count()

    def hear(words):
        for _ in range(5000):
            if words in caplog.text:
                return
            threading.Event().wait(0.002)
        pytest.fail(f"no line says '{words}'")

    with progress.Heartbeat("verify", Communicator()):
        with progress.Progress("Full model", 8, Communicator()) as loop:
            loop.advance(2, "day 2")
            hear("Full model: 25%, day 2")
        caplog.clear()
        hear("verify: still working")
    assert threading.active_count() == before


def test_a_fine_daily_file_is_written_in_bands_and_rounds(tmp_path, monkeypatch):
    monkeypatch.setattr(gridded, "_VALUES_IN_ROUND", 1)
    grid, period = Grid.regular(130, 67), Period(date(2001, 1, 1), date(2001, 2, 20))
    frame = gridded.Frame(grid, period, period.steps("day"), {}, Communicator())
    noise = np.random.default_rng(0).normal(size=(period.days, grid.size))
    fields = {
        "noise": noise,
        "land": noise * (np.arange(grid.size) % 130 < 40),
        "steady": np.tile(noise[0], (period.days, 1)),
    }
    with gridded.gridded_file(tmp_path / "a.nc", frame, {name: {} for name in fields}) as write:
        write({name: each[part] for name, each in fields.items()} for part in frame.parts())
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert file["noise"].chunking() == [21, 23, 130]
        for name, each in fields.items():
            np.testing.assert_array_equal(file[name][:], each.astype("f4").reshape(-1, 67, 130))
    assert (tmp_path / "a.nc").stat().st_size < 1.5 * 4 * noise.size
