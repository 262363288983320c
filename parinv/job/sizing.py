"""The nodes, memory and time that a batch job asks for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from parinv.job.resources import ResourceEstimate
from parinv.job.setup import Setup
from parinv.job.slurm.script import Batch
from parinv.job.slurm.settings import SlurmSettings, StageSettings, seconds_of
from parinv.solvers.solver import Solver

_TIME_MARGIN, _MEMORY_MARGIN = 3.0, 1.4
_SHORTEST_MINUTES, _LEAST_GB = 10, 1.0


@dataclass(frozen=True)
class Sizer:
    """Makes batch jobs from the estimate for `setup`, solved by `solver` or else by its own."""

    setup: Setup
    slurm: SlurmSettings
    nodes: int
    solver: Solver | None = None
    memory_factor: float = 1.0
    """On the memory of a run, for a command that holds more."""

    def batch(
        self,
        name: str,
        stages: Sequence[str],
        arguments: list[str],
        products: float = 0,
        solves: float = 0,
    ) -> Batch:
        """Return the job that runs `parinv` with these arguments.

        Args:
            name: Its own, and that of any table of `slurm.stages` that overrides its size.
            stages: Those of a run whose memory and time it takes.
            products: Hessian products beyond those of the stages.
            solves: Solves for a mean beyond them.
        """
        own = getattr(self.slurm.stages, name, StageSettings())
        alone = {"nodes": 1, "ranks_per_node": 1} if name == "report" else {"nodes": self.nodes}
        size: dict[str, Any] = self.slurm.model_dump() | alone | own.model_dump(exclude_unset=True)
        job, ranks = self.setup.job, size["nodes"] * size["ranks_per_node"]
        cost = ResourceEstimate.of(self.setup, ranks, self.solver)
        limit = size["memory_gb"] or job.settings.run.node_memory_gb
        cost.refuse_too_large(size["ranks_per_node"], stages, 1e9 * (limit or math.inf))
        needed = cost.on_first_node(stages, size["ranks_per_node"])
        memory = max(_LEAST_GB, _MEMORY_MARGIN * self.memory_factor * needed / 1e9)
        more = products * cost.size.column_seconds() + solves * cost.solver.mean_seconds
        seconds = cost.seconds(stages) + more / ranks
        minutes = max(_SHORTEST_MINUTES, math.ceil(_TIME_MARGIN * seconds / 60))
        return Batch(
            name,
            size["nodes"],
            size["ranks_per_node"],
            size["partition"],
            size["time"] or f"{minutes // 60}:{minutes % 60:02d}:00",
            size["memory_gb"] or min(memory, limit or math.inf),
            arguments,
            memory_option=size["memory_option"],
        )


def array_of(name: str, tasks: Sequence[Batch]) -> Batch:
    """Join jobs that differ only in their cases and needs. Every task gets the most of any."""
    return replace(
        max(tasks, key=lambda batch: seconds_of(batch.time)),
        name=name,
        memory_gb=max(each.memory_gb for each in tasks),
        cases=tuple(case for each in tasks for case in each.cases),
        results=tuple(path for each in tasks for path in each.results),
    )
