"""Progress of long work, on standard error."""

import sys
import time
from types import TracebackType
from typing import Self

_BAR_WIDTH = 30
_SECONDS_BETWEEN_LOG_LINES = 5.0


def say(message: str, *, shown: bool = True) -> None:
    """One line about what is going on."""
    if shown:
        print(message, file=sys.stderr, flush=True)


class Progress:
    """A bar that redraws itself in a terminal or a notebook, and an occasional line in a log.

    Work that is over within `patience` seconds shows nothing.
    """

    def __init__(self, label: str, total: int, *, shown: bool = True, patience: float = 0) -> None:
        self._patience, self._drawn = patience, False
        self._label, self._total, self._shown = label, max(total, 1), shown
        self._redraws = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._started = self._last_drawn = time.monotonic()

    def __enter__(self) -> Self:
        self._draw(0)
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if kind is None:
            self._draw(self._total)
        say("", shown=self._drawn and self._redraws)

    def update(self, done: int) -> None:
        """Report that `done` of the total are finished."""
        pause = 0.1 if self._redraws else _SECONDS_BETWEEN_LOG_LINES
        if time.monotonic() - self._last_drawn >= pause:
            self._draw(done)

    def _draw(self, done: int) -> None:
        if not self._shown or time.monotonic() - self._started < self._patience:
            return
        self._drawn, self._last_drawn = True, time.monotonic()
        share = done / self._total
        figures = f"{share:4.0%}  {self._last_drawn - self._started:.0f} s"
        if self._redraws:
            bar = ("#" * round(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, ".")
            print(f"\r{self._label} [{bar}] {figures}", end="", file=sys.stderr, flush=True)
        else:
            say(f"{self._label}: {figures}")
