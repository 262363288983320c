"""The reference case beside the last release, which is taken from git. The two take turns."""

import subprocess
import sys
from dataclasses import replace
from statistics import median
from typing import Any

import parinv

from .runs import MEAN_ONLY, ROOT, Runner, table

RELEASE = "e0cbe3e"
_WARM_UP = "from parinv.transport.warm_up import compile_kernels; compile_kernels()"


def released(runner: Runner) -> Runner:
    """Return a runner of the release's code, whose kernels are compiled."""
    code = runner.folder / RELEASE / "code"
    if not code.exists():
        code.mkdir(parents=True)
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "parinv"])
        subprocess.run(["tar", "-x"], input=archive, cwd=code, check=True)
        for arguments in (["-c", _WARM_UP], ["-m", "compileall", "-q", "parinv"]):
            subprocess.run([sys.executable, *arguments], cwd=code, check=True)
    return replace(runner, folder=code.parent, code=code)


def release(runner: Runner) -> str:
    both = released(runner), runner

    def turns(keys: dict[str, Any], *names: str) -> list[tuple[dict[str, Any], ...]]:
        runs = [[each.run(name, keys, "reference") for each in both] for name in names]
        return list(zip(*runs, strict=True))

    def row(name: str, runs: list[tuple[dict[str, Any], ...]], stage: str = "") -> list[str]:
        then, now = (
            median(run["seconds"][stage] if stage else run["wall"] for run in own) for own in runs
        )
        peaks = (f"{max(run['peak'] for run in own) / 1e9:.2f}" for own in runs)
        return [name, f"{then:.1f}", f"{now:.1f}", f"{then / now:.2f}", *peaks]

    rows = [
        row("the mean, from nothing", turns(MEAN_ONLY, "mean")),
        row("the mean, stored; median of 3", turns(MEAN_ONLY, "stored", "stored-2", "stored-3")),
        row("the sigmas alone", turns({}, "sigmas"), "budgets"),
    ]
    then, now = (parinv.open_run(each.folder / "sigmas").budgets() for each in both)
    moved = ((now.posterior - then.posterior) / then.posterior_sd)[then.posterior_sd > 0]
    scaled = (now.posterior_sd / then.posterior_sd - 1)[then.posterior_sd > 0]
    header = ["Case", f"{RELEASE}, s", "Now, s", "Ratio", f"{RELEASE}, GB", "Now, GB"]
    return (
        f"{table(header, rows)}\n\nOver {len(moved):,} annual budgets, the two means differ by at "
        f"most {moved.abs().max():.1g} sigmas, and the sigmas by {scaled.abs().max():.2%}."
    )
