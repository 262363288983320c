"""The tables of the smoother and of fitting priors."""

import pandas as pd

from .cases import stage_table
from .runs import REFERENCE, ROOT, Runner, table

MICHALAK, DAHLEN = (ROOT / "jobs" / f"{name}.toml" for name in ("michalak-2008", "dahlen-2019"))


def smoother(runner: Runner) -> str:
    whole = runner.run("michalak", {}, "michalak", job=MICHALAK)
    steady = {f"observations.{key}": [] for key in ("files", "sites")}
    steady |= {"observations.network": "roedenbeck-2005", "period.start": 1990}
    runs = {
        years: runner.run(
            f"smoother-{years}",
            {**steady, "period.end": 1990 + years},
            f"steady-{years}",
            job=MICHALAK,
        )
        for years in (5, 10, 20)
    }
    rows = [
        [
            years,
            f"{run['observations']['fit']:,}",
            f"{run['wall']:.0f}",
            f"{run['seconds']['solve']:.0f}",
            f"{run['seconds']['solve'] / (12 * years):.2f}",
            f"{run['peak'] / 1e9:.1f}",
        ]
        for years, run in runs.items()
    ]
    header = ["Years", "Monthly means", "Seconds", "The smoother's", "For each month", "Peak GB"]
    return f"{stage_table({'the job of Michalak, from nothing': whole})}\n\n{table(header, rows)}"


def tune(runner: Runner) -> str:
    scales = ["--set", "tune.parameters=[land,ocean,observations.sigma_scale]"]
    fits = {
        "B12 of Dahlén et al., 9 parameters": ("dahlen", DAHLEN, ["--model", "B12"], "B12"),
        "the reference case's land, ocean and error scales": ("scales", REFERENCE, scales, ""),
    }
    rows = []
    for label, (name, job, more, model) in fits.items():
        folder = runner.folder / name
        arguments = ["tune", job, "--data", runner.data, "--out", folder, *more]
        found = runner.timed(name, ["-m", "parinv", *arguments], 2)
        methods = pd.read_csv(folder / model / "iterations.csv").method.value_counts()
        rows.append(
            [
                label,
                f"{len(pd.read_csv(folder / model / 'fit.csv')):,}",
                ", ".join(f"{count} {method}" for method, count in methods.items()),
                f"{found['wall']:.0f}",
                f"{found['peak'] / 1e9:.1f}",
            ]
        )
    return table(["Fit", "Values", "Iterations", "Seconds", "Peak GB"], rows)
