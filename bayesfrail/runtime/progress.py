"""Progress of long work, on standard error."""

import sys
import time
from typing import Self

from rich import progress as bars
from rich.console import Console

_CONSOLE = Console(stderr=True, force_jupyter=False)
_SECONDS_BETWEEN_LOG_LINES = 5.0


def say(message: str, *, shown: bool = True, end: str = "\n") -> None:
    """One line about what is going on. A program without a console, as under pythonw, has nowhere to say it."""
    if shown and sys.stderr is not None:
        print(message, end=end, file=sys.stderr, flush=True)


class Progress:
    """A bar in a terminal, a line that is rewritten in a notebook, and an occasional line in a log.

    Work that is over within `patience` seconds shows nothing.
    """

    def __init__(self, label: str, total: int, *, shown: bool = True, patience: float = 0) -> None:
        self._label, self._total, self._shown = label, max(total, 1), shown
        self._started, self._patience = time.monotonic(), patience
        self._due = self._started + patience
        self._bar: bars.Progress | None = None

    def __enter__(self) -> Self:
        self.update(0)
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._due = self._started + self._patience
        if error is None:
            self.update(self._total, end="\n")
        if self._bar is not None:
            self._bar.stop()

    def update(self, done: int, end: str = "\r") -> None:
        """Report that `done` of the total are finished."""
        if not self._shown or (now := time.monotonic()) < self._due:
            return
        self._due = now + 0.1
        if _CONSOLE.is_terminal and not _CONSOLE.is_dumb_terminal and "ipykernel" not in sys.modules:
            if self._bar is None:
                self._bar = bars.Progress(console=_CONSOLE, auto_refresh=False, redirect_stdout=False)
                self._bar.add_task(self._label, total=self._total)
                self._bar.start()
            self._bar.update(self._bar.task_ids[0], completed=done, refresh=True)
            return
        if "ipykernel" not in sys.modules:
            self._due, end = now + _SECONDS_BETWEEN_LOG_LINES, "\n"
        say(f"{self._label}: {done / self._total:4.0%}  {now - self._started:.0f} s", end=end)
