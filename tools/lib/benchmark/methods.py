"""The tables of the smoother and of fitting priors."""

from .cases import stage_table
from .runs import ROOT, Runner, table

MICHALAK = ROOT / "jobs" / "michalak-2008.toml"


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
