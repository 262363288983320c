"""Under mpiexec: what each rank stores and sends in a solve, with winds that share no row."""

import json
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import parinv
from parinv.arrays import Floats
from parinv.io import hdf5
from parinv.io.checkpoints import Checkpoints
from parinv.job.setup import Setup
from parinv.parallel import Communicator, peak_memory, working, world
from parinv.priors.flux_model import FluxModel
from parinv.solvers.krylov import ConjugateGradients
from parinv.solvers.settings import UncertaintySettings
from parinv.transport.warm_up import compile_kernels

from .runs import REFERENCE

WORLD = world()
SENT: Counter[str] = Counter()


def _note(*sizes: int) -> None:
    SENT.update(bytes=int(sum(sizes)), messages=int(np.count_nonzero(sizes)))


class Counting(type(WORLD.mpi)):
    """A reduction counts as its buffer, sent at each of the log2(ranks) steps of a tree."""

    def Iallreduce(self, sent: Any, received: Any) -> Any:
        _note(*[sent.nbytes] * (self.size - 1).bit_length())
        return super().Iallreduce(sent, received)

    def Isend(self, sent: Any, target: int, tag: int) -> Any:
        _note(sent.nbytes)
        return super().Isend(sent, target, tag)

    def Iallgatherv(self, sent: Any, received: Any) -> Any:
        _note(*[sent.nbytes] * (self.size - 1))
        return super().Iallgatherv(sent, received)


def checkpoint_bytes(prior: FluxModel, mean: Floats, folder: Path) -> float:
    """Return what all ranks write and read, by Linux's count, to save and load the parameters."""

    def moved() -> int:
        return sum(map(int, Path("/proc/self/io").read_text().split()[1:4:2]))

    checkpoints = Checkpoints(prior.communicator, folder)
    for name in ("imports", "counted"):
        before = moved()
        checkpoints.note(name, {"mean": hdf5.Shared(mean[None], prior.ranges)}.copy)
        checkpoints.flush()
        checkpoints.load(name, lambda file: hdf5.own_part(file["mean"], prior.ranges))
    total = float(prior.communicator.sum(moved() - before))
    checkpoints.discard()
    return total


def main(result: str, data: str, store: str, keys: str) -> None:
    ranks = Communicator(Counting(WORLD.mpi))
    ranks.on_root(compile_kernels)
    compile_kernels()
    interpreter = psutil.Process().memory_info()
    # PETSc takes only mpi4py's own class. The store has the weather too.
    changes = json.loads(keys) | {"solver.engine": "builtin", "transport.store": store}
    job = parinv.load_job(REFERENCE, data=data, overrides=changes)
    setup = Setup(job, ranks)
    problem = setup.linearise(Path(store)).problem(
        setup.inputs.observations, setup.job.settings.observations
    )
    solution = ConjugateGradients(job.settings.solver, UncertaintySettings()).solve(problem)
    peak, jacobian = peak_memory() - interpreter.rss, problem.forward.transport
    # The libraries' code and MPI's buffers are resident in every rank, but held once by the node.
    shared = psutil.Process().memory_info().shared - interpreter.shared
    (coarse,) = problem.forward.cache.values()
    precondition = coarse.preconditioner(problem)
    SENT.clear()
    problem.forward.covariance(precondition(problem.errors.weights[None]))
    own = {
        "stored": jacobian.near.lines.nbytes + jacobian.far.lines.nbytes + jacobian.reduced.nbytes,
        "coarse": precondition.responses.lines.nbytes + precondition.root.nbytes,
        "peak": peak,
        "private": peak - shared,
        "bytes": SENT["bytes"],
        "messages": SENT["messages"],
    }
    found = {key: max(each[key] for each in ranks.gather(own)) for key in own}
    found |= {"iterations": solution.diagnostics.iterations, "cost": solution.diagnostics.cost}
    found |= {"directions": coarse.size, "months": len(job.period.cuts("M")) - 1}
    saved = Path(result).with_suffix(".checkpoint")
    found["checkpoint"] = checkpoint_bytes(setup.prior, solution.mean, saved)
    ranks.on_root(lambda: Path(result).write_text(json.dumps(found)))


if __name__ == "__main__":
    with working(WORLD):
        main(*sys.argv[1:])
