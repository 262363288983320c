"""The [slurm] keys of a job or a site file."""

import re
import shlex
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from parinv.settings import Settings, Strings

_TIME = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?")


def seconds_of(limit: str) -> int:
    """Read sbatch's times: M, M:S, H:M:S, D-H, D-H:M or D-H:M:S."""
    match = _TIME.fullmatch(limit)
    if match:
        days, first, second, third = (int(part or 0) for part in match.groups())
        hours_first = match[1] is not None or match[4] is not None
        seconds = 86400 * days + (
            3600 * first + 60 * second + third if hours_first else 60 * first + second
        )
        if seconds >= 60:
            return seconds
    raise ValueError('give a minute or more, as minutes, "HH:MM:SS" or "D-HH:MM:SS"')


def _time(limit: str) -> str:
    seconds_of(limit)
    return limit


def _word(text: str) -> str:
    if not re.fullmatch(r"[\w.,:@+=&|*()\[\]/-]+", text):
        raise ValueError("SLURM's names have no spaces, quotes or dollar signs")
    return text


def _option(text: str) -> str:
    if not re.fullmatch(r"--[a-z-]+(=[^\x00-\x1f\\]*)?", text):
        raise ValueError("write one long option, such as --mail-type=END")
    return text


def _command(text: str) -> str:
    if not shlex.split(text):
        raise ValueError("give a command, such as `srun --mpi=pmix`")
    return text


Time = Annotated[str, BeforeValidator(str), AfterValidator(_time)]
Word = Annotated[str, AfterValidator(_word)]
MemoryOption = Literal["mem", "mem-per-cpu", "none"]
Count = Annotated[int, Field(ge=1, le=1_000_000)]


class SizeSettings(Settings):
    partition: Word | None = None
    """The partition; by default the cluster's."""
    ranks_per_node: Count = 1
    """MPI ranks on each node. One for each core is quickest."""
    time: Time | None = None
    """The time limit; by default three times the estimate of `parinv check`."""
    memory_gb: float | None = Field(default=None, gt=0)
    """The memory of each node; by default 1.4 times the estimate."""
    memory_option: MemoryOption = "mem"
    """How sbatch is asked for that memory: for each node, shared out over its cores, or not at all,
    as some sites demand."""


class StageSettings(SizeSettings):
    nodes: Count | None = None
    """By default those of --nodes, but one for the report."""


class StagesSettings(Settings):
    meteorology: StageSettings = StageSettings()
    """Putting dated weather on the mesh."""
    jacobian: StageSettings = StageSettings()
    """Building the Jacobian."""
    solve: StageSettings = StageSettings()
    """The posterior mean and its files."""
    uncertainty: StageSettings = StageSettings()
    """Budgets, sigmas, maps and samples."""
    report: StageSettings = StageSettings()
    """The report, on one rank."""


class SlurmSettings(SizeSettings):
    account: Word | None = None
    """The account to charge."""
    threads: Count = 1
    """Cores, and BLAS threads, for each rank."""
    modules: Strings = ()
    """Environment modules to load."""
    setup: Strings = ()
    """Shell commands to run before parinv. They alone are not quoted."""
    launcher: Annotated[str, AfterValidator(_command)] | None = None
    """What starts the ranks; by default `mpiexec` for Open MPI, and else `srun --mpi=pmi2`."""
    options: Annotated[
        tuple[Annotated[str, AfterValidator(_option)], ...],
        BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    ] = ()
    """More options for sbatch, such as `--qos=long`. One that asks for memory replaces parinv's."""
    warning_seconds: int = Field(default=240, ge=1, le=65535)
    """How long before its limit a job checkpoints and requeues; at most a quarter of the limit."""
    max_requeues: int = Field(default=10, ge=0, le=1000)
    """How often a job may requeue itself."""
    stages: StagesSettings = StagesSettings()
    """With any of these tables, or --stages, each stage is a job of its own size."""


class SiteSettings(Settings):
    format_version: Literal[1] = 1
    """The version of the site-file format."""
    slurm: SlurmSettings = SlurmSettings()
    """Defaults for every job's [slurm] table."""
