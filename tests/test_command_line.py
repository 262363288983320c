import io
import json
import os

import netCDF4
import numpy as np
import pandas as pd
import pytest
from cases import SMALL_ARGUMENTS, command

import parinv

pytestmark = pytest.mark.slow


@pytest.fixture
def job(tmp_path):
    return parinv.init_demo(tmp_path / "a $b 'c'")


def with_prelude(code):
    return ("-c", f"{code}\nfrom parinv.cli import main\nmain()")


def errors(finished):
    return [line for line in finished.stderr.splitlines() if line.startswith("error")]


def test_help_init_and_check_start_no_mpi(tmp_path):
    spy = "import atexit, sys; atexit.register(lambda: print('mpi4py.MPI' in sys.modules))"
    for arguments, expected in (
        (["--help"], "forward"),
        (["init", "demo", tmp_path], "job.toml"),
        (["check", tmp_path / "job.toml", *SMALL_ARGUMENTS], "GB of memory"),
    ):
        finished = command(*arguments, program=with_prelude(spy))
        assert finished.returncode == 0, finished.stderr
        assert expected in finished.stdout
        assert finished.stdout.splitlines()[-1] == "False"


def test_one_two_and_three_ranks_give_the_same_budgets(job):
    tables = []
    for ranks in (1, 2, 3):
        out = job.parent / str(ranks)
        finished = command(
            "run", job, "--out", out, *SMALL_ARGUMENTS, "solver.bound=1e-4", ranks=ranks
        )
        assert finished.returncode == 0, finished.stderr
        assert finished.stdout.count("recovered") == 1
        assert "\r" not in finished.stderr
        assert json.loads((out / "summary.json").read_text())["ranks"] == ranks
        tables.append(pd.read_csv(out / "budgets.csv").posterior)
    assert np.ptp(tables, axis=0).max() < 0.001


def test_without_mpi_and_petsc_it_runs_on_one_rank_and_says_so(job):
    program = with_prelude("import sys; sys.modules['mpi4py'] = sys.modules['petsc4py'] = None")
    finished = command("run", job, *SMALL_ARGUMENTS, program=program)
    assert finished.returncode == 0, finished.stderr
    assert "No MPI library" in finished.stderr
    assert "built-in block CG" in finished.stderr
    assert json.loads((job.parent / "run/summary.json").read_text())["engine"] == "builtin"
    launched = command("run", job, program=program, env={**os.environ, "PMI_SIZE": "4"})
    assert launched.returncode == 1
    assert "4 tasks were launched" in launched.stderr


@pytest.mark.parametrize(
    ("units", "name", "words"),
    [
        ("mol m-2 s-1", "absent.nc", ["absent.nc", "no such file"]),
        ("furlongs", "flux.nc", ["flux.nc", "furlongs"]),
        ("mol m-2 s-1", "flux.nc", ["flux.nc", "2013-01-01"]),
    ],
)
def test_bad_input_is_one_error_before_any_work(job, units, name, words):
    with netCDF4.Dataset(job.parent / "flux.nc", "w") as file:
        for axis, values in (("year", [2010, 2011]), ("lat", [-45, 45]), ("lon", [90, 270])):
            file.createDimension(axis, 2)
            file.createVariable(axis, "i4", (axis,))[:] = values
        file["lat"].units, file["lon"].units = "degrees_north", "degrees_east"
        file.createVariable("flux", "f4", ("year", "lat", "lon"))[:] = 1e-8
        file["flux"].units = units
    finished = command("run", job, *SMALL_ARGUMENTS, f"inputs.fossil={{file='{name}'}}", ranks=2)
    assert finished.returncode != 0
    assert "Traceback" not in finished.stderr
    (message,) = errors(finished)
    assert all(word in message for word in words), message
    assert not (job.parent / "run").exists()


@pytest.mark.parametrize(
    "victim",
    [
        "parinv.transport.jacobian.store.Store.write_month",
        "parinv.solvers.problem.ForwardOperator.covariance",
        "parinv.output.chunks.ChunkPacker.packed",
    ],
)
def test_an_exception_on_one_rank_ends_all_ranks(job, victim):
    sabotage = (
        "from unittest import mock; from mpi4py import MPI\n"
        "if MPI.COMM_WORLD.rank == 1:\n"
        f"    mock.patch('{victim}', side_effect=KeyError('broken')).start()"
    )
    finished = command("run", job, *SMALL_ARGUMENTS, ranks=2, program=with_prelude(sabotage))
    assert finished.returncode != 0
    assert "error on rank 1" in finished.stderr
    assert "broken" in finished.stderr
    assert not (job.parent / "run/summary.json").exists()


def test_a_missed_bound_exits_non_zero_but_fixed_iterations_do_not(job):
    missed = command("run", job, *SMALL_ARGUMENTS, "solver.max_iterations=3", ranks=2)
    assert missed.returncode != 0
    assert len(errors(missed)) == 1
    fixed = command("run", job, *SMALL_ARGUMENTS, "solver.iterations=3")
    assert fixed.returncode == 0
    assert "NOT converged" in fixed.stdout


def test_forward_prints_concentrations(job):
    finished = command("forward", job, "--input", "fossil", *SMALL_ARGUMENTS, ranks=2)
    table = pd.read_csv(io.StringIO(finished.stdout)).groupby("site").modelled
    assert table.last()["HUN"] > table.last()["MLO"] > table.last()["SPO"]
    # Two years of 8.5 PgC are 8 ppm on the global mean, and the north leads by under a year.
    assert 388 + 12 > table.last()["MLO"] > 388 + 8 > table.last()["SPO"] > 388 + 4


def test_obs_prints_accepted_values(data):
    finished = command("obs", data / "noaa-flask/co2_mlo_surface-flask_1_ccgg_event.txt")
    assert finished.stdout.splitlines()[:2] == [
        "site,time,lat,lon,alt,value_ppm",
        "MLO,1969-08-20T17:55:00Z,19.53,-155.58,3399,323.17",
    ]
