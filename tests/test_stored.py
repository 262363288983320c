"""What format version 1 stored must keep opening.

stored-1.tar.xz holds two small synthetic jobs, their Jacobian, runs and fit, and an interrupted
run. Never make it again: a new version gets an archive of its own.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import parinv


@pytest.fixture
def stored(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("stored-1.tar.xz"), tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["standard", "fields"])
def test_a_run_gives_its_own_budgets_again(stored, name):
    expected = parinv.open_run(name).budgets().query("region == 'globe'")
    again = parinv.budget(name, overrides={"regions.all.box": [-90, 90, -180, 180]})
    for column in ("posterior", "posterior_sd"):
        assert again[column].tolist() == pytest.approx(expected[column].tolist(), rel=0.01)
    assert len(list(Path("store").iterdir())) == 1
    assert parinv.report(name).stat().st_size
    assert parinv.export(name, "carboscope", "exported.nc").stat().st_size


def test_probes_are_added_to(stored):
    record = parinv.maps("standard", overrides={"uncertainty.probes": 9}).summary["maps"]
    assert record["probes"] == 9


def test_an_interrupted_run_resumes(stored, caplog):
    caplog.set_level("INFO", "parinv")
    run = parinv.run(parinv.load_job("standard.toml"), "interrupted")
    assert "Resuming the solve" in caplog.text and run.summary["jacobian"]["reused"]
    expected = parinv.open_run("standard").budgets()
    assert (
        (run.budgets().posterior - expected.posterior).abs() <= 0.1 * expected.posterior_sd + 1e-6
    ).all()


def test_a_smoother_is_continued(stored, caplog):
    caplog.set_level("INFO", "parinv")
    run = parinv.run(
        parinv.load_job("fields.toml", overrides={"solver.continue_from": "fields"}), "more"
    )
    assert "Resuming the smoother" in caplog.text
    pd.testing.assert_frame_equal(run.budgets(), parinv.open_run("fields").budgets(), atol=1e-4)


def test_a_fit_is_compared_and_its_job_loads(stored):
    assert parinv.compare("tuned", "fields").parameters.tolist() == [1, 0]
    value = pd.read_csv("tuned/parameters.csv").value.item()
    assert parinv.load_job("tuned").resolved()["prior"]["components"]["land"][
        "scale"
    ] == pytest.approx(value)
