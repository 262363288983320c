"""The twin of millions of soundings, and what the preconditioners save on smaller cases."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np

import parinv

from .runs import Runner, table
from .tracks import write_tracks

SOUNDINGS, DAYS, START = 5_000_000, 730, date(2010, 1, 1)

_JOB = """format_version = 1
title = "Twin of a satellite's soundings"
period = {{ start = {start}, end = {end}, spin_up_years = 0, spin_down_years = 0 }}
twin = {{ seed = 1 }}
prior = {{ preset = "standard", initial_ppm = 388.0 }}
transport = {{ level = 3, online = true, mixing = {{ scheme = "sloping" }} }}
uncertainty = {{ budgets = false }}
output = {{ flux = "month", fit = "netcdf" }}

[observations]
files = ["tracks/*.nc4"]
density_weighting = false

[inputs]
fossil = {{ synthetic = "fossil" }}
npp = {{ synthetic = "npp" }}
land_seasonal = {{ synthetic = "land_seasonal" }}
ocean = {{ synthetic = "ocean" }}
"""


def write_job(folder: Path, soundings: int, days: int) -> Path:
    """Write the files and the job of a twin that fits every sounding by itself."""
    if not (path := folder / "job.toml").exists():
        write_tracks(folder / "tracks", START, days, soundings)
        path.write_text(_JOB.format(start=START, end=START + timedelta(days)), encoding="utf-8")
    return path


def satellite(runner: Runner, soundings: int = SOUNDINGS, days: int = DAYS) -> str:
    job, out = (
        write_job(runner.folder / "satellite-job", soundings, days),
        runner.folder / "satellite",
    )
    found = runner.timed("satellite", ["-m", "parinv", "run", job, "--out", out], 2)
    result = parinv.open_run(out)
    summary, budgets = result.summary, result.budgets().query("component in ('land', 'ocean')")
    prior, posterior = (
        np.sqrt(np.mean((budgets[name] - budgets["truth"]) ** 2)) for name in ("prior", "posterior")
    )
    stages = {name: seconds for name, seconds in summary["seconds"].items() if seconds >= 0.5}
    columns = {
        "Soundings": f"{sum(summary['observations'].values()):,}",
        "Seconds": f"{found['wall']:.0f}",
        "Peak GB": f"{found['peak'] / 1e9:.1f}",
        "Iterations": summary["iterations"],
        "Model runs": 2 * summary["products"],
        "Bound": f"{summary['bound']:.3f}",
        "Error of the bands' annual budgets, PgC/yr RMS": f"{posterior:.3f}",
        "The prior's": f"{prior:.2f}",
        **{name: f"{seconds:.0f}" for name, seconds in stages.items()},
    }
    return table(columns, [columns.values()])


def preconditioner(runner: Runner, days: int = 181) -> str:
    """`days` is the period of the soundings. The flasks have four times as long."""
    job = write_job(runner.folder / "soundings-job", 300 * days, days)
    flasks = parinv.init_demo(runner.folder / "flasks-job")
    rows = [
        [
            name,
            f"{found['values']:,}",
            *(found[kind]["iterations"] for kind in ("plain", "preconditioned")),
            *(f"{found[kind]['runs']:.0f}" for kind in ("plain", "preconditioned")),
            f"{found['preconditioned']['set_up']:.0f}",
            f"{found['plain']['runs'] / found['preconditioned']['runs']:.1f}",
            *(f"{found[kind]['seconds']:.1f}" for kind in ("plain", "preconditioned")),
        ]
        for name, found in runner.script(
            "preconditioner", "saved_runs", 2, job, flasks, days
        ).items()
    ]
    header = ["Case", "Values", "Iterations, plain", "preconditioned", "Runs, plain"]
    header += ["preconditioned", "of which set-up", "Ratio", "Seconds, plain", "preconditioned"]
    return table(header, rows)
