"""The file that HDF5 writes a fit to, so that a full disk or Ctrl-C does not crash the process."""

import io
from typing import Any


class Deferring(io.FileIO):
    """A file that keeps a failure to write for `raise_any`, since HDF5 does not recover from one."""

    _failure: BaseException | None = None

    def write(self, content: Any, /) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest and self._failure is None:
                rest = rest[super().write(rest) :]
        except (OSError, KeyboardInterrupt) as failure:
            self._failure = failure
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        return (size or 0) if self._failure else super().truncate(size)

    def raise_any(self) -> None:
        if self._failure is not None:
            raise self._failure
