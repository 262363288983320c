"""Batch scripts, run by bash with stand-ins for SLURM's commands."""

import json
import os
import subprocess
import sys

import pytest
from cases import SMALL

import parinv
from parinv.job.slurm.script import Batch
from parinv.job.slurm.script import script as batch_script
from parinv.job.slurm.settings import SlurmSettings, seconds_of

pytestmark = pytest.mark.slow

AWKWARD = "a b 'c' \"d\" $HOME `id` %j\n#SBATCH --evil"


@pytest.fixture(autouse=True)
def no_site_file(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    monkeypatch.delenv("PARINV_SITE", raising=False)


def directives(script):
    head = script.split("\n\n")[0].splitlines()[1:]
    return dict(line.removeprefix("#SBATCH --").partition("=")[::2] for line in head)


def run_script(script, folder, status=0, state="RUNNING None", instead=None, **environment):
    """Return the exit status, and what the launcher, `module` and scontrol were called with.

    `instead` gives a stand-in other Python code. It may use `calls`, the count of its own so far.
    """
    tools = folder / "bin"
    tools.mkdir(exist_ok=True)
    (tools / "calls").write_text("")
    for name, ending in {
        "launch": f"sys.exit({status})",
        "module": "",
        "scontrol": "",
        "sleep": "",
        "squeue": f"print({state!r})",
        **(instead or {}),
    }.items():
        (tools / name).write_text(
            f"#!{sys.executable} -S\nimport json, os, sys\n"
            f"log = open({str(tools / 'calls')!r}, 'a')\n"
            f"print(json.dumps([{name!r}, *sys.argv[1:]]), file=log, flush=True)\n"
            f"calls = open(log.name).read().count('[\"{name}\"')\n{ending}\n"
        )
        (tools / name).chmod(0o755)
    environment = {"PATH": f"{tools}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", **environment}
    done = subprocess.run(
        ["bash", "-c", script], env=environment, cwd=folder, capture_output=True, timeout=60
    )
    calls = [json.loads(line) for line in (tools / "calls").read_text().splitlines()]
    return done.returncode, {call[0]: call[1:] for call in calls}


def test_awkward_paths_and_names_stay_text(tmp_path):
    path = parinv.init_demo(tmp_path / AWKWARD)
    slurm = {"launcher": "launch", "modules": [AWKWARD], "options": ["--comment=it's $HOME"]}
    job = parinv.load_job(path, overrides={**SMALL, "title": AWKWARD, "slurm": slurm})
    (script,) = parinv.submit(job, nodes=2, dry_run=True).scripts.values()
    assert [path.name for path in path.parent.iterdir()] == ["job.toml"]
    assert directives(script)["job-name"] == "a-b-c-d-HOME-id-j-SBATCH-evil-run"
    assert "evil" not in directives(script)
    status, calls = run_script(script, tmp_path)
    assert (status, calls["module"]) == (0, ["load", AWKWARD])
    assert calls["launch"][-4:] == ["--data", str(path.parent), "--out", str(path.parent / "run")]


@pytest.mark.parametrize(
    ("status", "state", "restarts", "requeued"),
    [
        (75, "RUNNING None", "1", True),
        (75, "COMPLETING TimeLimit", "0", True),
        (75, "RUNNING None", "2", False),
        (75, "COMPLETING None", "0", False),
        (1, "RUNNING None", "0", False),
    ],
)
def test_only_an_interrupted_job_requeues_and_not_for_ever(
    small_job, tmp_path, status, state, restarts, requeued
):
    job = small_job(slurm={"launcher": "launch", "max_requeues": 2})
    script = parinv.submit(job, tmp_path / "out", nodes=1, dry_run=True).scripts["run"]
    ended, calls = run_script(script, tmp_path, status, state, SLURM_RESTART_COUNT=restarts)
    assert (ended, calls.get("scontrol")) == (status, ["requeue", "7"] if requeued else None)


def script_of(folder, launcher="launch", **keys):
    """A script that needs no job."""
    slurm = SlurmSettings(**keys)
    batch = Batch("run", 2, 4, None, "10", 8 * 2**30 / 1e9, [], memory_option=slurm.memory_option)
    return batch_script(batch, slurm, "", "python", launcher.split(), folder / "out")


FAILS = "sys.exit('Socket timed out on send/recv operation')"


@pytest.mark.parametrize(
    ("signals", "late", "requeued"),
    [
        ([], False, True),
        (["USR1"], False, True),
        (["TERM"], False, False),
        (["USR1", "TERM"], False, False),
        (["USR1", "TERM"], True, True),
    ],
)
def test_without_squeue_the_signals_decide_on_a_requeue(tmp_path, signals, late, requeued):
    sends = (
        f"import signal\nfor name in {signals}: os.kill(os.getppid(), signal.Signals['SIG' + name])"
    )
    instead = {"launch": f"{sends}\nsys.exit(75)", "squeue": FAILS}
    seconds = "590" if late else "0"  # bash counts on from it, and the limit is 600.
    status, calls = run_script(script_of(tmp_path), tmp_path, instead=instead, SECONDS=seconds)
    assert (status, "scontrol" in calls) == (75, requeued)


def test_calls_that_slurm_fails_are_made_again(tmp_path):
    instead = {"squeue": f"print('COMPLETING None') if calls > 1 else {FAILS}"}
    assert "scontrol" not in run_script(script_of(tmp_path), tmp_path, 75, instead=instead)[1]
    instead = {"scontrol": f"calls > 2 or {FAILS}"}
    run_script(script_of(tmp_path), tmp_path, 75, instead=instead)
    assert (tmp_path / "bin/calls").read_text().count("requeue") == 3


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, {"mem": "8192M"}),
        ({"memory_option": "mem-per-cpu", "threads": 2}, {"mem-per-cpu": "1024M"}),
        ({"memory_option": "none"}, {}),
        ({"options": ["--mem-per-cpu=2G"]}, {"mem-per-cpu": "2G"}),
        ({"options": ["--mem-bind=local"]}, {"mem": "8192M", "mem-bind": "local"}),
    ],
)
def test_memory_is_asked_for_as_the_site_wants(tmp_path, keys, expected):
    found = directives(script_of(tmp_path, **keys))
    assert {name: found[name] for name in found if name.startswith("mem")} == expected


@pytest.mark.parametrize(("launcher", "cpus"), [("launch srun", "3"), ("launch mpiexec", None)])
def test_ranks_get_the_environment_that_sbatch_dropped(tmp_path, monkeypatch, launcher, cpus):
    given = {"PYTHONPATH": f"/{AWKWARD}:/kept", "PETSC_OPTIONS": AWKWARD, "UCX_TLS": "login"}
    for name, value in {**given, "API_TOKEN": "hush"}.items():
        monkeypatch.setenv(name, value)
    text = script_of(tmp_path, launcher, threads=3)
    own = {"PYTHONPATH": "/kept", "UCX_TLS": "node", "SRUN_CPUS_PER_TASK": "1"}
    own |= {"SLURM_EXPORT_ENV": "NONE", "SRUN_EXPORT_ENV": "NONE"}
    run_script(
        text, tmp_path, instead={"launch": "json.dump({**os.environ}, open('seen', 'w'))"}, **own
    )
    seen = json.loads((tmp_path / "seen").read_text())
    assert seen.items() >= {**given, "UCX_TLS": "node", "SLURM_EXPORT_ENV": "ALL"}.items()
    assert (seen.get("SRUN_CPUS_PER_TASK"), seen.get("SRUN_EXPORT_ENV")) == (cpus, None)
    assert "hush" not in text


def test_the_job_overrides_the_site_file_and_stages_have_their_own_sizes(small_job, tmp_path):
    site = tmp_path / "parinv/site.toml"
    site.parent.mkdir()
    site.write_text(
        '[slurm]\npartition = "cpu"\naccount = "x1"\nranks_per_node = 8\nlauncher = "srun"\n'
    )
    stages = {
        "jacobian": {"nodes": 6, "time": "1-12"},
        "uncertainty": {"partition": "fat", "memory_gb": 100},
    }
    job = small_job(slurm={"account": "y2", "threads": 2, "stages": stages})
    scripts = parinv.submit(job, tmp_path / "out", nodes=3, dry_run=True).scripts
    found = {name: directives(script) for name, script in scripts.items()}
    assert [
        (name, keys["nodes"], keys["ntasks-per-node"], keys["partition"])
        for name, keys in found.items()
    ] == [
        ("jacobian", "6", "8", "cpu"),
        ("solve", "3", "8", "cpu"),
        ("uncertainty", "3", "8", "fat"),
        ("report", "1", "1", "cpu"),
    ]
    assert (found["solve"]["account"], found["jacobian"]["time"], found["uncertainty"]["mem"]) == (
        "y2",
        "1-12",
        "95368M",
    )
    estimate = parinv.check(job, ranks=24, nodes=3).stages["solve"][0] / 3 / 2**20
    assert int(found["solve"]["mem"][:-1]) == pytest.approx(1.4 * estimate, abs=1)
    assert "OMP_NUM_THREADS=2" in scripts["solve"]
    site.write_text('[slurm]\npartiton = "cpu"\n')
    with pytest.raises(parinv.InputError, match=r"site\.toml: unknown key 'slurm\.partiton'"):
        parinv.submit(job, nodes=1, dry_run=True)


def test_bad_sizes_and_names_are_refused(small_job):
    for slurm in (
        {"partition": "a b"},
        {"time": "soon"},
        {"options": ["--qos=a\nrm x"]},
        {"launcher": "'"},
    ):
        with pytest.raises(parinv.InputError, match=f"slurm.{next(iter(slurm))}"):
            small_job(slurm=slurm)
    with pytest.raises(parinv.InputError, match="GB on each node"):
        parinv.submit(small_job(slurm__memory_gb=0.1), nodes=1, dry_run=True)


@pytest.mark.parametrize(
    ("limit", "seconds"),
    [
        ("90", 5400),
        ("2:30", 150),
        ("1:02:03", 3723),
        ("2-3", 183600),
        ("1-0:30", 88200),
        ("1-1:1:1", 90061),
    ],
)
def test_time_limits_are_read_as_sbatch_reads_them(limit, seconds):
    assert seconds_of(limit) == seconds
