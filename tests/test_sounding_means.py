"""Means of soundings, against sums over each bin's dense covariance."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from observation_files import load
from pydantic import ValidationError
from sounding_files import soundings, write_soundings

from parinv import InputError
from parinv.geometry.period import Period
from parinv.observations import ObservationSettings, load_observations
from parinv.transport.backends.samples import samples_of
from parinv.transport.model.atmosphere import SIGMA, SIGMA_EDGES

PERIOD = Period(date(2011, 1, 1), date(2011, 3, 1))
AIR = 395 + 20 * SIGMA**2


def loaded(folder, **keys):
    settings = ObservationSettings(files="*.nc", density_weighting=False, **keys)
    return load_observations(settings, PERIOD, folder, layers=SIGMA_EDGES).observations


def modelled(table):
    return table.prior_term + samples_of(table, PERIOD).layers @ AIR


@pytest.mark.parametrize("bins", ["ten-seconds", "cell-hour"])
def test_a_mean_has_its_bins_dense_variance_and_is_modelled_as_its_soundings(tmp_path, bins):
    variables = soundings(200)
    paths = [write_soundings(tmp_path / f"{n}.nc", variables, slice(n, None, 2)) for n in (0, 1)]
    single = load(*paths, period=PERIOD).observations  # With their own kernels, in float64.
    rows = pd.DataFrame({name: each for name, each in variables.items() if each.ndim == 1})
    rows = rows[rows.xco2_quality_flag == 0].set_index("xco2", drop=False).loc[single.value]
    rows = rows.assign(model=modelled(single), second=single.time.astype(np.int64))
    keys = [rows.second // 10]
    if bins == "cell-hour":
        keys = [rows.second // 3600, (rows.latitude + 90) // 2, (rows.longitude + 180) // 2]
    expected = []
    for (land, *_), own in rows.groupby(["land_fraction", "operation_mode", *keys]):
        sigma, shared = own.xco2_uncertainty.to_numpy(), 0.3 if land == 100 else 0.6
        weights = sigma**-2 / np.sum(sigma**-2)
        errors = np.outer(sigma, sigma) * (shared + (1 - shared) * np.eye(len(own)))
        north, east = np.radians([own.latitude, own.longitude])
        across = weights @ (np.cos(north) * np.exp(1j * east))
        centre = np.degrees([np.arctan2(weights @ np.sin(north), abs(across)), np.angle(across)])
        means = weights @ own[["xco2", "model", "second"]]
        expected.append([*means, *centre, np.sqrt(1 + weights @ errors @ weights)])
    value, model, second, lat, lon, sigma = np.array(sorted(expected)).T
    found = loaded(tmp_path, average={"bins": bins})
    found = found.subset(np.argsort(found.value))
    assert len(found) == len(expected) < len(single) / 3 and set(found.instrument) == {""}
    np.testing.assert_allclose([found.value, found.sigma], [value, sigma], rtol=1e-12)
    np.testing.assert_allclose(modelled(found), model, atol=5e-5, rtol=0)
    np.testing.assert_allclose(found.time.astype(np.int64), second, atol=0.501, rtol=0)
    np.testing.assert_allclose([found.lat, found.lon], [lat, lon], atol=1e-6)


@pytest.mark.parametrize(("stated", "sigma"), [(0.8, 0.8), (np.nan, 0.3)])
def test_equal_errors_give_the_closed_form(tmp_path, stated, sigma):
    same = {"xco2_uncertainty": stated, "land_fraction": 100.0, "xco2_quality_flag": np.int8(0)}
    changes = {name: np.full(8, value) for name, value in same.items()}
    write_soundings(tmp_path / "a.nc", soundings(8), **changes)
    keys = {"bins": "ten-seconds", "land_correlation": 0.25}
    (found,) = loaded(tmp_path, average=keys).sigma
    assert found**2 == pytest.approx(1 + sigma**2 * (0.25 + 0.75 / 8))


def test_the_models_layers_read_as_the_retrievals_slabs_do(tmp_path):
    path = write_soundings(tmp_path / "a.nc", soundings(60))
    lean, full = loaded(tmp_path), load(path, period=PERIOD).observations
    np.testing.assert_allclose(modelled(lean), modelled(full), atol=5e-5, rtol=0)
    held = sum(each.nbytes for each in lean.arrays.values() if each.strides[0])
    assert held == 104 * len(lean)


def test_mistakes_are_named(tmp_path):
    write_soundings(tmp_path / "a.nc", soundings(8), latitude=np.linspace(-40, 40, 8))
    with pytest.raises(InputError, match=r"OCO-2 has soundings around 2011.* too far apart"):
        loaded(tmp_path, average={"bins": "ten-seconds"})
    with pytest.raises(ValidationError, match="cell_degrees needs bins"):
        loaded(tmp_path, average={"cell_degrees": 1.0})
