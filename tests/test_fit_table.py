"""fit.nc beside fit.csv, for everything that reads either."""

import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray
from sounding_files import sounding_job, write_mixture

import parinv
from parinv.io import fit_table
from parinv.output.report import charts, page


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """One job's run with fit.csv, and with the fit.nc that it also gets for having many values."""
    folder = tmp_path_factory.mktemp("fit")
    parinv.init_demo(folder)
    keys = {"transport.online": True, "observations.outlier_sigma": 1.5, "solver.iterations": 3}
    job = sounding_job(folder, write_mixture(folder), keys | {"observations.validate": ["SPO"]})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit_table, "MOST_IN_CSV_ALONE", 100)
        patch.setattr(fit_table, "_ROWS_AT_ONCE", 64)
        text = parinv.run(job.changed({"output.fit": "csv"}), folder / "text")
        yield text, parinv.run(job, folder / "binary")


def test_both_files_hold_the_same_table(runs):
    text, binary = runs
    found = [sorted(path.name for path in run.folder.glob("fit.*")) for run in runs]
    assert found == [["fit.csv"], ["fit.csv", "fit.nc"]]
    assert (binary.folder / "fit.csv").read_bytes() == (text.folder / "fit.csv").read_bytes()
    assert fit_table.fit_path(binary.folder).name == "fit.nc"
    pd.testing.assert_frame_equal(binary.fit(), text.fit(), rtol=1e-8)
    expected = pd.read_csv(text.folder / "fit.csv")
    with xarray.open_dataset(binary.folder / "fit.nc") as file:
        assert file.site_code.values[file.site].tolist() == expected.site.tolist()
        roles = np.array(file.role.flag_meanings.split())
        assert roles[file.role].tolist() == expected.role.tolist()
        assert (file.time == expected.time.str[:-1].to_numpy("datetime64[s]")).all()


def test_the_sites_table_is_that_of_the_fit(runs):
    fit, sites = runs[0].fit(), pd.read_csv(runs[1].folder / "sites.csv", index_col="site")
    misfit = (fit.posterior - fit.observed)[fit.role != "rejected"].groupby(fit.site)
    assert sites.rejected.tolist() == (fit.role == "rejected").groupby(fit.site).sum().tolist()
    assert sites.role.tolist() == ["fit", "fit", "validate"] and sites.alt.tolist() == [
        3400,
        0,
        2815,
    ]
    np.testing.assert_allclose(sites.bias, misfit.mean(), atol=1e-6)
    np.testing.assert_allclose(sites.posterior_rms**2, misfit.agg(lambda x: (x**2).mean()), 1e-5)


def test_compare_takes_them_for_the_same_values(runs, caplog):
    table = parinv.compare(*(run.folder for run in runs))
    assert "differ" not in caplog.text and table.rmse[0] == pytest.approx(table.rmse[1], rel=1e-5)


def test_the_report_reads_only_the_rows_that_it_draws(runs, monkeypatch):
    monkeypatch.setattr(charts, "MOST_POINTS", 20)
    fit, folder = runs[1].fit(), runs[1].folder
    drawn = page._records(folder, pd.read_csv(folder / "sites.csv")[1:2])
    assert list(drawn) == ["OCO-2"]
    for role, rows in fit[fit.site == "OCO-2"].groupby("role"):
        thinned = drawn["OCO-2"].observed[drawn["OCO-2"].role == role]
        assert thinned.tolist() == rows.observed[:: len(rows) // 20 + 1].tolist()


def test_a_span_of_time_is_read_alone(runs):
    fit = runs[1].fit()
    span = fit.time.dt.tz_localize(None).to_numpy()[[70, 200]]
    expected = fit[fit.time.between(*fit.time[[70, 200]])].reset_index(drop=True)
    pd.testing.assert_frame_equal(fit_table.read_fit_table(runs[1].folder, between=span), expected)
    assert fit_table.read_fit_table(runs[1].folder, between=np.zeros(2, "M8[s]")).empty


def test_a_newer_or_damaged_file_is_named(runs, tmp_path):
    path = tmp_path / "fit.nc"
    shutil.copy(runs[1].folder / "fit.nc", path)
    with netCDF4.Dataset(path, "a") as file:
        file.format_version = 2
    with pytest.raises(parinv.InputError, match=r"fit\.nc: format version 2 is newer"):
        fit_table.read_fit_table(tmp_path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(parinv.InputError, match=r"fit\.nc: cannot be read"):
        fit_table.read_fit_table(tmp_path)
