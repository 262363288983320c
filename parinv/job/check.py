"""Validating a job and previewing its size, without MPI."""

import math
from dataclasses import dataclass

from parinv.io.progress import Heartbeat
from parinv.job.earlier_run import earlier_run
from parinv.job.ensemble import check_members
from parinv.job.load import Job
from parinv.job.resources import ResourceEstimate
from parinv.job.schema import STAGES
from parinv.job.setup import Setup
from parinv.job.summary import describe_setup, implausible
from parinv.job.tune import models_of, tunable
from parinv.parallel import Communicator
from parinv.posterior.tuning.unknowns import Unknowns


@dataclass(frozen=True)
class Preview:
    """The size of a job. Memory, over all ranks, and time are estimates; so are `stages`, which
    gives both for each stage."""

    observations: int
    parameters: int
    jacobian_bytes: int
    memory_bytes: int
    seconds: float
    stages: dict[str, tuple[float, float]]
    description: tuple[str, ...]


def check(job: Job, *, ranks: int = 1, nodes: int = 1) -> Preview:
    """Open and validate every input, as a run would, and estimate the run on `ranks` in all.

    Raises InputError too if the job cannot fit in `nodes` like this machine, or like
    `run.node_memory_gb` says.
    """
    with Heartbeat("check", Communicator()):
        return _preview(job, max(ranks, nodes), nodes)


def _preview(job: Job, ranks: int, nodes: int) -> Preview:
    setup = Setup(job, Communicator(), split=True)
    setup.solver.prepare(earlier_run(job))
    if job.settings.tune.parameters or job.settings.tune.models:
        for each in models_of(job, (), job.path.parent).values():
            Unknowns(tunable(Setup(each, Communicator()) if job.settings.tune.models else setup))
    if job.settings.ensemble is not None and job.settings.twin is None:
        check_members(setup)
    cost = ResourceEstimate.of(setup, ranks)
    cost.refuse_too_large(math.ceil(ranks / nodes), STAGES)
    return Preview(
        len(setup.inputs.observations),
        setup.prior.ranges.length,
        int(cost.size.transport.disk),
        int(cost.memory(list(cost.stages))),
        cost.seconds(list(cost.stages)),
        cost.stages,
        (*describe_setup(setup), *(f"Warning: {each}" for each in implausible(setup))),
    )
