"""Under mpiexec: solves with and without the preconditioner, counted in runs of the model.

A run is one vector through G or G'. The set-up counts as its time over that of a plain solve's run.
"""

import json
import sys
import time
from datetime import timedelta
from pathlib import Path
from typing import Any

import parinv
from parinv.job.setup import Setup
from parinv.parallel import working, world
from parinv.solvers.krylov import ConjugateGradients
from parinv.solvers.settings import SolverSettings, UncertaintySettings

from .satellite import DAYS, SOUNDINGS, START

RANKS = world()
_MONTHS = {"kind": "intervals", "step": "month"}
_KERNELS = {
    "land": {
        "budget": "land",
        "shape": {"kind": "difference", "input": "land_seasonal"},
        "time": _MONTHS,
        "space": {"kind": "gaussian", "length_km": 1000},
        "sigma": {"value": 3.0},
    },
    "ocean": {
        "budget": "ocean",
        "shape": {"kind": "flat", "surface": "ocean"},
        "time": {**_MONTHS, "correlation": "exponential", "length_days": 60},
        "space": {"kind": "exponential", "length_km": 2000},
        "sigma": {"value": 0.8},
    },
}


def compared(path: str, keys: dict[str, Any], store: Path) -> dict[str, Any]:
    job = parinv.load_job(path, overrides=keys)
    setup = Setup(job, RANKS)
    problem = setup.linearise(store).problem(setup.observations()[0], job.settings.observations)
    forward = problem.forward
    problem.signal_covariance(problem.mismatch[None])  # The first makes the flows and the tiles.
    times, result = {}, dict[str, Any](values=int(problem.rows.edges[-1]))
    for name, choice in (("plain", {"coarse_size": 0}), ("preconditioned", {})):
        solver, start = (
            ConjugateGradients(SolverSettings(**choice), UncertaintySettings()),
            time.time(),
        )
        solver.system(problem)
        forward.passes, made = 0, time.time()
        record = solver.solve(problem).diagnostics
        assert record.meets(solver.settings.bound)
        seconds = time.time() - start
        times[name] = seconds / forward.passes
        set_up = (made - start) / times["plain"]
        result[name] = {
            "iterations": record.iterations,
            "set_up": set_up,
            "runs": set_up + forward.passes,
            "seconds": seconds,
        }
    return result


def main(result: str, _: str, soundings: str, flasks: str, days: str) -> None:
    # Fewer soundings with smaller sigmas are as stiff as the whole twin's.
    sharp = {"observations.sigma_scale": (300 / (SOUNDINGS / DAYS)) ** 0.5}
    network = {
        "period.end": str(START + timedelta(4 * int(days))),
        "period.spin_up_years": 0,
        "period.spin_down_years": 0,
        "observations.errors": "independent",
    }
    kernels = {"prior": {"preset": "none", "components": _KERNELS}}
    on_line, store = {"transport.online": True}, Path(result).with_name("jacobian-flasks")
    cases = {
        "soundings, on line": (soundings, sharp),
        "weekly flasks, on line": (flasks, network | on_line),
        "the same with kernels, stored": (flasks, network | kernels),
    }
    found = {name: compared(*case, store) for name, case in cases.items()}
    RANKS.on_root(lambda: Path(result).write_text(json.dumps(found)))


if __name__ == "__main__":
    with working(RANKS):
        main(*sys.argv[1:])
