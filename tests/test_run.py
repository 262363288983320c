import json
from datetime import date

import netCDF4
import numpy as np
import pandas as pd
import pytest

import parinv


@pytest.fixture(scope="module")
def result(small_job, tmp_path_factory):
    job = small_job(observations__validate=["CGO"], uncertainty__budgets=True)
    return parinv.run(job, tmp_path_factory.mktemp("run"))


def test_the_files_have_the_contracted_columns(result):
    def header(name):
        return (result.folder / name).read_text().splitlines()[:2]

    columns, first = header("budgets.csv")
    assert columns == "region,component,start,end,prior,prior_sd,posterior,posterior_sd,truth"
    assert first.startswith("globe,land,2011-01-01,2012-01-01,")
    assert header("fit.csv")[0] == "site,time,role,observed,sigma,prior,posterior"
    assert dict(result.fit().groupby("site").role.first())["CGO"] == "validate"
    summary = json.loads((result.folder / "summary.json").read_text())
    assert summary == result.summary
    assert summary["format_version"] == 1
    assert summary["converged"] is True
    assert summary["products"] > summary["iterations"] > 10
    assert summary["job"]["period"]["end"] == "2013-01-01"
    assert {"ranks", "engine", "seconds", "input_hashes", "versions"} < set(summary)


def test_budgets_are_the_sums_of_the_flux_file(result):
    budgets = result.budgets().set_index(["region", "component", "start"]).sort_index()
    with netCDF4.Dataset(result.folder / "flux.nc") as file:
        sines = np.sin(np.radians(file["lat_bnds"][:]))
        north = np.diff(sines.clip(min=0.5)) / np.diff(sines)
        area = file["cell_area"][:]
        assert area.sum() == pytest.approx(5.1006e14, rel=1e-4)
        assert file["time_bnds"][[0, -1]].tolist() == [[0, 1], [730, 731]]
        for component in ("land", "ocean", "fossil", "initial", "total"):
            for kind in ("prior", "posterior", "truth"):
                flux = file[f"{component}_{kind}"][:].astype(float)
                for start, days in (("2011-01-01", slice(365)), ("2012-01-01", slice(365, None))):
                    petagrams = flux[days].sum(axis=0) * area * 86400 * 12.011e-15
                    for region, share in (("globe", 1), ("north", north)):
                        expected = budgets.loc[(region, component, start), kind]
                        assert (petagrams * share).sum() == pytest.approx(expected, abs=1e-5)


def test_bands_and_components_add_up(result):
    table = result.budgets().set_index(["region", "component", "start"]).posterior
    regions, components = table.unstack("region"), table.unstack("component")
    np.testing.assert_allclose(
        regions.north + regions.tropics + regions.south, regions.globe, atol=1e-5
    )
    np.testing.assert_allclose(
        components.drop(columns="total").sum(axis=1), components.total, atol=1e-5
    )


def test_the_twin_is_recovered_and_chi2_is_near_one(result):
    totals = result.budgets().query("region == 'globe' and component == 'total'")
    assert ((totals.posterior - totals.truth).abs() < 3 * totals.posterior_sd).all()
    assert (totals.posterior_sd < totals.prior_sd / 3).all()
    count = result.summary["observations"]["fit"]
    assert result.summary["chi2"] == pytest.approx(1, abs=4 * np.sqrt(2 / count))
    fit = result.fit().query("role == 'fit'")
    assert np.std(fit.observed - fit.posterior) < 0.5 * np.std(fit.observed - fit.prior)


def test_forward_runs_the_written_flux_back_to_the_fitted_values(result, small_job):
    written = {"file": str(result.folder / "flux.nc"), "variable": "total_posterior"}
    job = small_job(observations__validate=["CGO"], inputs__written=written)
    error = parinv.forward(job, ["written"]).modelled - result.fit().posterior
    recorded = result.summary["jacobian"]["posterior_flux"]["rms_error_ppm"]
    assert np.sqrt(np.mean(error**2)) == pytest.approx(recorded, abs=1e-4)
    assert recorded < 0.05 * result.fit().posterior.std()
    np.testing.assert_allclose(parinv.forward(job).modelled, result.fit().prior, atol=0.1)


def test_validation_values_do_not_move_the_flux(result, small_job, tmp_path):
    without = parinv.run(small_job(twin__noise=0, solver__bound=1e-4), tmp_path / "a")
    job = small_job(twin__noise=0, solver__bound=1e-4, observations__validate=["CGO"])
    pd.testing.assert_frame_equal(
        parinv.run(job, tmp_path / "b").budgets(), without.budgets(), atol=1e-3
    )


def test_a_finished_run_is_kept_unless_forced(small_job, tmp_path):
    first = parinv.run(small_job(solver__iterations=3), tmp_path)
    assert (first.summary["converged"], first.summary["iterations"]) == (False, 3)
    with pytest.raises(parinv.InputError, match="--force"):
        parinv.run(small_job(), tmp_path)
    with pytest.raises(parinv.InputError, match="no such file"):
        parinv.run(small_job(transport__winds="absent.nc"), tmp_path, force=True)
    assert json.loads((tmp_path / "summary.json").read_text()) == first.summary
    second = parinv.run(small_job(prior__mu=2, output__flux="month"), tmp_path, force=True)
    assert second.summary["jacobian"]["reused"]
    with netCDF4.Dataset(tmp_path / "flux.nc") as file:
        assert file["time_bnds"][:2].tolist() == [[0, 31], [31, 59]]


def test_a_missed_bound_is_an_error_and_can_be_run_over(small_job, tmp_path):
    with pytest.raises(parinv.ConvergenceError, match="max_iterations"):
        parinv.run(small_job(solver__max_iterations=4), tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["converged"] is False
    assert parinv.run(small_job(), tmp_path).summary["converged"]


@pytest.mark.parametrize(
    ("start", "end"), [("2012-02-29", "2013-05-17"), ("2011-06-20", "2011-06-29")]
)
def test_part_years_are_rates_over_their_days(small_job, tmp_path, start, end):
    budgets = parinv.run(small_job(period__start=start, period__end=end), tmp_path).budgets()
    fossil = budgets.query("region == 'globe' and component == 'fossil'")
    assert (fossil.start.min().date(), fossil.end.max().date()) == tuple(
        map(date.fromisoformat, (start, end))
    )
    np.testing.assert_allclose(fossil.posterior, 8.5, rtol=0.003)


def test_a_real_spike_is_rejected_and_reported(small_job, data, tmp_path):
    lines = (data / "noaa-flask/co2_spo_surface-flask_1_ccgg_event.txt").read_text().splitlines()
    stamp = next(
        line.split()[7] for line in lines if line.startswith("SPO 2012 6 ") and line.endswith("...")
    )
    for number, line in enumerate(lines):
        if stamp[:13] in line and line.startswith("SPO"):
            fields = line.split()
            lines[number] = " ".join([*fields[:10], "430.0", *fields[11:]])
    (tmp_path / "spo.txt").write_text("\n".join(lines) + "\n")
    observations = {"files": str(tmp_path / "spo.txt"), "outlier_sigma": 8}
    result = parinv.run(small_job(twin=None, observations=observations), tmp_path / "run")
    assert result.fit().query("role == 'rejected'").observed.tolist() == [430.0]
    assert result.summary["rejected_by_site"] == {"SPO": 1}
    assert result.summary["rms_ppm"]["fit"] < 0.5


def test_check_previews_the_run(result, small_job):
    preview = parinv.check(small_job(observations__validate=["CGO"]))
    assert (preview.observations, preview.parameters) == (
        len(result.fit()),
        result.summary["parameters"],
    )
    folder = small_job().path.parent / "store" / result.summary["jacobian"]["key"][:16]
    stored = sum(path.stat().st_size for path in folder.iterdir())
    assert preview.jacobian_bytes == pytest.approx(stored, rel=0.25)


def test_the_summary_has_the_worst_bound_of_solves_that_miss(small_job, tmp_path):
    job = small_job(solver__iterations=3, observations__outlier_sigma=1)
    summary = parinv.run(job, tmp_path).summary
    first, second = pd.read_csv(tmp_path / "convergence.csv").groupby("solve").bound.last()
    assert first > 1.1 * second > 1.1 * job.settings.solver.bound
    assert summary["bound"] == pytest.approx(first, rel=1e-4)
