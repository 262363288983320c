"""Submitted fits, validations, budgets and maps. The jobs' commands are run in this process."""

import json
import os
from datetime import date
from pathlib import Path

import cases
import pandas as pd
import pytest
from test_submit import directives, no_site_file, run_script  # noqa: F401
from typer.testing import CliRunner

import parinv
from parinv.cli import app, cluster
from parinv.io.keys import override_text, parse_override
from parinv.job.batches import COMMANDS
from parinv.job.slurm import queue
from parinv.job.slurm.settings import seconds_of
from parinv.job.write import write_job

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def accepting_slurm(monkeypatch):
    numbers = iter(range(1, 99))
    monkeypatch.setattr("shutil.which", lambda name: name)
    monkeypatch.setattr(
        queue, "_call", lambda words, _: str(next(numbers)) if words[0] == "sbatch" else ""
    )
    monkeypatch.setattr("parinv.cli.commands.show_log", lambda: None)
    monkeypatch.setattr("parinv.cli.shared.show_log", lambda _: None)


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("observed")
    keys = {"period.end": "2011-07-01", "transport.verify": False, "slurm.launcher": "launch"}
    made = cases.observed_job(folder, **keys, **{"tune.parameters": ["all"]})
    write_job(made, folder / "observed.toml", "")
    return parinv.load_job(folder / "observed.toml")


@pytest.fixture(scope="module")
def run(job):
    return parinv.run(job).folder


def invoke(*words):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def carry_out(folder, name, task=0):
    """Do what a submitted script asks of its launcher, and return that."""
    script = (folder / f"slurm/{name}.sbatch").read_text()
    words = run_script(script, folder.parent, SLURM_ARRAY_TASK_ID=str(task))[1]["launch"][3:]
    invoke(*words)
    return words


def test_models_are_jobs_of_their_own_and_finished_ones_are_left_out(job, tmp_path):
    out, models = tmp_path / "fits", "tune.models={a={}, b={prior={mu=2}}, c={prior={mu=3}}}"
    submit = ["submit", "tune", job.path, "--nodes", 1, "--out", out, "--set", models]
    assert invoke(*submit).split()[4::5] == ["(tune)", "(models)"]
    assert carry_out(out, "tune")[-2:] == ["--model", "a"]
    assert carry_out(out, "models", 1)[-2:] == ["--model", "c"]
    status = parinv.status(out)
    assert status["state"] == "died"
    assert ["unfinished" in each["state"] for each in status["slurm"].values()] == [False, True]
    assert invoke(*submit, "slurm.memory_gb=5").split()[4::5] == ["(tune)"]
    assert carry_out(out, "tune")[-2:] == ["--model", "b"]
    assert parinv.status(out)["state"] == "finished"
    with pytest.raises(parinv.InputError, match="holds this fit, finished"):
        invoke(*submit)
    invoke(*submit, "--force", "--model", "c")
    os.utime(out / "c/tune.json", (0, 0))
    assert parinv.status(out)["state"] == "died"


def test_a_validation_is_that_of_the_command(job, tmp_path):
    out = tmp_path / "validation"
    invoke("submit", "validate", job.path, "--folds", 2, "--nodes", 1, "--out", out)
    carry_out(out, "validate")
    assert set(pd.read_csv(out / "validation.csv").fold) == {1, 2}
    assert parinv.status(out)["state"] == "finished"
    with pytest.raises(parinv.InputError, match="holds a validation"):
        parinv.submit(job, out, nodes=1, command="validate")


def test_budgets_and_maps_are_added_to_a_finished_run(run):
    region = ["--set", "regions.sahel.box=[10,20,-17,40]", "slurm.partition=short"]
    invoke("submit", "budget", run, "--period", "month", "--nodes", 2, *region)
    found = directives((run / "slurm/budget.sbatch").read_text())
    assert (found["nodes"], found["partition"]) == ("2", "short")
    assert "unfinished" in parinv.status(run)["slurm"]["budget"]["state"]
    carry_out(run, "budget")
    assert parinv.status(run)["slurm"]["budget"]["state"] == "not in the queue"
    added = pd.read_csv(run / "budgets-month.csv")
    assert set(added.region) == {"sahel"} and added.posterior_sd.notna().all()
    invoke(
        "submit", "maps", run, "--probes", 8, "--nodes", 1, "--set", "uncertainty.eigenvectors=2"
    )
    carry_out(run, "maps")
    assert json.loads((run / "summary.json").read_text())["maps"]["probes"] == 8


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("budget RUN --region sahell", "sahell"),
        ("budget RUN --component moon", "moon"),
        ("budget RUN --set prior.mu=2", "can change only"),
        ("budget RUN --out elsewhere", "no --out"),
        ("maps RUN --force", "does not take --force"),
        ("tune JOB --stages", "does not take --stages"),
        ("tune JOB --sensitivity", "Omit one"),
        ("tune JOB --model x", "tune.models has no 'x'"),
        ("tune JOB --out RUN", "holds this job, or a run"),
        ("validate JOB --folds 1", "Give 2 or more"),
        ("JOB --until solve", "does not take --until"),
        ("JOB", "holds a finished run"),
    ],
)
def test_mistakes_are_refused_before_the_queue(job, run, words, message):
    paths = {"RUN": run, "JOB": job.path}
    with pytest.raises(parinv.InputError, match=message):
        invoke("submit", *(paths.get(word, word) for word in words.split()), "--nodes", 1)


def test_a_job_s_folder_may_have_a_command_s_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parinv.init_demo("tune")
    pairs = [*cases.SMALL_ARGUMENTS, "slurm.launcher=srun"]
    assert "-m parinv run " in invoke("submit", "tune", "--nodes", 1, "--dry-run", *pairs)
    assert {*cluster._TAKE_A_JOB, *cluster._TAKE_A_RUN} == set(COMMANDS)


def test_more_work_asks_for_more_time(job, tmp_path, monkeypatch):
    monkeypatch.setattr("parinv.job.sizing._TIME_MARGIN", 1e4)

    def seconds(command, keys=(), **options):
        done = parinv.submit(
            job.changed(dict(keys)), tmp_path, nodes=1, command=command, dry_run=True, **options
        )
        return seconds_of(directives(done.scripts[command])["time"])

    few, many = ({"tune.method": "stochastic", "tune.probes": count} for count in (8, 800))
    assert seconds("tune", few) < seconds("tune", many)
    assert seconds("validate", folds=2) < seconds("validate", folds=4)


@pytest.mark.parametrize(
    "value", ["1", "a 'b' \"c\"\n\\", 1e-30, True, date(2001, 2, 3), {"a.b é": [{"c": [1, "x"]}]}]
)
def test_an_override_is_read_back(value):
    assert parse_override(override_text("a.b", value)) == ("a.b", value)
    assert parse_override(override_text("a", Path("x/y"))) == ("a", "x/y")
