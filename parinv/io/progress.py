"""Progress of long work: a bar on a terminal, a line now and then in a log file.

A thread writes the lines, so they come also while the work is in one long call, or is waiting for
other ranks. It never communicates.
"""

import logging
import sys
import threading
import time
from typing import Self

from tqdm import tqdm

from parinv.parallel import Communicator

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 10.0
_open: list["Heartbeat"] = []
"""From the outermost to the innermost. Only the innermost speaks."""


class Heartbeat:
    """While it is entered, rank 0 says now and then that the work goes on, and for how long.

    That is if the `parinv` logger shows information, and no work inside it is speaking.
    """

    def __init__(self, title: str, communicator: Communicator) -> None:
        self._title, self._started = title, time.monotonic()
        self._shown = communicator.is_root and log.isEnabledFor(logging.INFO)
        self._ended = threading.Event()
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        if self._shown:
            _open.append(self)
            if len(_open) == 1:
                self._thread = threading.Thread(target=self._beat, daemon=True)
                self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if self._thread is not None:
            self._thread.join()
        if self._shown:
            _open.remove(self)

    def _beat(self) -> None:
        while not self._ended.wait(_SECONDS_BETWEEN_LINES):
            for innermost in _open[-1:]:
                innermost._speak()

    def _speak(self) -> None:
        log.info("  %s: %s", self._title, self._state())

    def _state(self) -> str:
        return f"still working, after {time.monotonic() - self._started:.0f} s"


class Progress(Heartbeat):
    """The heartbeat of a loop, with the share that rank 0 has done. `total` may be unknown."""

    def __init__(self, title: str, total: int | None, communicator: Communicator) -> None:
        super().__init__(title, communicator)
        self._total, self._done, self._detail = total, 0, ""
        self._bar = None
        if self._shown and sys.stderr.isatty():
            layout = "{percentage:3.0f}% |{bar}| {remaining} left" if total else "{elapsed}"
            self._bar = tqdm(total=total, bar_format=f"{title} {layout}{{postfix}}", leave=False)

    def advance(self, amount: int = 1, detail: str = "") -> None:
        self._done, self._detail = self._done + amount, detail
        if self._bar is not None:
            self._bar.set_postfix_str(detail, refresh=False)
            self._bar.update(amount)

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        if self._bar is not None:
            self._bar.close()

    def _speak(self) -> None:
        if self._bar is None:
            super()._speak()
        else:
            self._bar.refresh()

    def _state(self) -> str:
        share = f"{self._done / self._total:.0%}" if self._total else ""
        return ", ".join(filter(None, [share, self._detail])) or super()._state()
