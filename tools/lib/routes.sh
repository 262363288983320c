# shellcheck shell=bash disable=SC2154
# The ways to get MPI and PETSc. A route either makes $venv, with petsc4py importable and a
# matching bin/mpiexec, or says why it does not apply and returns 1 before it has changed $venv.
# Routes run as conditions, where `set -e` has no effect: check every step.

route_existing() {
    local python found launcher
    python=$(find_python) || return 1
    found=$("$python" "$root/tools/lib/locate_petsc.py" 2>>"$log") || {
        say "petsc4py cannot be imported by $python"
        return 1
    }
    launcher=$(PATH=${python%/*}:$PATH command -v mpiexec) || {
        say "petsc4py is installed, but no mpiexec is on the PATH"
        return 1
    }
    # A system Python sits beside the system's MPI, which a loaded module must override.
    [[ $launcher != /usr/bin/* && $launcher != /bin/* ]] || launcher=$(command -v mpiexec)
    say "using the petsc4py of $python, and $launcher"
    make_venv "$python" --system-site-packages
    tail -n +2 <<<"$found" | add_to_python_path
    [[ $found != 1.* ]] || require "numpy<2"
    wrap_mpiexec "$launcher"
}

route_debian() {
    local packages=(python3-petsc4py-real python3-mpi4py openmpi-bin python3-venv) folders
    if ! command -v apt-get >/dev/null || ! apt_has_new_python; then
        say "this is not Debian 12 or newer"
        return 1
    fi
    apt_install "${packages[@]}" || return 1
    folders=(/usr/lib/petscdir/petsc[0-9].*/*-real/lib/python3/dist-packages/petsc4py)
    if [[ ! -d ${folders[-1]} ]] || ! suitable_python /usr/bin/python3; then
        say "the system's packages did not provide petsc4py for Python 3.11 or newer"
        return 1
    fi
    say "using Debian's PETSc and Open MPI"
    make_venv /usr/bin/python3 --system-site-packages
    add_to_python_path <<<"${folders[-1]%/*}"
    # Open MPI's settings are made from Python, so that they also hold without mpiexec.
    cp "$root/tools/lib/openmpi_defaults.py" "$(site_packages)/_parinv_openmpi_defaults.py"
    add_to_python_path <<<"import _parinv_openmpi_defaults"
    # An extension compiled against NumPy 1 cannot load NumPy 2.
    [[ $(dpkg-query -W -f '${Version}' python3-numpy) != 1:1.* ]] || require "numpy<2"
    wrap_mpiexec /usr/bin/mpiexec.openmpi
}

route_conda() {
    local manager prefix=$venv/conda
    # Where a shell knows conda only as a function, these variables name the program.
    manager=$(type -P micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}" | head -n 1)
    if [[ -z $manager ]]; then
        say "no micromamba, mamba or conda is on the PATH"
        return 1
    fi
    say "installing Python, PETSc and MPI from conda-forge, with $manager"
    # numba and cf-units hold Python and NumPy to versions that need no compiler. h5py and netCDF4
    # come from pip, since conda might choose builds that start MPI as they are imported.
    if ! quietly "$manager" create --yes --prefix "$prefix" --override-channels --channel conda-forge \
        'python>=3.11' 'petsc=*=real*' petsc4py mpi4py "${PARINV_MPI:-mpich}" \
        'libblas=*=*openblas' numpy scipy numba cf-units; then
        say "${manager##*/} failed: $(grep . "$log" | tail -n 1)"
        rm -rf "$prefix"
        return 1
    fi
    make_venv "$prefix/bin/python" --system-site-packages
    wrap_mpiexec "$prefix/bin/mpiexec"
}

route_source() {
    local python wheels
    python=$(find_python) || die "$no_python"
    wheels=${PARINV_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/parinv}/petsc-$(
        "$python" -c 'import platform as p, sys
print(sys.implementation.cache_tag, p.machine(), "".join(p.libc_ver()), sep="-")'
    )
    if [[ ! -d $wheels ]]; then
        say "compiling PETSc, once; this takes about 20 minutes on one core (progress: $log)"
        must "could not build PETSc, which needs a C compiler, make, Python's headers, BLAS and LAPACK" \
            "$root/tools/lib/build-petsc" "$python" "$wheels"
    fi
    say "using the mpich wheel, and PETSc from $wheels"
    make_venv "$python"
    must "could not install the wheels in $wheels; delete that folder to build them again" \
        "$venv/bin/python" -m pip install -r "$wheels/requirements.txt" "$wheels"/*.whl
    require "mpi4py>=4.1" # The first with wheels, which find the mpich wheel's library.
}

make_venv() {
    must "could not make $venv" "$1" -m venv "${@:2}" "$venv"
}

site_packages() { echo "$venv"/lib/python3*/site-packages; }

# Lines of a .pth file, from standard input.
add_to_python_path() { cat >>"$(site_packages)/parinv-petsc.pth"; }

# A requirement that holds whenever the project is installed in this venv.
require() { echo "$1" >>"$venv/requirements.txt"; }

wrap_mpiexec() {
    cat >"$venv/bin/mpiexec" <<EOF
#!/usr/bin/env bash
# Let Open MPI 4 and 5 run as root and start more ranks than cores. Other MPIs ignore these.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=\${OMPI_MCA_rmaps_base_oversubscribe-1}
export PRTE_MCA_rmaps_default_mapping_policy=\${PRTE_MCA_rmaps_default_mapping_policy-:oversubscribe}
exec $(printf %q "$1") "\$@"
EOF
    chmod +x "$venv/bin/mpiexec"
}

# True also where no Python is installed yet, and only installing it can tell.
apt_has_new_python() {
    local version
    version=$(dpkg-query -W -f '${Version}' python3 2>/dev/null)
    [[ -z $version ]] || dpkg --compare-versions "$version" ge 3.11
}

apt_install() {
    local admin=(env DEBIAN_FRONTEND=noninteractive) install
    (($(dpkg-query -W -f '${Status}\n' "$@" 2>/dev/null | grep -c 'ok installed$') < $#)) || return 0
    if ((EUID != 0)); then
        if ! { sudo -n true 2>/dev/null || { [[ -t 0 ]] && command -v sudo >/dev/null && sudo -v; }; }; then
            say "installing Debian's packages needs root or sudo: $*"
            return 1
        fi
        admin=(sudo "${admin[@]}")
    fi
    say "installing Debian's packages: $*"
    install=("${admin[@]}" apt-get install -y --no-install-recommends -o DPkg::Lock::Timeout=120 "$@")
    quietly "${install[@]}" && return
    # The package lists are absent or stale, or an installation was interrupted.
    quietly "${admin[@]}" dpkg --configure -a
    quietly "${admin[@]}" apt-get update
    quietly "${install[@]}" && return
    say "apt-get failed: $(tail -n 1 "$log")"
    return 1
}
