"""The table of observations, read by all ranks and split among them."""

import gc
import tracemalloc
from datetime import date

import numpy as np
import pandas as pd
import pytest
from sounding_files import sounding_job, soundings, write_mixture, write_soundings

import parinv
from parinv.geometry.period import Period
from parinv.io import fit_table
from parinv.job.setup import Setup
from parinv.observations import ObservationSettings, load_observations
from parinv.parallel import Communicator
from parinv.parallel.routing import median, sign_run

pytestmark = pytest.mark.mpi(min_size=2)

PERIOD, SERIAL = Period(date(2011, 1, 1), date(2011, 2, 15)), Communicator()


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"errors": "lasting", "networks": {"early": {"files": "oco-0.nc"}}},
        {"average": {"bins": "ten-seconds"}},
        {"average": {"bins": "cell-hour"}, "errors": "lasting"},
        {"sites": ["MLO"], "start": date(2011, 1, 27)},  # Some ranks have nothing.
    ],
    ids=str,
)
def test_ranks_read_what_one_would(ranks, shared_folder, keys):
    files = ranks.on_root(lambda: write_mixture(shared_folder, 600, 7))
    settings = ObservationSettings(files=files, **keys)
    alone = load_observations(settings, PERIOD, shared_folder)
    split = load_observations(settings, PERIOD, shared_folder, ranks=ranks)
    assert (split.files, split.notes) == (alone.files, alone.notes)
    assert list(split.dropped.items()) == list(alone.dropped.items())
    assert alone.dropped["outside period"] and ("sites" in keys or alone.dropped["duplicates"] > 30)
    assert len(split.observations) <= 1.2 * len(alone.observations) / ranks.size + 1
    for name, values in split.observations.whole().arrays.items():
        np.testing.assert_array_equal(values, getattr(alone.observations, name), name)


def test_all_ranks_raise_the_first_files_error(ranks, shared_folder):
    def write():
        variables = soundings(40)
        write_soundings(shared_folder / "a.nc", variables)
        write_soundings(shared_folder / "b.nc", variables, xco2=variables["xco2"] + 1)
        for name, count in (("c", 20), ("d", 900)):
            flat = np.ones((count, 20))
            write_soundings(shared_folder / f"{name}.nc", soundings(count), pressure_weight=flat)

    ranks.on_root(write)
    for files, cause in (("[ab].nc", r"a\.nc and .*b\.nc hold the same"), ("*.nc", r"c\.nc.* sum")):
        with pytest.raises(parinv.InputError, match=cause) as caught:
            load_observations(ObservationSettings(files=files), PERIOD, shared_folder, ranks=ranks)
        assert ranks.is_everywhere(caught.value)


@pytest.mark.parametrize("count", [1, 2, 51, 400])
def test_the_median_is_numpys(ranks, count):
    values = np.random.default_rng(count).normal(size=count).round(1)
    assert median(np.array_split(values, ranks.size)[ranks.rank], ranks) == np.median(values)


def test_each_rank_draws_its_own_run_of_numpys_signs(ranks):
    expected = 2 * np.random.default_rng([5, 12]).integers(0, 2, 1001, dtype=np.int8) - 1
    for start, stop in ((0, 0), (3, 3), (ranks.rank, 8), (8, 17), (301 + ranks.rank, 1001)):
        np.testing.assert_array_equal(sign_run([5, 12], range(start, stop)), expected[start:stop])


def test_each_rank_formats_its_own_rows_of_the_fit(ranks, shared_folder, monkeypatch):
    monkeypatch.setattr(fit_table, "MOST_IN_CSV_ALONE", 4)
    monkeypatch.setattr(fit_table, "_ROWS_AT_ONCE", 2)
    own = np.array_split(np.arange(5), ranks.size - 1)[ranks.rank - 1][: 5 * (ranks.rank > 0)]
    piece = {"site": own % 2, "time": own, "role": own % 3, "observed": own / 4, "lat": 1.0 * own}
    lines = [
        f"{('É', chr(39) + '=B')[row % 2]},1970-01-01T00:00:0{row}Z,{role},{row / 4:g}"
        for row, role in enumerate(["fit", "validate", "rejected", "fit", "validate"])
    ]
    for form, names in (("auto", "fit.csv fit.nc"), ("netcdf", "fit.nc"), ("csv", "fit.csv")):
        fit_table.write_fit_table(shared_folder, piece, ["É", "=B"], form, ranks)
        found = ranks.on_root(lambda: sorted(path.name for path in shared_folder.iterdir()))
        assert found == names.split()
    text = ranks.on_root(lambda: (shared_folder / "fit.csv").read_text(encoding="utf-8"))
    assert text.splitlines() == ["site,time,role,observed", *lines]
    with pytest.raises(parinv.ParinvError, match=r"fit\.csv: cannot be written"):
        fit_table.write_fit_table(shared_folder / "gone", piece, ["É", "=B"], "csv", ranks)


@pytest.mark.slow
@pytest.mark.parametrize("online", [False, True])
def test_ranks_without_values_take_part_in_a_run(ranks, shared_folder, online):
    def write():
        parinv.init_demo(shared_folder)
        places = ("MLO,19.5,-155.6,3400,388", "SPO,-90,0,2815,386")
        lines = [f"{place},2011-01-20T12:00:00Z" for place in places]
        (shared_folder / "a.csv").write_text("\n".join(["site,lat,lon,alt,value_ppm,time", *lines]))

    ranks.on_root(write)
    keys = {"transport.online": online, "transport.verify": True, "prior.initial_sigma_ppm": 3}
    keys |= {"observations.errors": "lasting", "solver.bound": 1e-5}
    job = sounding_job(shared_folder, "a.csv", keys, twin=online)
    split = parinv.run(job, shared_folder / "split", comm=ranks.mpi)
    if ranks.is_root:
        alone = parinv.run(job, shared_folder / "alone", comm=SERIAL)
        pd.testing.assert_frame_equal(split.fit(), alone.fit(), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "keys",
    [
        {"transport.online": True, "observations.errors": "lasting", "output.fit": "netcdf"},
        {"prior.initial_sigma_ppm": 3, "observations.validate": ["SPO"]},
    ],
    ids=["on line", "stored"],
)
@pytest.mark.slow
def test_a_split_run_gives_the_serial_files(ranks, shared_folder, keys):
    ranks.on_root(lambda: parinv.init_demo(shared_folder))
    files = ranks.on_root(lambda: write_mixture(shared_folder, 100))
    keys = keys | {"observations.outlier_sigma": 1.5, "solver.bound": 1e-5}
    job = sounding_job(shared_folder, files, keys, twin="transport.online" in keys)
    assert Setup(job, ranks, split=True).inputs.observations.is_split
    split = parinv.run(job, shared_folder / "split", comm=ranks.mpi)
    added = parinv.budget(split.folder, periods=["month"], sigmas=False, comm=ranks.mpi)
    later = job.changed({"solver.continue_from": str(split.folder)})
    again = parinv.run(later, shared_folder / "again", comm=ranks.mpi)
    if not ranks.is_root:
        return
    alone = parinv.run(job, shared_folder / "alone", comm=SERIAL)
    assert split.summary["observations"]["rejected"] > 0
    for key in ("observations", "rejected_by_site", "fitted_digest", "input_digests", "dropped"):
        assert split.summary[key] == alone.summary[key]
    for key in ("chi2", "rms_ppm", "effective_observations", "initial_ppm"):
        assert split.summary[key] == pytest.approx(alone.summary[key], rel=1e-5)
    assert split.summary["jacobian"].get("key") == alone.summary["jacobian"].get("key")
    close = {"atol": 1e-3, "rtol": 0}
    for run in (split, again):
        pd.testing.assert_frame_equal(run.fit(), alone.fit(), **close)
    for name in ("sites.csv", *["offsets.csv"] * ("observations.errors" in keys)):
        tables = (pd.read_csv(run.folder / name) for run in (split, alone))
        pd.testing.assert_frame_equal(*tables, **close)
    expected = parinv.budget(alone.folder, periods=["month"], sigmas=False, comm=SERIAL)
    pd.testing.assert_frame_equal(added, expected, **close)


@pytest.mark.slow
def test_each_ranks_memory_for_soundings_falls_with_the_ranks(ranks, shared_folder, monkeypatch):
    """A run's peak on few soundings is taken from its peak on many. Both are counted by NumPy."""
    many = 48_000
    for buffer in ("transport.online.readings._SAMPLES_AT_ONCE", "io.fit_table._ROWS_AT_ONCE"):
        monkeypatch.setattr(f"parinv.{buffer}", 2000)
    monkeypatch.setattr("parinv.parallel.windows.WINDOW_VALUES", 4096)

    def write():
        parinv.init_demo(shared_folder)
        variables = soundings(many, days=2)
        for number, rows in enumerate(np.array_split(np.arange(many), 12)):
            write_soundings(shared_folder / f"many-{number}.nc", variables, rows)
        write_soundings(shared_folder / "few.nc", variables, slice(None, None, 12))

    def peak(files, traced=True):
        keys = {"transport.online": True, "solver.iterations": 1, "output.fit": "netcdf"}
        job = sounding_job(shared_folder, files, keys | {"period.end": "2011-01-05"})
        gc.collect()
        if traced:
            tracemalloc.start()
        parinv.run(job, shared_folder / "run", force=True, comm=ranks.mpi)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    ranks.on_root(write)
    peak("few.nc", traced=False)  # Imports and compiled kernels are not counted.
    added = ranks.gather(peak("many-*.nc") - peak("few.nc"))
    # The table alone has 104 bytes a row, and a run holds about five times that.
    assert 104 * 0.8 * many / ranks.size < min(added) <= max(added) < 600 * many / ranks.size
