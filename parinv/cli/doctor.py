"""Checking an installation, on as many ranks as it is started on."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from parinv.compiled import why_plain
from parinv.errors import LaunchError, ParinvError
from parinv.io import hdf5
from parinv.io.locks import has_locks
from parinv.io.versions import library_versions
from parinv.library.trial import try_solvers
from parinv.parallel import Communicator, Partition, mpi_library, node_memory
from parinv.parallel.resources import check_threads
from parinv.solvers.petsc import petsc_installed, petsc_version
from parinv.transport.warm_up import compile_kernels


def examine(folder: Path, communicator: Communicator) -> Iterator[tuple[str, bool, str]]:
    """Yield each check's name, whether it passed, and what was found. Collective."""

    def libraries() -> str:
        return ", ".join(f"{name} {version}" for name, version in library_versions().items())

    def mpi() -> str:
        if communicator.mpi is None:
            return "no library, so runs use one rank; parinv[mpich] brings one"
        return f"{mpi_library()}, {int(communicator.sum(1))} rank{'s' * (communicator.size > 1)}"

    def cores() -> str:
        node = check_threads(communicator)
        memory = f"{node_memory() / 1e9:.0f} GB"
        return f"{node.name} has {node.cores} cores and {memory} for {node.ranks} of the ranks" + (
            node.crowding and f", but {node.crowding}"
        )

    def petsc() -> str:
        if not all(communicator.gather(petsc_installed())):
            return "not installed, so the built-in block CG solves"
        return communicator.together(lambda: petsc_version(communicator))

    def kernels() -> str:
        communicator.on_root(compile_kernels)
        communicator.together(compile_kernels)
        reasons = communicator.gather(why_plain())
        plain = [rank for rank, reason in enumerate(reasons) if reason]
        if not plain:
            return "compiled with LLVM intrinsics, and run on every rank"
        where = f" on {len(plain)} of {len(reasons)} ranks, first on rank {plain[0]}"
        where *= len(reasons) > 1
        return f"compiled, and run in the slower plain form{where}: {reasons[plain[0]]}"

    checks: dict[str, Callable[[], str]] = {
        "libraries": libraries,
        "MPI": mpi,
        "cores": cores,
        "PETSc": petsc,
        "solvers": lambda: f"these find a known answer: {', '.join(try_solvers(communicator))}",
        "kernels": kernels,
        "files": lambda: _files(folder, communicator),
        "SLURM": lambda: (
            shutil.which("sbatch") or "no sbatch here, so `parinv submit` can only --dry-run"
        ),
    }
    for name, check in checks.items():
        try:
            yield name, True, check()
        except ParinvError as error:
            yield name, False, str(error)


def _files(folder: Path, communicator: Communicator) -> str:
    """Write an HDF5 file through rank 0, and read it on all ranks."""
    scratch = Path(
        communicator.on_root(lambda: tempfile.mkdtemp(prefix=".parinv-", dir=folder.absolute()))
    )
    path, ranges = scratch / "test.h5", Partition.even(communicator.size, communicator).ranges()

    def read() -> None:
        with hdf5.reading(path, 1, "Run in a folder that all nodes share.") as file:
            if hdf5.own_part(file["ranks"], ranges).item() != communicator.rank:
                raise LaunchError(f"{path}: it reads back wrongly on rank {communicator.rank}.")

    try:
        ranks = hdf5.Shared(np.array([[float(communicator.rank)]]), ranges)
        hdf5.save(path, 1, {}, {"ranks": ranks}, communicator)
        communicator.gather(None)
        communicator.together(read)
        locks = communicator.on_root(lambda: has_locks(path))
    finally:
        if communicator.is_root:
            shutil.rmtree(scratch)
    return f"every rank reads what rank 0 writes in {folder}" + "; it has no file locks" * (
        not locks
    )
