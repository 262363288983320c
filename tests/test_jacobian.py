import shutil
from dataclasses import replace
from datetime import date
from unittest.mock import Mock

import cases
import h5py
import numpy as np
import pytest
from scipy import sparse

from parinv import InputError, dot_test
from parinv.geometry.period import Period
from parinv.parallel import Communicator
from parinv.priors.inputs.synthetic import synthetic_flux
from parinv.transport.jacobian import steady, trial
from parinv.transport.jacobian.plan import plan_rows
from parinv.transport.jacobian.rows import WindowedRows
from parinv.transport.model.atmosphere import earth
from parinv.transport.model.engine import TransportModel
from parinv.transport.model.idealised import IdealisedWinds
from parinv.transport.model.sampling import Samples
from parinv.transport.online.operator import OnlineTransport
from parinv.transport.settings import TransportSettings

pytestmark = pytest.mark.slow

SERIAL = Communicator()
SAMPLES = cases.samples(150)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    return folder, *cases.jacobian(folder, SERIAL, SAMPLES)


def values(transport, daily):
    return transport.apply((transport.time @ daily @ transport.space.T)[None])[0]


class Dated(IdealisedWinds):
    repeats, spacing_days = False, 5.0

    def records(self, times):
        return (times - np.datetime64("2003-01-01")) // np.timedelta64(5, "D")

    def read(self, record):
        return tuple(np.roll(wind, 7 * record, axis=2) for wind in super().read(record / 6))


@pytest.mark.parametrize("count", [1, 3, 20])
def test_row_kernels_match_the_dense_matrix(count):
    generator = np.random.default_rng(0)
    windows = [[0, 1, 2], [4], [2, 5], [3, 4, 5]]
    window = generator.choice([0, 2, 3, 3, 3], size=71)
    lines = generator.normal(size=(40, 19)).astype(np.float32)
    first = generator.integers(0, 37, size=71)
    starts = np.cumsum([0, *map(len, windows)])
    rows = WindowedRows(lines, first, window, starts, np.concatenate(windows))
    dense = np.zeros((71, 6, 19))
    for row, columns in enumerate(windows[number] for number in window):
        dense[row, columns] = lines[first[row] :][: len(columns)]
    block, start = generator.normal(size=(count, 6, 19)), generator.normal(size=(count, 71))
    weights, expected = generator.uniform(size=71), start + np.einsum("kcw,rcw->kr", block, dense)
    fused, apart = np.zeros((2, count, 6, 19))
    np.testing.assert_allclose(rows.apply(block, start), expected, atol=1e-12)
    np.testing.assert_allclose(rows.add_normal(block, start, weights, fused), expected, atol=1e-12)
    rows.add_adjoint(weights * expected, apart)
    for result in (fused, apart):
        np.testing.assert_allclose(result, np.tensordot(weights * expected, dense, 1), atol=1e-11)


def test_dot_test_and_fused_product(built):
    jacobian, prior = built[1], cases.prior(SERIAL)
    for operator in (jacobian, jacobian.on_basis(prior.basis)):
        assert dot_test(operator) < 1e-13
        block = np.random.default_rng(0).normal(size=(2, *operator.input_shape))
        weights = np.linspace(0, 2, len(SAMPLES))
        fused, apart = (
            operator.normal(block, weights)[0],
            operator.adjoint(weights * operator.apply(block)),
        )
        np.testing.assert_allclose(fused, apart, atol=1e-12 * np.abs(apart).max())


def test_rows_folded_onto_knots_give_the_same_values(built):
    jacobian, prior = built[1], cases.prior(SERIAL)
    folded, draw = jacobian.on_basis(prior.basis), prior.draw(0)[None]
    assert folded.near.line_count() < jacobian.near.line_count()
    expected = jacobian.apply(prior.view(jacobian.time, jacobian.space).apply(draw))
    found = folded.apply(prior.knot_view(folded.time, folded.space).apply(draw))
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("winds", [IdealisedWinds(), Dated()])
def test_it_matches_the_full_model(tmp_path, winds):
    jacobian, record, model = cases.jacobian(
        tmp_path, SERIAL, SAMPLES, winds=winds, share_rows=False
    )
    full = OnlineTransport.of(model, SAMPLES, cases.GRID, SERIAL)
    days = sparse.eye_array(cases.PERIOD.days)
    seasonal, fossil = (
        synthetic_flux(name, cases.GRID).on(cases.PERIOD).project(days)
        for name in ("land_seasonal", "fossil")
    )
    errors = [values(jacobian, flux) - values(full, flux) for flux in (seasonal, fossil)]
    assert values(full, seasonal).std() > 2
    assert np.sqrt(np.mean(np.square(errors))) < 0.02
    assert record["trial_flux"]["rms_error_ppm"] == pytest.approx(np.sqrt(np.mean(errors[0] ** 2)))


def test_old_flux_is_kept_whole_for_decades(tmp_path):
    period = Period(date(1990, 1, 1), date(2020, 1, 1))
    late = replace(SAMPLES.subset(slice(3)), start=np.full(3, 10950.0), end=np.full(3, 10950.0))
    jacobian, *_ = cases.jacobian(tmp_path, SERIAL, late, period)
    daily = np.zeros((period.days, cases.GRID.size))
    daily[40, 80] = 1e14 / 86400 / cases.GRID.areas[80]
    np.testing.assert_allclose(
        values(jacobian, daily), 1e14 * 1e6 * 28.9647e-3 / 5.1352e18, rtol=1e-6
    )


def test_windows_tile_the_past_without_gap_or_overlap():
    model = TransportModel(earth(1), IdealisedWinds(), cases.PERIOD)
    samples = cases.samples(800, seed=3)
    index = plan_rows(model, samples, TransportSettings(share_rows=False)).index
    for number, window in enumerate(index.observation_window):
        bins = index.bins[index.window_bins[slice(*index.window_starts[window : window + 2])]]
        opens = index.month_edges[index.observation_month[number]]
        assert bins[0, 0] == opens
        assert opens == 0 or 30 <= int(samples.start[number]) - opens <= 61
        assert np.array_equal(bins[1:, 0], bins[:-1, 1])
        assert bins[-1, 1] == np.ceil(samples.end[number])
        assert np.all(np.diff(bins[-2:]) == 1)


def test_years_share_rows_exactly_and_leap_days_do_not(tmp_path):
    period = Period(date(2002, 1, 1), date(2006, 1, 1))
    days = [f"{year}-{day}T12" for year in range(2002, 2006) for day in ("03-10", "08-10")]
    times = period.elapsed(np.array(days, dtype="datetime64[s]"))
    samples = Samples(*np.tile([[50.0], [10], [400], [90]], 8), times, times)
    shared, record, _ = cases.jacobian(tmp_path, SERIAL, samples, period)
    assert record["rows"] == 3
    basis = cases.prior(SERIAL, period, components={"initial": False}).basis
    assert len(np.unique(shared.on_basis(basis).near.first_line)) == 3
    daily = np.random.default_rng(0).normal(size=(period.days, cases.GRID.size)) * 1e-6
    for number in range(8):
        alone = cases.jacobian(tmp_path, SERIAL, samples.subset(np.array([number])), period)[0]
        assert values(alone, daily)[0] == pytest.approx(values(shared, daily)[number], abs=1e-4)


class Breathing(IdealisedWinds):
    """With a surface pressure for each month, so that air moves between columns as months turn."""

    @property
    def series(self):
        def on_mesh(air):
            return lambda month: air.surface_pressure * (1 + 0.02 * np.sin(air.lat / 20 + month))

        return {"wind": self, "surface_pressure": Mock(records=self.records, on_mesh=on_mesh)}


@pytest.mark.parametrize(("winds", "window"), [(IdealisedWinds(), 30), (Breathing(), 9)])
def test_rows_that_share_their_last_days_are_those_built_alone(
    tmp_path, monkeypatch, winds, window
):
    """Forty daily sites, of which some sample at midnight and some are means over days."""
    generator, period = np.random.default_rng(0), Period(date(2001, 1, 1), date(2001, 3, 12))
    places = generator.uniform([-80, -180, 0, 5], [80, 180, 3000, 50], (40, 4))
    hours, lengths = generator.choice([0, 1, 45, 63], 40) / 64, generator.choice([0, 0, 2.5], 40)
    end = (np.arange(3, period.days)[:, None] + hours).ravel()
    start = end - np.tile(lengths, period.days - 3)
    samples = Samples(*np.tile(places, (period.days - 3, 1)).T, start, end)
    days, adjoint = [], TransportModel.adjoint
    monkeypatch.setattr(TransportModel, "adjoint", lambda *all: days.append(1) or adjoint(*all))

    def built(name):
        days.clear()
        keys = {"share_rows": False, "window_days": window, "far_field": 24}
        return cases.jacobian(tmp_path / name, SERIAL, samples, period, winds, **keys)[0], len(days)

    shared, few = built("shared")
    monkeypatch.setattr(TransportModel, "steady_cuts", lambda self: np.arange(period.days + 1))
    monkeypatch.setattr(steady, "LANES", 10**6)  # No shared run is then worth its lanes.
    alone, many = built("alone")
    assert few < 0.75 * many
    for found, expected in ((shared.near, alone.near), (shared.far, alone.far)):
        np.testing.assert_allclose(found.lines, expected.lines, 0, 1e-6 * expected.lines.max())


def test_reuse_needs_the_same_inputs(built):
    folder = built[0]
    assert cases.jacobian(folder, SERIAL, SAMPLES)[1]["reused"]
    moved = replace(SAMPLES, alt=SAMPLES.alt + (np.arange(len(SAMPLES)) == 7) * 500)
    assert not cases.jacobian(folder, SERIAL, moved)[1]["reused"]
    assert not cases.jacobian(folder, SERIAL, SAMPLES, window_days=31)[1]["reused"]
    assert not cases.jacobian(folder, SERIAL, SAMPLES, winds=Dated())[1]["reused"]


def test_a_damaged_file_is_named_and_then_rebuilt_alone(tmp_path):
    first = cases.jacobian(tmp_path, SERIAL, SAMPLES)[0]
    damaged, other = sorted(tmp_path.glob("*/rows-*.h5"))[1:3]
    with h5py.File(damaged) as file:
        offset = file["near"].id.get_chunk_info(0).byte_offset
    with damaged.open("r+b") as stream:
        stream.seek(offset + 16)
        stream.write(b"\x01\x02\x03\x04")
    with pytest.raises(InputError, match=f"{damaged.name}.*Delete this file"):
        cases.jacobian(tmp_path, SERIAL, SAMPLES)
    damaged.unlink()
    written = other.stat().st_mtime_ns
    np.testing.assert_array_equal(
        cases.jacobian(tmp_path, SERIAL, SAMPLES)[0].near.lines, first.near.lines
    )
    assert other.stat().st_mtime_ns == written


def test_files_of_another_jacobian_or_a_later_version_are_refused(tmp_path):
    cases.jacobian(tmp_path / "a", SERIAL, SAMPLES.subset(slice(5)))
    cases.jacobian(tmp_path / "b", SERIAL, SAMPLES.subset(slice(6)))
    mine, other = (next(tmp_path.glob(f"{name}/*/rows-00000.h5")) for name in "ab")
    shutil.copy(other, mine)
    with pytest.raises(InputError, match="another Jacobian"):
        cases.jacobian(tmp_path / "a", SERIAL, SAMPLES.subset(slice(5)))
    with h5py.File(other.with_name("index.h5"), "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        cases.jacobian(tmp_path / "b", SERIAL, SAMPLES.subset(slice(6)))


def test_the_build_checks_every_stretch_of_a_long_period(tmp_path, monkeypatch):
    monkeypatch.setattr(trial, "_LONGEST_MONTHS", 6)
    jacobian, record, model = cases.jacobian(tmp_path, SERIAL, SAMPLES)
    assert 0 < record["trial_flux"]["rms_error_ppm"] < 0.1
    series = synthetic_flux("land_seasonal", cases.GRID).on(cases.PERIOD)
    jacobian.near.lines[jacobian.near.first_line[-1] :][:8] *= 2
    error = trial.trial_error(
        jacobian,
        model,
        SAMPLES,
        cases.GRID,
        lambda part: series.project(part.time, part.space)[None],
    )
    assert error["max_error_ppm"] > 2 * record["trial_flux"]["max_error_ppm"]
