"""Faults that are caught before the work starts."""

import os
import platform
from types import SimpleNamespace

import pytest
from cases import SMALL_ARGUMENTS, command

import parinv
from parinv.errors import LaunchError
from parinv.library.trial import try_solvers
from parinv.parallel import Communicator, Node, node_memory
from parinv.solvers import petsc
from parinv.solvers.krylov import DerberRosati, Popular

pytestmark = pytest.mark.slow

needs_petsc = pytest.mark.skipif(not petsc.petsc_installed(), reason="petsc4py is not installed")


@pytest.fixture
def job(tmp_path):
    return parinv.init_demo(tmp_path)


def test_tasks_that_are_each_alone_are_refused(job):
    environment = {**os.environ, "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    done = command("run", job, *SMALL_ARGUMENTS, env=environment)
    assert done.returncode == 1
    assert "4 tasks were launched, but each is alone as rank 0 of 1" in done.stderr
    assert "srun --mpi=pmi2" in done.stderr
    assert not (job.parent / "run").exists()


def test_more_threads_than_cores_are_refused(job):
    threads = str(len(os.sched_getaffinity(0)))
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": str(int(threads) + 1)}
    done = command("run", job, *SMALL_ARGUMENTS, ranks=2, env=environment)
    assert done.returncode != 0
    assert done.stderr.count("is more threads than") == 1
    assert "Set OPENBLAS_NUM_THREADS=" in done.stderr


@needs_petsc
def test_a_second_mpi_library_beside_petsc_is_refused(job, tmp_path):
    prelude = (
        "import ctypes, shutil, _ctypes\n"
        f"ctypes.CDLL(shutil.copy(_ctypes.__file__, r'{tmp_path}/libmpich.so.12'))\n"
        "from parinv.cli import main\nmain()"
    )
    done = command("run", job, *SMALL_ARGUMENTS, program=("-c", prelude))
    assert done.returncode == 1
    assert "different MPI libraries" in done.stderr
    assert "libmpich.so.12" in done.stderr and "solver.engine = 'builtin'" in done.stderr


def test_petsc_without_mpi_is_refused_on_several_ranks(monkeypatch):
    serial = SimpleNamespace(ScalarType=float, COMM_WORLD=SimpleNamespace(getSize=lambda: 1))
    monkeypatch.setattr(petsc, "_petsc", lambda: serial)
    two = Communicator(SimpleNamespace(Get_rank=lambda: 0, Get_size=lambda: 2))
    with pytest.raises(LaunchError, match="built without MPI"):
        petsc.petsc_version(two)


def test_a_job_that_cannot_fit_is_refused_before_it_starts(small_job, tmp_path, monkeypatch):
    with pytest.raises(parinv.InputError, match=r"needs about 0\.\d GB on each node.*0\.1 GB"):
        parinv.check(small_job(run__node_memory_gb=0.1))
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert node_memory() == 100 * 2**20
    with pytest.raises(parinv.InputError, match="Use more nodes"):
        parinv.run(small_job(transport__store=None), tmp_path)
    assert not (tmp_path / "jacobian").exists()


@pytest.mark.parametrize(
    ("masks", "crowding"),
    [
        ([{0, 1}, {0}, {0, 1, 2}], ""),
        ([{0, 1}, {0, 1}, {0, 1}], "3 ranks share 2 cores on far"),
        ([{0}, {0}, {1, 2, 3}], "3 ranks share 2 cores on far"),
        ([{5}, {5}], "2 ranks share 1 core on far"),
    ],
)
def test_ranks_that_share_cores_are_seen_from_another_node(monkeypatch, masks, crowding):
    monkeypatch.setenv("SLURMD_NODENAME", "first")  # As if the launcher had copied it to all.
    others = [(("far", "first"), mask) for mask in masks]
    node = Node.of(SimpleNamespace(gather=lambda own: [own, *others]))
    assert (node.name, node.ranks, node.crowding.split(",")[0]) == (platform.node(), 1, crowding)


def test_a_solver_that_raises_or_goes_astray_is_named(monkeypatch):
    monkeypatch.setitem(Popular.methods, "builtin", lambda *_: 1 / 0)
    monkeypatch.setitem(DerberRosati.methods, "builtin", lambda *_: 0.0)
    with pytest.raises(
        LaunchError, match=r"^popular fails: ZeroDiv.*dr89 fails: it misses.*others"
    ):
        try_solvers(Communicator())


def test_the_doctor_passes_a_good_installation_and_names_a_fault(tmp_path):
    done = command("doctor", tmp_path, ranks=2)
    assert done.returncode == 0, done.stdout + done.stderr
    assert ", 2 ranks" in done.stdout
    engines = "cg by PETSc, cg, lbfgs by PETSc," if petsc.petsc_installed() else "cg,"
    assert f"known answer: {engines} popular, dr89, direct, svd" in done.stdout
    assert not list(tmp_path.iterdir())
    done = command("doctor", tmp_path / "absent")
    assert done.returncode == 1
    assert [line.split()[1] for line in done.stdout.splitlines() if line.startswith("FAILED")] == [
        "files"
    ]
