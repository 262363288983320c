# shellcheck shell=bash
# Shared by the scripts in tools/.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." >/dev/null && pwd -P)
venv=$root/.venv${PARINV_VENV:+-$PARINV_VENV}

say() { printf '%s: %s\n' "${0##*/}" "$*" >&2; }

die() {
    say "error: $*"
    exit 1
}

# tools/bootstrap deletes that folder, so it must not lead out of the checkout.
[[ ${PARINV_VENV:-} != */* ]] || die "PARINV_VENV is a name, as conda is for .venv-conda, not '$PARINV_VENV'"

# quietly COMMAND...: run it with its output added to the file $log.
quietly() {
    printf '\n$ %s\n' "$*" >>"${log:?}"
    "$@" >>"$log" 2>&1 </dev/null
}

# must MESSAGE COMMAND...: the same, but a failure ends the script with MESSAGE.
must() {
    local start
    start=$(wc -l <"$log")
    quietly "${@:2}" && return
    tail -n "+$((start + 3))" "$log" | tail -n 15 | sed 's/^/    /' >&2
    die "$1 (full output: $log)"
}

# Take an activated .venv off the PATH, so that it is not mistaken for the machine's own software.
leave_venv() {
    local folder folders kept=
    IFS=: read -ra folders <<<"$PATH"
    for folder in "${folders[@]}"; do
        [[ $folder == "$venv/bin" || $folder -ef $venv/bin ]] || kept+=:$folder
    done
    PATH=${kept#:}
}

suitable_python() {
    "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' &>/dev/null
}

# Print the path of a Python that is new enough and can make a venv: $PARINV_PYTHON, if that is set.
find_python() {
    local name names=(python3 python3.{14,13,12,11} /usr/bin/python3)
    [[ -z ${PARINV_PYTHON:-} ]] || names=("$PARINV_PYTHON")
    for name in "${names[@]}"; do
        if suitable_python "$name"; then
            "$name" -c 'import sys; print(sys.executable)'
            return
        fi
    done
    return 1
}

# shellcheck disable=SC2034
no_python="found no Python 3.11 or newer with the venv module; name one in PARINV_PYTHON"
