"""The tables over rank counts, and a model that carries their counts further."""

import json
import math
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from .cases import stage_table, ten_years
from .runs import MEAN_ONLY, TEN_YEARS, Runner, table

COUNTS = (1, 2, 4, 8, 16)
LATENCY, NETWORK = 2e-6, 10e9
"""Assumed: seconds a message, and bytes a second for each rank."""


def two_ranks(runner: Runner) -> str:
    one, two = (ten_years(runner, ranks)["seconds"] for ranks in (1, 2))
    rows = [
        [stage, f"{one[stage]:.1f}", f"{two[stage]:.1f}", f"{one[stage] / two[stage] / 2:.0%}"]
        for stage in one
    ]
    return table(["Stage", "1 rank, s", "2 ranks, s", "Efficiency"], rows)


def one_degree(runner: Runner) -> str:
    run = runner.run("one-degree", {"grid.nlon": 360, "grid.nlat": 180}, "one-degree")
    (runner.folder / "one-degree" / "flux.nc").unlink(missing_ok=True)  # It takes 5 GB.
    return stage_table({"reference on one degree, with sigmas, from nothing": run})


def dated_winds(source: Path, target: Path) -> None:
    """Write the climatology for each of 2000-2009, every month a few percent different."""
    months = np.datetime64("2000-01") + np.arange(120)
    strengths = np.random.default_rng(0).uniform(0.9, 1.0, (120, 1, 1, 1))
    with netCDF4.Dataset(source) as old, netCDF4.Dataset(target, "w") as new:
        eastward = next(item for name, item in old.variables.items() if name.lower() == "u")
        axes = ("time", *eastward.dimensions[1:])
        new.createDimension("time", 120)
        time = new.createVariable("time", "f8", ("time",))
        time.units, time[:] = "days since 1970-01-15", months.astype("datetime64[D]").astype(int)
        for name, item in old.variables.items():
            if name in axes[1:]:
                new.createDimension(name, len(item))
                new.createVariable(name, "f8", (name,))[:] = item[:]
        for name, item in old.variables.items():
            if name.lower() in "uv":
                new.createVariable(name, "f4", axes)[:] = strengths * np.tile(
                    item[:], (10, 1, 1, 1)
                )
            if name in new.variables and name != "time":
                new[name].units = item.units


def many_ranks(runner: Runner) -> str:
    winds, store = runner.folder / "dated-winds.nc", runner.folder / "jacobian-dated"
    if not winds.exists():
        runner.folder.mkdir(parents=True, exist_ok=True)
        dated_winds(runner.data / "met" / "ncep_clim_1958-1997_t10.nc", winds)
    keys = {**TEN_YEARS, "transport.winds": str(winds)}
    run = runner.run("dated", {**keys, **MEAN_ONLY}, "dated")
    found = {
        ranks: runner.script(f"counted-{ranks}", "counted", ranks, store, json.dumps(keys))
        for ranks in COUNTS
    }
    rows = [
        [
            ranks,
            *(f"{each[key] / 1e6:.0f}" for key in ("stored", "coarse", "peak")),
            *(f"1/{found[1][key] / each[key]:.1f}" for key in ("peak", "private")),
            f"{each['bytes'] / 1e3:.0f}",
            each["messages"],
            f"{each['checkpoint'] / 1e6:.2f}",
            f"{each['cost']:.4f}",
        ]
        for ranks, each in found.items()
    ]
    header = ["Ranks", "Jacobian, MB", "Coarse space, MB", "Peak, MB", "Of one rank's"]
    header += ["The same, without shared pages"]
    header += ["Sent an iteration, kB", "Messages", "A checkpoint written and read, MB"]
    counts = table([*header, "Final cost"], rows)
    return f"{counts}\n\nA model, not a measurement:\n\n{_projected(found, run)}"


def _projected(found: dict[int, dict[str, Any]], run: dict[str, Any]) -> str:
    """Fit each count as a part that ranks share and a part that they do not, and use the rates of
    the run on two ranks."""

    def fitted(*keys: str, shapes: Any = lambda ranks: (1 / ranks, 1)) -> Any:
        counts = [sum(found[ranks][key] for key in keys) for ranks in COUNTS[2:]]
        weights = np.linalg.lstsq([shapes(ranks) for ranks in COUNTS[2:]], counts, rcond=None)[0]
        return lambda ranks: float(np.dot(weights.clip(min=0), shapes(ranks)))

    held, peak = fitted("stored", "coarse"), fitted("peak")
    sent = fitted("bytes", shapes=lambda ranks: (1 / ranks, math.log2(ranks)))
    messages = fitted("messages", shapes=lambda ranks: (ranks - 1, math.log2(ranks)))
    seconds, months = run["seconds"], found[1]["months"]
    solving = seconds["solve"] / (found[2]["stored"] + found[2]["coarse"])
    rows = []
    for ranks in (2, 16, 64, 256, 1024):
        talking = run["iterations"] * (LATENCY * messages(ranks) + sent(ranks) / NETWORK)
        # The build's tasks are files: about one of rows, and one of the far field, for each month.
        building = seconds["jacobian"] * 2 / min(ranks, 2 * months)
        times = building, solving * held(ranks), talking
        rows.append([ranks, *(f"{time:.2f}" for time in times), f"{peak(ranks) / 1e6:.0f}"])
    return table(
        ["Ranks", "Build, s", "Solve: computing, s", "Solve: messages, s", "Peak a rank, MB"], rows
    )
