"""Talking to SLURM, and remembering which jobs belong to a folder."""

import json
import os
import shutil
import subprocess
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from parinv.errors import ParinvError
from parinv.io.tables import write_json

FORMAT_VERSION = 1
_SECONDS = 120
_OF_AN_ALLOCATION = tuple(
    f"SLURM_{start}"
    for start in ("MEM_PER_", "CPU_BIND", "CPUS_PER_", "TRES_PER_", "STEP_", "ARRAY_", "RESTART_")
)
"""A job that is submitted from within another would inherit these, and take them for its own."""


def submit_chain(
    folder: Path,
    scripts: dict[str, Path],
    abreast: Collection[str] = (),
    results: Mapping[str, Sequence[str]] | None = None,
) -> dict[str, str]:
    """Submit each script to start if the one before succeeds. If one is refused, none stays.

    Neighbours that are named in `abreast` run side by side, and the next waits for them all.
    `results` are the files by which some are known to have finished.
    """
    ids: dict[str, str] = {}
    earlier: list[str] = []
    latest: list[str] = []
    for name, path in scripts.items():
        if not (name in abreast and latest and latest[-1] in abreast):
            earlier, latest = latest, []
        latest.append(name)
        waits = f"--dependency=afterok:{':'.join(ids[other] for other in earlier)}"
        after = [waits, "--kill-on-invalid-dep=yes"] * bool(earlier)
        try:
            printed = _call(["sbatch", "--parsable", *after, path.name], path.parent)
        except ParinvError as error:
            if ids:
                _call(["scancel", *ids.values()], path.parent)
            raise ParinvError(f"{path}: {error}. Change the job's [slurm] keys to suit.") from None
        ids[name] = printed.splitlines()[-1].split(";")[0]
    record = {"format_version": FORMAT_VERSION, "jobs": ids, "results": results or {}}
    write_json(record, folder / "slurm" / "jobs.json")
    return ids


def submitted(folder: Path) -> dict[str, str]:
    """Return the names and ids of the latest submission."""
    return _recorded(folder, "jobs")


def finished(folder: Path) -> dict[str, bool]:
    """Return, for those of its jobs that name their results, whether all were written since."""

    def is_new(name: str) -> bool:
        path, record = folder / name, folder / "slurm" / "jobs.json"
        return path.exists() and path.stat().st_mtime >= record.stat().st_mtime

    return {job: all(map(is_new, names)) for job, names in _recorded(folder, "results").items()}


def _recorded(folder: Path, key: str) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / "slurm" / "jobs.json").read_text(encoding="utf-8"))[key])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def states(folder: Path) -> dict[str, str]:
    """Return what SLURM says of each of those ids: nothing, once it has left the queue."""
    ids = list(submitted(folder).values())
    if not ids or shutil.which("squeue") is None:
        return {}
    try:
        listing = _call(
            ["squeue", "--noheader", "--format=%F %T %r", f"--jobs={','.join(ids)}"], folder
        )
    except ParinvError as error:
        if "Invalid job id" not in str(error):
            raise
        listing = ""
    found: dict[str, list[str]] = {number: [] for number in ids}
    for line in listing.splitlines():
        number, state, reason = line.split(maxsplit=2)
        found.setdefault(number, []).append(state.lower() + f" ({reason})" * (reason != "None"))
    return {number: ", ".join(dict.fromkeys(words)) for number, words in found.items()}


def _call(command: list[str], where: Path) -> str:
    inherited = _OF_AN_ALLOCATION if "SLURM_JOB_ID" in os.environ else ()
    own = {name: value for name, value in os.environ.items() if not name.startswith(inherited)}
    try:
        done = subprocess.run(
            command,
            cwd=where,
            env=own,
            capture_output=True,
            text=True,
            timeout=_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise ParinvError(f"{command[0]} gave no answer in {_SECONDS} s") from None
    if done.returncode:
        raise ParinvError(" ".join(done.stderr.split()) or f"{command[0]} failed")
    return done.stdout.strip()
