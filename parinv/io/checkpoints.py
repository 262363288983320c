"""Saving work in progress, so that it can go on later with any number of ranks."""

import logging
import shutil
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias, TypeVar

from parinv.arrays import Floats
from parinv.errors import InputError, Interrupted
from parinv.io import hdf5
from parinv.io.root_file import RootNode, reading_once
from parinv.parallel import Communicator

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
T = TypeVar("T")
Arrays: TypeAlias = Mapping[str, Floats | hdf5.Shared]


@dataclass
class _Pending:
    states: dict[str, Callable[[], Arrays]] = field(default_factory=dict)
    since: float = field(default_factory=time.monotonic)


@dataclass(frozen=True)
class Checkpoints:
    """Long loops `note` their state, which costs nothing, and `tick`. Every `interval` seconds,
    or when `stopping()` is true on any rank, a tick writes all that was noted.

    A state is written whole, and the one before it is kept in case it is damaged later. `key`
    stands for the inputs. With no `folder`, nothing is kept. All but `note` is collective.
    """

    communicator: Communicator = field(default_factory=Communicator)
    folder: Path | None = None
    key: str = ""
    interval: float = 300.0
    stopping: Callable[[], bool] = lambda: False
    on_save: Callable[[], None] = lambda: None
    prefix: str = ""
    _pending: _Pending = field(default_factory=_Pending)

    def within(self, name: str) -> "Checkpoints":
        """Return the checkpoints of one piece of work."""
        return replace(self, prefix=f"{self.prefix}{name}.")

    def alone(self, name: str) -> "Checkpoints":
        """Return those of a piece of work that this rank does by itself."""
        return Checkpoints(
            Communicator(), self.folder, self.key, self.interval, self.stopping
        ).within(self.prefix + name)

    def note(self, name: str, state: Callable[[], Arrays]) -> None:
        """`state` is called, on every rank, when it is time to write."""
        if self.folder is not None:
            # States are written in the order in which they were last noted.
            self._pending.states.pop(self.prefix + name, None)
            self._pending.states[self.prefix + name] = state

    def tick(self) -> None:
        """Write if it is time, and raise Interrupted if the run was asked to stop."""
        if self.poll():
            raise self.interruption()

    def poll(self) -> bool:
        """Write if it is time, and return whether the run was asked to stop."""
        if self.folder is None:
            return False
        due = time.monotonic() - self._pending.since >= self.interval
        late, stop = self.communicator.sum([due, self.stopping()])
        if late or stop:
            self.flush()
        return bool(stop)

    def interruption(self) -> Exception:
        message = "The work so far is in a checkpoint. Run the same command again to go on."
        return self.communicator.everywhere(Interrupted(message))

    def flush(self) -> None:
        if self.folder is None:
            return
        for name, state in self._pending.states.items():
            path, previous = self._paths(name)
            if self.communicator.is_root:
                self.folder.mkdir(parents=True, exist_ok=True)
                if path.exists():
                    path.replace(previous)
            hdf5.save(path, FORMAT_VERSION, {"key": self.key}, state(), self.communicator)
        self._pending.states.clear()
        self.on_save()
        self.communicator.gather(None)
        self._pending.since = time.monotonic()

    def load(self, name: str, read: Callable[[RootNode], T]) -> T | None:
        """Return what `read` makes of the newest state that is not damaged, if any.

        Only rank 0 opens the file, so `read` must ask for the same things on every rank.
        """
        if self.folder is None:
            return None
        paths = self._paths(self.prefix + name)
        for path in self.communicator.on_root(lambda: list(filter(Path.exists, paths))):
            try:
                return self._read(path, read)
            except InputError as error:
                log.warning("%s", error)
                if self.communicator.is_root:
                    path.replace(path.with_name(f"{path.name}.unusable"))
        return None

    def path(self, name: str) -> Path | None:
        """Return the file of a state, once that is written."""
        return None if self.folder is None else self._paths(self.prefix + name)[0]

    def forget(self, keep: Iterable[str] = ()) -> None:
        """Drop this piece of work's states, but for the saved ones named in `keep`."""
        for name in [name for name in self._pending.states if name.startswith(self.prefix)]:
            del self._pending.states[name]
        if self.folder is not None and self.communicator.is_root:
            kept = {self._paths(self.prefix + name)[0] for name in keep}
            for path in set(self.folder.glob(f"{self.prefix}*h5*")) - kept:
                path.unlink()

    def forget_unsaved(self, names: Iterable[str]) -> None:
        """Free the states of these names that were noted and not yet written."""
        for name in names:
            self._pending.states.pop(self.prefix + name, None)

    def discard(self) -> None:
        """Remove the whole folder, and the one above if that leaves it empty."""
        if self.folder is not None and self.communicator.is_root:
            shutil.rmtree(self.folder, ignore_errors=True)
            with suppress(OSError):
                self.folder.parent.rmdir()

    def _read(self, path: Path, read: Callable[[RootNode], T]) -> T:
        cure = "Going back to the checkpoint before it."
        with reading_once(path, FORMAT_VERSION, cure, self.communicator) as file:
            if file.attrs["key"] != self.key:
                raise InputError(f"{path}: it was made from other inputs. {cure}")
            return read(file)

    def _paths(self, name: str) -> tuple[Path, Path]:
        assert self.folder is not None
        return self.folder / f"{name}.h5", self.folder / f"{name}.previous.h5"


NO_CHECKPOINTS = Checkpoints()
