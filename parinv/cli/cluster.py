"""The verbs for clusters."""

import sys
import time
from pathlib import Path
from typing import Annotated, Any

import typer

import parinv
from parinv.cli.console import show_log
from parinv.cli.results import map_keys
from parinv.cli.shared import (
    Data,
    Force,
    Main,
    Out,
    Overrides,
    all_ranks,
    app,
    load,
    pairs,
)

_MEANINGS = {
    "paused": "run or submit it again for the next stage",
    "stopped": "run or submit it again to go on",
    "died": "it ended without a word; see its log, then run or submit it again to go on",
}


_TAKE_A_JOB, _TAKE_A_RUN = ("run", "sensitivity", "tune", "validate"), ("budget", "maps")


@app.command(context_settings={"ignore_unknown_options": True})
def submit(
    context: typer.Context,
    words: Annotated[
        list[str],
        typer.Argument(
            metavar="[COMMAND] JOB|DIR",
            help="run (the default), sensitivity, tune or validate, and a job; or budget or maps, "
            "and a finished run. The command's own options may follow.",
        ),
    ],
    nodes: Annotated[int, typer.Option(min=1, help="The nodes to run on.")],
    out: Out = None,
    data: Data = None,
    overrides: Overrides = None,
    stages: Annotated[bool, typer.Option("--stages", help="Chain one job for each stage.")] = False,
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="The same as the command sensitivity.")
    ] = False,
    main: Main = None,
    site: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The cluster's [slurm] defaults.")
    ] = None,
    force: Force = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the scripts, and submit nothing.")
    ] = False,
) -> None:
    """Write batch scripts for a run or another long command, and submit them to SLURM.

    For example: parinv submit budget run --region sahel --period month --nodes 2
    """
    command, own = _parsed(context, words)
    options = {
        name: value
        for name, value in own.params.items()
        if own.get_parameter_source(name).name == "COMMANDLINE"
    }
    if command in _TAKE_A_JOB:
        source = load(own, Path(options.pop("job")), data, overrides)
    else:
        source = options.pop("folder")
        sizes = (options.pop(name, None) for name in ("probes", "tolerance", "samples"))
        options |= {"data": data, "overrides": map_keys(*sizes) | pairs(own, overrides)}
    done = parinv.submit(
        source,
        out,
        nodes=nodes,
        command=command,
        stages=stages,
        sensitivity=sensitivity,
        main=main,
        site=site,
        force=force,
        dry_run=dry_run,
        **options,
    )
    if dry_run:
        print("\n".join(done.scripts.values()), end="")
    for name, number in done.ids.items():
        print(f"Submitted batch job {number} ({name})")


def _parsed(context: Any, words: list[str]) -> tuple[str, Any]:
    """Return the command to submit, and the other words as that command itself reads them."""
    # A job's folder may have a command's name. Then only pairs of --set can follow it.
    named = any("=" not in word or word[0] == "-" or Path(word).exists() for word in words[1:2])
    named &= words[0] in (*_TAKE_A_JOB, *_TAKE_A_RUN)
    command, words = (words[0], words[1:]) if named else ("run", words)
    # sensitivity would ask for the --out that submit has taken, and its cases are not for choosing.
    name, root = "run" if command == "sensitivity" else command, context.parent
    reader = root.command.get_command(root, name)
    return command, reader.make_context(f"submit {command}", words, parent=root)


@app.command()
def status(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.")]) -> None:
    """Say where a run stands."""
    found = parinv.status(folder)
    state = found["state"]
    print(f"{folder}: {state}" + (f"; {_MEANINGS[state]}" if state in _MEANINGS else ""))
    if state != "finished" and found["stage"]:
        print(f"Stage: {found['stage']}; ranks: {found['ranks']}; first node: {found['host']}")
        if found.get("checkpointed"):
            print(f"Last checkpoint: {time.ctime(found['checkpointed'])}")
        if found.get("message") and state != "running":
            print(found["message"])
    if found.get("seconds"):
        print(
            "Seconds: "
            + ", ".join(f"{name} {value:.0f}" for name, value in found["seconds"].items())
        )
    for name, case in found["cases"].items():
        print(f"Case {name}: {case}")
    for name, job in found["slurm"].items():
        print(f"SLURM job {job['id']} ({name}): {job['state']}")


@app.command()
def doctor(
    folder: Annotated[
        Path, typer.Argument(metavar="[DIR]", help="Where runs will be written.")
    ] = Path(),
) -> None:
    """Check the installation. Start it as you would a run, to check the launcher too."""
    from parinv.cli.doctor import examine

    healthy = True
    with all_ranks() as communicator, communicator.abort_on_failure():
        show_log(False)  # The checks' own lines say all.
        for name, passed, found in examine(folder, communicator):
            healthy &= passed
            if communicator.is_root:  # At once, since a broken library may end the process.
                print(f"{'ok' if passed else 'FAILED':<8}{name:<11}{found}", flush=True)
    communicator.gather(None)
    sys.exit(0 if healthy else 1)
