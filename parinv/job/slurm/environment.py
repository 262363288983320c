"""The lines of a batch script that give its ranks their environment and their cores."""

import os
import shlex
from pathlib import Path

from parinv.compiled import PLAIN_VARIABLE
from parinv.parallel.resources import THREAD_COUNTS

_SEARCH_PATHS = ("PATH", "LD_LIBRARY_PATH", "PYTHONPATH", "MODULEPATH")
# By the start of their names. Others may hold secrets, and a script is a file that gets shared.
_LIBRARY_SETTINGS = (
    *(PLAIN_VARIABLE, "PYTHONHOME", "PYTHONUSERBASE", "PYTHONNOUSERSITE", "NUMBA_", "PETSC_"),
    *("MPI4PY_", "OMPI_MCA_", "PRTE_MCA_", "PMIX_MCA_", "MPICH_", "MPIR_CVAR_", "I_MPI_"),
    *("UCX_", "FI_", "HDF5_", "ECCODES_", "UDUNITS2_"),
)
_RESTORE = """\
# What `parinv submit` ran with, in case that sbatch did not pass it on, as with --export=NONE.
restore() { [[ -n ${!1+set} ]] || export "$1=$2"; }
restore_path() {
    local folder lost=
    for folder in "${@:2}"; do [[ :${!1-}: == *:"$folder":* ]] || lost+=$folder:; done
    lost+=${!1-}
    export "$1=${lost%:}"
}"""


def restoring_lines() -> list[str]:
    """Return lines that bring back this process's search paths and its libraries' settings.

    They change nothing in a job that has inherited them.
    """
    lines = [_RESTORE]
    for name in _SEARCH_PATHS:
        folders = [os.path.abspath(each) for each in os.environ.get(name, "").split(":") if each]
        if folders:
            lines.append(shlex.join(["restore_path", name, *dict.fromkeys(folders)]))
    for name, value in sorted(os.environ.items()):
        if name.startswith(_LIBRARY_SETTINGS) and name.isidentifier():
            lines.append(shlex.join(["restore", name, value]))
    return lines


def launching_lines(launcher: list[str], threads: int) -> list[str]:
    """Return lines that pass the script's environment, and `threads` cores each, to the ranks.

    They come after `restoring_lines`.
    """
    lines = [
        f"export {' '.join(f'{name}={threads}' for name in THREAD_COUNTS)}",
        "restore OMPI_MCA_odls_base_sigkill_timeout 10 # Time to checkpoint after SIGTERM.",
        "export SLURM_EXPORT_ENV=ALL # Or srun would follow sbatch's --export.",
        "unset SRUN_EXPORT_ENV",
    ]
    if any(Path(word).name == "srun" for word in launcher):
        return [*lines, f"export SRUN_CPUS_PER_TASK={threads}"]
    return [
        *lines,
        "# mpiexec has srun start one task a node, whose cores all the ranks there must share.",
        "unset SRUN_CPUS_PER_TASK",
        "export SLURM_CPU_BIND=none",
    ]
