"""Where a run stands."""

from pathlib import Path
from typing import Any

from parinv.errors import InputError, ParinvError
from parinv.io.files import PathLike
from parinv.io.locks import is_held
from parinv.job.control import read_status
from parinv.job.folder import is_finished
from parinv.job.slurm import queue


def status(folder: PathLike) -> dict[str, Any]:
    """Return at least the `state` of the run in `folder`, its `stage`, and its `slurm` jobs.

    The state is "queued", "running", "paused", "stopped", "failed", "died" or "finished".
    """
    place = Path(folder)
    found, ids = read_status(place), queue.submitted(place)
    cases = {
        path.parent.name: read_status(path.parent).get("state")
        for path in sorted(place.glob("*/status.json"))
    }
    if not (found or ids or cases or is_finished(place)):
        raise InputError(
            f"{folder}: it holds no run. Give the folder of `parinv run` or `parinv submit`."
        )
    try:
        states = queue.states(place)
    except ParinvError as error:
        states = {}
        found["message"] = f"SLURM cannot be asked: {error}"
    state, done = found.get("state", "died"), queue.finished(place)
    if is_held(place) or any(is_held(place / name) for name in cases):
        state = "running"
    elif any(states.values()):
        state = "running" if any("running" in words for words in states.values()) else "queued"
    elif (
        (is_finished(place) and found.get("state", "finished") == "finished")
        or (place / "sensitivity.csv").exists()
        or (done and all(done.values()) and "state" not in found)
    ):
        state = "finished"
    elif state in ("running", "finished"):
        state = "died"
    gone = {True: "not in the queue", False: "not in the queue, and unfinished; see its log"}
    slurm = {
        name: {"id": number, "state": states.get(number) or gone[done.get(name, True)]}
        for name, number in ids.items()
    }
    return {"stage": None, **found, "state": state, "slurm": slurm, "cases": cases}
