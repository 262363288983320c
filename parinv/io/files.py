"""Finding, fingerprinting and safely writing files."""

import glob
import hashlib
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from parinv.arrays import Floats
from parinv.errors import InputError, ParinvError
from parinv.parallel import Communicator

PathLike: TypeAlias = str | os.PathLike[str]


def find_files(patterns: Iterable[str], base: Path) -> list[Path]:
    """Return the files that the globs match, each once, relative patterns starting at `base`."""
    found: dict[Path, Path] = {}
    for pattern in patterns:
        expanded = os.path.expanduser(pattern)
        if (base / expanded).is_file():
            names = [expanded]
        else:
            names = sorted(glob.glob(expanded, root_dir=base, recursive=True))
        paths = [base / name for name in names if (base / name).is_file()]
        if not paths:
            raise InputError(
                f"{base / expanded}: no such file. Correct the path, or give the folder that it "
                "is relative to with --data."
            )
        for path in paths:
            found.setdefault(path.resolve(), path)
    return list(found.values())


def find_file(pattern: str, base: Path) -> Path:
    path, *others = find_files([pattern], base)
    if others:
        raise InputError(f"{base / pattern}: {len(others) + 1} files match. Name one.")
    return path


def file_digest(path: Path) -> str:
    """Return the SHA-256 of a file's content."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block ends without an error."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield scratch
        with scratch.open("rb") as stream:
            os.fsync(stream.fileno())
        scratch.replace(path)
    except (OSError, RuntimeError) as error:
        raise ParinvError(f"{path}: cannot be written: {_why(error, path)}") from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def _why(error: Exception, path: Path) -> str:
    """The HDF5 libraries hide a full disk behind words of their own."""
    number = getattr(error, "errno", None) or 0
    reason = os.strerror(number) if number > 0 else str(error).split("\n")[0][:200]
    with suppress(OSError):
        reason += f", with {shutil.disk_usage(path.parent).free / 1e6:,.0f} MB free"
    return f"{reason}. Make room and run the same command again: finished work is kept."


def fingerprint(description: Any, arrays: Iterable[Floats] = ()) -> str:
    """Return a hash of JSON values and of arrays."""
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for array in arrays:
        digest.update(f"{array.shape}".encode())
        digest.update(np.ascontiguousarray(array, dtype="<f8").tobytes())
    return digest.hexdigest()


def split_fingerprint(description: Any, part: Floats, ranks: Communicator) -> str:
    """Return the `fingerprint` of one vector, of which each rank has a run. Collective."""
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    digest.update(f"{(int(ranks.sum(len(part))),)}".encode())
    for run in ranks.to_root(part):
        digest.update(np.ascontiguousarray(run, dtype="<f8").data)
    return ranks.broadcast(digest.hexdigest())


def make_writable(folder: Path, cure: str) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}). {cure}") from None
