"""The meteorology stage: what it reads, what it keeps, and what the model makes of it."""

import json
import os
import shutil
from datetime import date

import cases
import netCDF4
import numpy as np
import pytest
from test_transport_model import advance
from weather_files import on_mesh, opened, records, storms

import parinv
from parinv import InputError, dot_test
from parinv.geometry.period import Period
from parinv.job.control import StopRequest
from parinv.parallel import Communicator
from parinv.transport.meteorology import netcdf
from parinv.transport.meteorology.archive import Archive
from parinv.transport.meteorology.catalogue import Catalogue
from parinv.transport.meteorology.reader import Reader
from parinv.transport.meteorology.store import StoredWeather, _digest
from parinv.transport.model import physics
from parinv.transport.model.atmosphere import LAYERS, SIGMA, earth
from parinv.transport.model.engine import TransportModel
from parinv.transport.model.mixing import SCHEMES
from parinv.transport.online.operator import OnlineTransport

ALL = ("ps", "t", "blh", "cp")
MONTHS = {"2011-01": 31, "2011-02": 28, "2011-03": 31, "2011-04": 30, "2011-05": 31}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    for month, days in MONTHS.items():
        storms(folder / f"{month}.nc", f"{month}-01", days, more=ALL)
    return folder


@pytest.fixture
def job(small_job, archive, tmp_path):
    """Three months, on a copy of the archive."""
    shutil.copytree(archive, tmp_path / "files")
    keys = {"transport.winds": str(tmp_path / "files/*.nc"), "transport.fields": "all"}
    keys |= {"transport.store": str(tmp_path / "store"), "transport.window_days": 10}
    return small_job(**keys, period__end="2011-04-01")


def counting_reads(monkeypatch):
    read, seen = Reader.read, []

    def counted(self, timeline, records, pressure=None):
        seen.extend((timeline.parts[0][1].name, str(time)) for time in timeline.middles[records])
        return read(self, timeline, records, pressure)

    monkeypatch.setattr(Reader, "read", counted)
    return seen


def model_of(archive, level=2, **keys):
    winds = opened(archive / "*2011-01.nc", fields=None)
    return TransportModel(earth(level), winds, Period(date(2011, 1, 2), date(2011, 1, 12)), **keys)


@pytest.mark.parametrize("limited", [False, True])
def test_with_changing_surface_pressure_mass_and_a_uniform_tracer_are_kept(archive, limited):
    model = model_of(archive)
    first, last = model.air_before(0).mass, model.air_before(10).mass
    assert np.abs(last / first - 1).max() > 0.02
    start, moles = np.zeros((162, 3, LAYERS)), np.zeros((162, 3))
    start[:, 0], start[:, 1] = 400, np.random.default_rng(0).uniform(size=first.shape) < 0.5
    moles[100, 2] = 1e15 / 12.011 / 10
    uniform, rough, emitted = advance(model, start, 10, moles, limited).transpose(1, 0, 2)
    np.testing.assert_allclose(uniform, 400, rtol=1e-12)
    assert np.sum(last * rough) == pytest.approx(np.sum(first * start[:, 1]), rel=1e-12)
    # A petagram of carbon is 1 / 2.124 ppm in the Global Carbon Budget.
    assert np.sum(last * emitted) / last.sum() == pytest.approx(1 / 2.124, rel=0.003)
    assert np.sum(last * emitted) == pytest.approx(1e21 / 12.011 * 28.9647e-3, rel=1e-9)


def test_with_changing_surface_pressure_the_adjoint_is_exact(archive):
    model = model_of(archive, 1)
    online = OnlineTransport.of(model, cases.samples(30, model.period), cases.GRID, Communicator())
    assert dot_test(online, vectors=4) < 1e-12


def test_the_boundary_layer_follows_the_day_of_the_files(archive):
    model = model_of(archive, 3)
    cell = np.argmax(model.atmosphere.mesh.centres[:, 0])  # on the equator, at Greenwich
    night, noon = (model.conditions(int(model.regimes[0, step])).exchange[cell] for step in (0, 4))
    assert noon[2, 1] > 10 * night[2, 1]


def test_clouds_of_a_given_profile_take_air_from_where_they_grow():
    air, flux = earth(1), np.zeros((42, LAYERS))
    flux[:, 3:8] = 0.01
    weather = physics.Weather(convective_flux=flux)
    dry = physics.Weather(convective_flux=0 * flux)
    given = air, 0, 0, np.zeros((42, 11)), SCHEMES["flat"]
    flows = physics.column_exchange(*given, weather) - physics.column_exchange(*given, dry)
    flows = flows[0] / air.mesh.areas[0]
    np.testing.assert_allclose(flows[7:9, 2:4], 0.0025)
    np.testing.assert_allclose(flows[4, 5], 0.01)
    np.testing.assert_allclose([flows.sum(axis=0), flows.sum(axis=1), flows[0]], 0, atol=1e-15)


@pytest.mark.parametrize("pressure", [0.12, 0.2, 0.3])
def test_the_tropopause_is_where_the_air_stops_cooling(pressure):
    temperature = 290 * np.maximum(SIGMA, pressure) ** 0.19
    found = physics.tropopause(np.zeros(1), physics.Weather(temperature=temperature[None]))
    assert found[0] == pytest.approx(pressure, abs=0.05)


@pytest.mark.slow
def test_a_run_reads_each_record_once_and_then_needs_no_file(job, tmp_path, monkeypatch):
    seen = counting_reads(monkeypatch)
    monkeypatch.setattr("parinv.transport.meteorology.store._TIMED_VALUES", 1)
    assert "meteorology" in parinv.check(job).stages
    direct = parinv.forward(job.changed({"transport.store": None}))
    seen.clear()
    first = parinv.run(job, tmp_path / "a")
    eastward = [time for name, time in seen if name == "u"]
    # Steps are centred at 03:00, so the first snapshot plays no part.
    assert len(set(eastward)) == 4 * 90 - 1 == first.summary["meteorology"][0]["records"]["wind"]
    assert len(eastward) == len(set(eastward)) + 2  # The first and the last are tried beforehand.
    assert (
        "with the files' surface pressure, temperature, boundary-layer height, convective p"
        in (first.summary["transport"])
    )
    assert first.summary["jacobian"]["trial_flux"]["rms_error_ppm"] < 0.1  # the stated tolerance
    assert (first.fit().prior - direct.modelled).std() < 0.05 * direct.modelled.std()

    shutil.rmtree(tmp_path / "files")
    assert "meteorology" not in parinv.check(job).stages
    np.testing.assert_array_equal(parinv.forward(job).modelled, direct.modelled)
    again = parinv.run(job, tmp_path / "b")
    assert again.summary["jacobian"]["reused"]
    np.testing.assert_array_equal(again.fit().posterior, first.fit().posterior)
    assert np.isfinite(parinv.budget(tmp_path / "a", periods=["month"]).posterior_sd).all()
    with pytest.raises(InputError, match=r"2011-04\.nc: it is gone.*Bring the file back"):
        parinv.check(job.changed({"period.end": "2011-05-01"}))


@pytest.mark.slow
def test_keys_follow_the_records_that_are_used(job, tmp_path, monkeypatch, caplog):
    files = tmp_path / "files"
    for path in files.glob("*2011-0[45].nc"):
        path.rename(tmp_path / path.name)
    first = parinv.run(job, tmp_path / "a").summary
    pieces = set((tmp_path / "store/pieces").iterdir())

    # Later files, one far outside the period, and a copy that has another date.
    for path in tmp_path.glob("*2011-0[45].nc"):
        path.rename(files / path.name)
    storms(files / "1999.nc", "1999-01-01", 2)
    os.utime(files / "2011-02.nc", (0, 0))
    second = parinv.run(job, tmp_path / "b").summary
    assert second["jacobian"]["reused"] and second["meteorology"] == first["meteorology"]

    seen = counting_reads(monkeypatch)
    longer = job.changed({"period.end": "2011-06-01"})
    with caplog.at_level("INFO", "parinv"):
        extended = parinv.run(longer, tmp_path / "c")
    assert min(time for _, time in seen) >= "2011-04"
    assert "that it has" in caplog.text
    monkeypatch.undo()
    fresh = parinv.run(longer.changed({"transport.store": None}), tmp_path / "d")
    np.testing.assert_array_equal(extended.fit().posterior, fresh.fit().posterior)
    names = {path.name for path in (tmp_path / "d/jacobian/pieces").iterdir()}
    assert len(names & {path.name for path in pieces}) >= len(pieces) - 1

    with netCDF4.Dataset(files / "2011-02.nc", "a") as dataset:
        dataset["v"][5] += 1
    assert not parinv.run(job, tmp_path / "e").summary["jacobian"]["reused"]
    with pytest.raises(InputError, match="not as it was for the run"):
        parinv.budget(tmp_path / "a", periods=["month"])


def test_a_month_is_renewed_with_the_pressure_of_the_month_before(tmp_path):
    """February's first winds lie on the pressure of 23 h, which is in January's file."""
    storms(tmp_path / "winds.nc", "2011-01-30", 5)
    storms(tmp_path / "a.nc", "2011-01-28T05", 4, more=["ps"])
    storms(tmp_path / "b.nc", "2011-02-01T05", 2, more=["ps"])
    paths = [tmp_path / name for name in ("winds.nc", "surface-a.nc", "surface-b.nc")]
    period, time = Period(date(2011, 1, 31), date(2011, 2, 2)), "2011-02-01T01"

    def first_winds():
        catalogue = Catalogue([path.name for path in paths], tmp_path, {}, tmp_path / "store")
        entries = catalogue.entries(Communicator())
        files = Archive.of(catalogue, entries, period, ["surface_pressure"])
        weather = StoredWeather(files, earth(1), np.array([time], "M8[s]"), tmp_path / "store")
        weather.fill(Communicator())
        return [on_mesh(each, *records(files, time), level=1) for each in (weather, files)]

    before, _ = first_winds()
    with netCDF4.Dataset(paths[1], "a") as dataset:
        dataset["ps"][-1] *= 0.9
    os.utime(paths[1], (0, 0))
    stored, read = first_winds()
    assert np.abs(read - before).max() > 0.1
    np.testing.assert_array_equal(stored, read)


def test_a_records_hash_ignores_its_last_bit_but_no_real_change():
    record = np.random.default_rng(0).normal(0, 10, (120, LAYERS, 2)).astype(np.float32)
    nudged, changed = record.copy(), record.copy()
    nudged[:3, 0] = np.nextafter(nudged[:3, 0], np.float32(np.inf))
    changed[5, 5, 0] += 0.01
    assert _digest(nudged) == _digest(record)
    assert len({_digest(each) for each in (record, changed, 2 * record)}) == 3


def test_a_twin_on_the_same_files_reads_them_once(job, tmp_path, monkeypatch):
    monkeypatch.setattr("parinv.transport.meteorology.store._TIMED_VALUES", 1)
    seen = counting_reads(monkeypatch)
    parinv.met(job.changed({"twin.transport.mixing.convection": 2}), tmp_path / "run")
    eastward = [time for name, time in seen if name == "u"]
    assert len(eastward) == len(set(eastward)) + 4  # Each transport tries two beforehand.


def test_a_launch_opens_no_file_that_it_knows(job, tmp_path, monkeypatch):
    folder = parinv.met(job, tmp_path / "run")
    assert len(list(folder.glob("wind-2011-0?-*.h5"))) == 3
    monkeypatch.setattr(netcdf, "scan", None)
    monkeypatch.setattr(netcdf, "open_source", None)
    parinv.check(job)


def test_a_late_record_that_is_missing_fails_the_check_unless_it_is_unused(job, tmp_path):
    with netCDF4.Dataset(tmp_path / "files/2011-03.nc", "a") as dataset:
        dataset["v"][100] = np.ma.masked
    with pytest.raises(InputError, match=r"2011-03\.nc: record 101 of 'v' is missing"):
        parinv.check(job)
    parinv.check(job.changed({"period.end": "2011-03-20"}))


def test_a_damaged_month_is_named(job, tmp_path):
    (path,) = parinv.met(job, tmp_path / "run").glob("wind-2011-02-*")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"wind-2011-02.*Delete this file"):
        parinv.forward(job)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fields": ["convective_flux"]}, "no file of transport.winds holds the convective mass"),
        ({"fields": ["convective_flux", "convective_rain"]}, "keep one"),
        ({"fields": ["humidity"]}, "transport.fields"),
        ({"winds": [], "fields": "all"}, "no dated winds to store"),
    ],
)
def test_mistakes_are_refused(job, tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        parinv.met(job.changed({f"transport.{key}": v for key, v in keys.items()}), tmp_path)


def test_it_is_a_slurm_job_of_its_own_until_it_is_done(job, tmp_path):
    job = job.changed({"slurm.launcher": "srun"})
    scripts = parinv.submit(job, tmp_path / "run", nodes=2, dry_run=True).scripts
    assert list(scripts) == ["meteorology", "run"] and "-m parinv met " in scripts["meteorology"]
    parinv.met(job, tmp_path / "run")
    assert list(parinv.submit(job, tmp_path / "run", nodes=2, dry_run=True).scripts) == ["run"]


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["meteorology", "check"])
def test_stopped_and_resumed_on_other_ranks_it_gives_the_same(job, tmp_path, monkeypatch, stage):
    whole = parinv.run(job.changed({"transport.store": None}), tmp_path / "whole")
    store, out = tmp_path / "store", tmp_path / "run"

    def reached(_):
        if stage == "meteorology":
            return len(list(store.glob("meteorology/*/*.h5"))) > 4
        return bool(list(out.glob("checkpoint/*/trial*")))

    with monkeypatch.context() as patch, pytest.raises(parinv.Interrupted):
        patch.setattr(StopRequest, "__call__", reached)
        patch.setattr("parinv.transport.online.operator._POINT_DAYS_A_TICK", 5000)
        parinv.run(job.changed({"run.checkpoint_seconds": 1e-9}), out)
    assert not list(store.glob("*/index.h5"))
    (tmp_path / "job.json").write_text(json.dumps(job.resolved()))
    done = cases.command("run", tmp_path / "job.json", "--out", out, ranks=3)
    assert done.returncode == 0, done.stderr
    resumed = parinv.open_run(out)
    assert resumed.summary["meteorology"][0]["digest"] == whole.summary["meteorology"][0]["digest"]
    for name in ("trial_flux", "posterior_flux"):
        assert resumed.summary["jacobian"][name] == pytest.approx(
            whole.summary["jacobian"][name], rel=1e-3
        )
    np.testing.assert_allclose(resumed.fit().posterior, whole.fit().posterior, atol=1e-4)
