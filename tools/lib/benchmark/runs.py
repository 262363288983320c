"""Timing whole commands under mpiexec, with the peak memory of all their processes."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

import parinv

ROOT = Path(__file__).resolve().parents[3]
REFERENCE, NIWA = ROOT / "jobs" / "noaa-30y.toml", ROOT / "jobs" / "niwa-2017.toml"
MEAN_ONLY = {"uncertainty.budgets": False}
TEN_YEARS = {"period.start": 2000, "period.end": 2010}


@dataclass(frozen=True)
class Runner:
    """A result that `folder` holds already is not measured again."""

    folder: Path
    data: Path
    code: Path = ROOT
    """The folder that holds the package to run."""

    def run(
        self, name: str, keys: Mapping[str, Any], store: str, ranks: int = 2, job: Path = REFERENCE
    ) -> dict[str, Any]:
        """Return the summary of a run on the Jacobian `store`, with its `wall` time, `peak` bytes
        and the `estimate` of both."""
        keys = {**keys, "transport.store": str(self.folder / f"jacobian-{store}")}
        pairs = [f"{key}={json.dumps(value)}" for key, value in keys.items()]
        arguments = ["run", job, "--data", self.data, "--out", self.folder / name, "--set", *pairs]
        found = self.timed(name, ["-m", "parinv", *arguments], ranks)
        summary = parinv.open_run(self.folder / name).summary
        preview = parinv.check(parinv.load_job(job, data=self.data, overrides=keys), ranks=ranks)
        reused = summary["jacobian"].get("reused", False)
        seconds = preview.seconds - reused * preview.stages["jacobian"][1]
        return {**summary, **found, "estimate": (seconds, preview.memory_bytes)}

    def script(self, name: str, module: str, ranks: int, *arguments: Any) -> Any:
        """Return what a module of this package writes to the file that it is given."""
        path = self.folder / f"{name}.result.json"
        self.timed(name, ["-m", f"benchmark.{module}", path, self.data, *arguments], ranks)
        return json.loads(path.read_text())

    def timed(self, name: str, arguments: Iterable[Any], ranks: int) -> dict[str, float]:
        path = self.folder / f"{name}.json"
        if not path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            command = ["mpiexec", "-n", str(ranks), sys.executable, *map(str, arguments)]
            path.write_text(json.dumps(_measured(command, ranks, self.code)))
        return json.loads(path.read_text())


def _measured(command: list[str], ranks: int, code: Path) -> dict[str, float]:
    paths = [str(code), str(ROOT / "tools" / "lib"), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(paths)}
    if ranks > len(os.sched_getaffinity(0)):
        environment["OMPI_MCA_mpi_yield_when_idle"] = "1"
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        command, stdin=subprocess.DEVNULL, stdout=sys.stderr, env=environment, cwd=code
    )
    family, looked = [process], 0.0
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            if time.perf_counter() - looked > 2:
                family, looked = [process, *process.children(recursive=True)], time.perf_counter()
            peak = max(peak, sum(member.memory_info().rss for member in family))
        time.sleep(0.1)
    if process.returncode:
        sys.exit(f"failed: {' '.join(command)}")
    return {"wall": time.perf_counter() - start, "peak": peak}


def table(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> str:
    lines = [list(header), *map(list, rows)]
    lines.insert(1, ["---"] * len(lines[0]))
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
