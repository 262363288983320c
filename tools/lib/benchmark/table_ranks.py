"""Under mpiexec: what soundings add to each rank's peak memory in a whole run on line."""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import parinv
from parinv.job.setup import Setup
from parinv.parallel import Communicator, peak_memory, working, world
from parinv.transport.backends.online import Online
from parinv.transport.online.runner import Air


def sampling_seconds(job: parinv.Job, ranks: Communicator) -> float:
    """Return the processor time of one pass of sampling and its adjoint, summed over the ranks."""
    backend = Setup(job, ranks, split=True).backend
    assert isinstance(backend, Online)
    runner = backend.full(False).runner
    readings, air = runner.readings, Air(runner.domain, 1)
    values, start = np.zeros((readings.count, 1)), time.process_time()
    instants = list(filter(readings.any_at, range(runner.model.regimes.size + 1)))
    for instant in instants:
        readings.read(instant, air.settled, values)
    forcing = readings.spread(readings.collect(values))
    for instant in instants:
        readings.force(instant, air.ringed, forcing)
    return float(ranks.sum(time.process_time() - start))


def main(result: str, _: str, folder: str, keys: str) -> None:
    ranks, place = world(), Path(folder)
    found: dict[str, Any] = {}
    peaks = []
    for name in ("few", "many"):
        changes = json.loads(keys) | {"observations.files": f"{name}/*.nc4"}
        job = parinv.load_job(place / "job.toml", overrides=changes)
        summary = parinv.run(job, place / f"run-{ranks.size}", force=True).summary
        peaks.append(peak_memory())
        found |= {key: summary[key] for key in ("seconds", "chi2")}
    found["added"] = ranks.gather(peaks[1] - peaks[0])
    found["sampling"] = sampling_seconds(job, ranks) if ranks.size == 1 else None
    ranks.on_root(lambda: Path(result).write_text(json.dumps(found)))


if __name__ == "__main__":
    with working(world()):
        main(*sys.argv[1:])
